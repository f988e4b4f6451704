# @package _global_
task: data

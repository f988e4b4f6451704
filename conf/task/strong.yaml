# @package _global_
task: strong

# @package _global_
task: weak
# A weak error is small and falls fast: it needs many paths and few steps to be seen.
n: [1, 2, 4, 8, 16]
paths: 262144

# @package _global_
defaults:
  - override /task: figure
  - override /solver: map

experiment: dense_memory
network:
  neurons: 200
  alpha: 5.0
  batch: 1
task:
  duration: 10.0 # one lap, at one pattern for each step of tau

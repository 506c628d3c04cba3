# @package _global_
defaults:
  - override /task: figure

experiment: steady_state
network:
  neurons: 4000
  batch: 3
task:
  duration: 1.0

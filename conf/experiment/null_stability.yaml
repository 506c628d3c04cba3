# @package _global_
defaults:
  - override /task: figure

experiment: null_stability
network:
  neurons: 4000
  batch: 100
task:
  duration: 1.0

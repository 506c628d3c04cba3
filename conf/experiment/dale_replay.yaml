# @package _global_
defaults:
  - override /task: figure

experiment: dale_replay
network:
  neurons: 20000
  batch: 1
task:
  duration: 0.2

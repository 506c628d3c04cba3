# @package _global_
defaults:
  - override /task: figure

experiment: margin_and_replay
network:
  neurons: 4000
  batch: 10
task:
  duration: 1.5

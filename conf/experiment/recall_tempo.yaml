# @package _global_
defaults:
  - override /task: figure

experiment: recall_tempo
network:
  neurons: 35000
  batch: 1
task:
  duration: 0.7

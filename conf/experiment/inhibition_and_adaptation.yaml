# @package _global_
defaults:
  - override /task: figure

experiment: inhibition_and_adaptation
network:
  neurons: 1500
  batch: 2
task:
  duration: 2.0 # of each average, after a transient of half of that

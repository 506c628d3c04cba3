# @package _global_
defaults:
  - override /task: figure

experiment: noisy_cues
network:
  neurons: 6000
  batch: 10 # noise draws, for one network
task:
  duration: 2.0

# @package _global_
defaults:
  - override /task: figure

experiment: retrieval_profiles
network:
  neurons: 4000
  batch: 30
task:
  duration: 1.5

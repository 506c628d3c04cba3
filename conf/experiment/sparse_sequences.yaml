# @package _global_
defaults:
  - override /task: figure
  - override /solver: euler

experiment: sparse_sequences
network:
  neurons: 50000 # for the linear rule; the threshold rule takes four fifths as many
  batch: 1
solver:
  dt: 0.001
task:
  duration: 0.3

# @package _global_
defaults:
  - override /task: figure

experiment: chaos_onset
network:
  neurons: 4000 # the largest; a quarter and a sixteenth of it run too
  batch: 2
task:
  duration: 2.0 # of each average, after a transient of a third of that

# @package _global_
defaults:
  - override /task: figure

experiment: chaos
network:
  neurons: 3000
  batch: 5
task:
  duration: 3.0 # for the largest exponent; full spectra take a fifth of it

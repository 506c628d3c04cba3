# @package _global_
defaults:
  - override /task: figure

experiment: jacobian_spectra
network:
  neurons: 4000
  batch: 1
task:
  duration: 0.25

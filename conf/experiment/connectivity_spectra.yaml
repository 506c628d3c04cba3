# @package _global_
defaults:
  - override /task: figure

experiment: connectivity_spectra
network:
  neurons: 4000
  batch: 1

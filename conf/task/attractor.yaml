name: attractor
max_duration: null # seconds after which a network is undecided; null is 10,000 tau
cue: 0 # the pattern to start from; null starts from random currents

name: recall
duration: 1.5 # seconds
cue: 0 # the pattern to start from
noise: 0.0 # needs solver=euler
save_every: null # seconds; null is tau/2

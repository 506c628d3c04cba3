name: lyapunov
duration: 1.0 # seconds of averaging, after the transient
transient: 0.5 # seconds
k: null # how many of the largest exponents; null is all
qr_every: null # seconds; null picks a safe interval
cue: 0 # the pattern to start from; null starts from random currents

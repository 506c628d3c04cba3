name: lyapunov
duration: 1.0 # seconds of averaging, after the transient
transient: 0.5 # seconds
k: null # how many of the largest exponents; null is all
qr_every: null # seconds; null picks a safe interval
cue: 0 # the pattern to start from; null starts from random currents
noise: 0.0 # on the cell's first variable, or {name:level,...}; needs solver=euler
stimulus_file: null # input: a row for each time, and a column for each neuron or one for all
stimulus_step: null # seconds between rows; null takes the file's time column, or else tau
stimulus_interpolation: hold # or linear

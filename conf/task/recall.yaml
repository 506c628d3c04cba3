name: recall
duration: 1.5 # seconds
cue: 0 # the pattern to start from; null starts from rest
noise: 0.0 # needs solver=euler
save_every: null # seconds; null is tau/2
stimulus_file: null # input: a row for each time, and a column for each neuron or one for all
stimulus_step: null # seconds between rows; null takes the file's time column, or else tau
stimulus_interpolation: hold # or linear

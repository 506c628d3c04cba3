name: recall
duration: 1.5 # seconds
cue: 0 # the pattern to start from; null starts from rest
noise: 0.0 # on the cell's first variable, or {name:level,...}; needs solver=euler
save_every: null # seconds; null is tau/2
record: null # further records to keep for every neuron: rates, states, or the cell's variables by name
stimulus_file: null # input: a row for each time, and a column for each neuron or one for all
stimulus_step: null # seconds between rows; null takes the file's time column, or else tau
stimulus_interpolation: hold # or linear

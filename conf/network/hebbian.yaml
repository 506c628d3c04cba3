name: hebbian
neurons: 4000
alpha: 0.01 # patterns for each neuron
batch: 30
tau: 0.01 # seconds
distribution: rademacher # or gaussian
sequences: 1
cyclic: true

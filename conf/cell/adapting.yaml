name: adapting # a slow variable follows the neuron, and is taken from its field
strength: 0.5
timescale: 5.0 # in units of network.tau
follows: state # or rate

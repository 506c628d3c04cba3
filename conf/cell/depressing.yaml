name: depressing # firing spends the resources that scale a neuron's output
use: 0.1 # with rates down to -1, as of tanh, keep use * timescale below 1
timescale: 5.0 # of their recovery, in units of network.tau

name: filtered # the field passes a synapse, or with many stages a delay
timescale: 1.0 # the mean delay, in units of network.tau
order: 1 # the number of stages

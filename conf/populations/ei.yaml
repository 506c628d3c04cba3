name: ei # excitatory and inhibitory cells. J is dense, unless network=sparse
shares: {E: 0.8, I: 0.2} # of the neurons; add a type with +populations.shares.NAME=...
mean: [[3.0, -20.0], [4.0, -8.0]] # times 1/neurons; rows receive and columns send
disorder: [[0.3, 1.0], [0.6, 0.5]] # the standard deviation, times 1/sqrt(neurons)
receives: [1.0, 0.0] # how much of the Hebbian coupling each type gets
sends: [1.0, 0.0] # and gives
dale: false # true drops each synapse whose sign is not that of its sender's column of mean

name: train
period: 0.25 # seconds for one lap of the sequence
edge: 1.5 # the right edge to hold
edge_penalty: 1.0
lags: [0, 1, 2] # learned, with any others that the rule starts with
steps: 60
batch: 4 # fresh networks in each step; network.batch others test the result
learning_rate: 0.05

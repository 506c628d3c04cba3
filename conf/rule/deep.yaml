name: deep
c: 0.0 # weight at lag 0, which holds a pattern
gamma: 1.5 # weight at lags 1 to depth, which moves on
depth: 1

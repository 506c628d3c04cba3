name: lag
lags: [1] # two lists, since Hydra would merge a dict with its default
weights: [1.5]

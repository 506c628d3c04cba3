name: threshold # a step on each side of the synapse; these values suit network.distribution=gaussian
post_threshold: 1.645
post_high: 0.8 # the value above the threshold, and 1 less below; null gives mean zero
pre_threshold: 1.645
pre_high: null

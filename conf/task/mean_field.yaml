name: mean_field
recall_duration: 0.2 # seconds from the cue
transient: 0.5 # seconds from random currents, before the steady state is measured
duration: 1.0 # seconds over which it is measured
noise: 0.0 # needs solver=euler
tolerance: 0.01 # the standard error of the theory's overlaps, where they are sampled

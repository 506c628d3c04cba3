"""A network in time: `simulate`, its input, and its records.

simulate                        the entry point, which joins all of the below
inputs, noise_levels, methods   its arguments, checked: the start, the noise and the solver
stimulus, drives, input_probe   input as the user gives it, and as the solvers read it
systems, pattern_system         a network as a system for the solvers, by neuron or by pattern
paths, compiled/                the choice of the compiled loop, and the code that drives it
schedule, integration           when a run stops, and the loop over those stops
snapshot                        how a run notices that a callback has edited the network
recorder, records               measuring the records, and the result that holds them
unrolling                       the steps of the recurrent layer, in the compiled loop
"""

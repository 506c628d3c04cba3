"""Runge–Kutta steps, step control and noise, for any system of differential equations. Nothing here knows a network.

system                          all that a solver asks of an equation
tableaus, steps                 the methods, and one step as a pure function
stepper                         what carries a system forward, with a status for each member
grid, fixed_steps               where steps of one size fall, and those steps
stability, noise                the check that they are stable, and their noise
adaptive_steps                  Dormand–Prince's steps
step_control, probes, step_limit    their error, that of their gradient, and the bound on their number
torch_compiled                  both kinds of step through torch.compile
clock                           arithmetic on times
"""

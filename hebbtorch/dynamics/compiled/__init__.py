"""A network's run in the compiled time loop. Importing any of these modules loads LLVM.

equation                    a cell and a coupling as the loop sees them
records                     the records that the loop fills in
legs, fixed                 fixed steps
history, gradients, replay  their backward pass, in the loop and in plain torch
adaptive                    Dormand–Prince steps
integration                 a whole run, a block of records at a time
"""

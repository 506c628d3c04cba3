"""J as an operator, one file for each kind.

An operator holds what it read from a network for the length of one computation and no longer, so nothing
can go stale when the network is trained, loaded or edited.
"""

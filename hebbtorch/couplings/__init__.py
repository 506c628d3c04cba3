"""The coupling J as an operator, with one file for each way to store it.

An operator is built from a network for one computation and is then discarded. So nothing can go stale when
the network is trained, loaded or edited.
"""

"""What a network is: the learning rules, the populations, and the kinds of network that join a cell to a coupling."""

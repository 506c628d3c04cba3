"""What a network is: rules, activations, couplings."""

"""A network in time: `simulate`, its input, and its records."""

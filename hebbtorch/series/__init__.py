"""Users' recordings: reading them, and their lagged correlations."""

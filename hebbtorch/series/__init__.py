"""The analysis of a recording: its lagged correlations, and the test for sequences."""

"""The analysis of a recording: its lagged correlations, the test for leads, and the waves that it finds."""

"""Users' files into arrays."""

MAX_BYTES, MAX_VALUES = 10**9, 5 * 10**7  # in one file

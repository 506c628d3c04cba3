"""The run folder: its format, atomic writes, and reading it back."""

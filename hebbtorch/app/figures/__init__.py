"""The figures of "Spectrum of non-Hermitian deep-Hebbian neural networks", arXiv:2208.11411, and of related papers.

Each preset is a module with these names:

- `run(config, duration, report, sheet)` computes the figure, and queues its panels on the sheet.
- `PANELS` is the number of rows and columns.
- `PATTERNS` is the fewest patterns that it needs at its least load, or 0 if it sets their number itself.
- `ONE_LOAD`, if present, says that it takes its load from the config.
"""

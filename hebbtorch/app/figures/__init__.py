"""The figures of "Spectrum of non-Hermitian deep-Hebbian neural networks", arXiv:2208.11411, and of related papers.

Each module has `PANELS` (rows, columns), `PATTERNS` (the fewest it can do with at its least load, or 0 if it sets their number itself),
`run(config, duration, report, sheet)`, and `ONE_LOAD` if it takes that load from the config.
"""

"""Read users' files into arrays: recordings, patterns, weights and stimuli.

`reader.py`, `patterns.py` and `weights.py` are the public face, and import pandas only when called.
`formats.py` tells a file's format, and `sources.py` hands it to the module for that format. Most return a
`Table`. Whatever is guessed, skipped or changed on the way is added to a list of `notes` for the user. Errors
speak of the file as "It", and the public functions put its name in front.

Nothing here unpickles or evaluates, or follows a link to a file elsewhere.
"""

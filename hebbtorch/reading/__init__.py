"""Users' files into arrays. Nothing here unpickles or evaluates, or follows a link to a file elsewhere."""

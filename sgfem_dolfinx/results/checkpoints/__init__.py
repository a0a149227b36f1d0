"""Writing a run to one file, reading it back, and going on from it."""

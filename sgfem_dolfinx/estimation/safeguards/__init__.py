"""What is added to the spatial estimate where its assumptions fail.

Each safeguard is a file with one collective function, `added(residuals, so_far)`. It gets the
`Indicators` so far, and returns more of them, or None on all ranks if it need not act.
"""

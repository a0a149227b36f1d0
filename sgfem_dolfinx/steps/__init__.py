"""The public steps of a level, for a loop of your own: solve, estimate, mark and refine."""

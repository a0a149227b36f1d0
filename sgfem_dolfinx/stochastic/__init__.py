"""Distributions, multi-indices and chaos expansions: NumPy and SciPy only."""

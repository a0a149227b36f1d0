"""Distributed matrices, their solvers, and the compiled kernels."""

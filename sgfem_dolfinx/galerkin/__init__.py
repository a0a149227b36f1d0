"""The Galerkin system: its blocks, operator, preconditioner, solver and solution."""

"""The Galerkin operator and its primal and dual solution."""

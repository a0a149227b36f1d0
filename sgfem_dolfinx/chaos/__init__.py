"""The paper's method: the Galerkin solution in a finite element space times a polynomial chaos."""

"""A look at the Galerkin operator and its solver."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..errors import integer
from ..stochastic.coupling import Coupling
from .discretization import Discretization, level_of


class GalerkinSystem:
    """The operator sum of G_m (x) A_m and its solver, for a look at them.

    Making and destroying one are collective. Use it in a `with` block, or call `destroy`.
    For a log-normal field it is a shell, with a preconditioner of its own.
    Block (i, j) couples `indices[i]` and `indices[j]`; Dirichlet unknowns have identity rows.
    """

    def __init__(self, discretization: Discretization) -> None:
        self._indices, self._law = discretization.indices, level_of(discretization).system.model.law
        self._solver = level_of(discretization).solver()
        #: The operator.
        self.matrix: PETSc.Mat = self._solver.matrix
        #: Conjugate gradients with the mean-based preconditioner.
        self.ksp: PETSc.KSP = self._solver.ksp

    def stochastic_matrix(self, m: int | Sequence[int]) -> sparse.csr_array:
        """G_0 = I, or G_m = E[(y_m - E y_m) P_nu P_mu]; for several m, that of their product.

        Not collective.
        """
        term = tuple(sorted({integer("m", each) for each in np.ravel(m).tolist()} - {0}))
        if term and term[-1] > self._indices.num_parameters:
            return sparse.csr_array((len(self._indices),) * 2)
        return Coupling(self._indices, self._indices, self._law, [term]).matrix(term)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._solver.close()

    def __enter__(self) -> "GalerkinSystem":
        return self

    def __exit__(self, *error: object) -> None:
        self.destroy()

"""`GalerkinSystem`: the matrix and the solver of a discretization, as PETSc objects to inspect."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..errors import integer
from ..stochastic.coupling import Coupling
from .discretization import Discretization, level_of


class GalerkinSystem:
    """The operator sum of G_m (x) A_m and its solver, for a look at them.

    It is a MatNest whose block (i, j) couples `indices[i]` and `indices[j]`; Dirichlet unknowns
    have identity rows. For a log-normal field it is a shell, with a preconditioner of its own.

    Making and destroying one are collective. Use it in a `with` block, or call `destroy`.

    Args:
        discretization: The mesh and the indices.
    """

    def __init__(self, discretization: Discretization) -> None:
        level = level_of(discretization)
        self._indices = discretization.indices
        self._dofs = discretization.dofs
        self._law = level.system.model.law
        self._solver = level.solver()
        #: The operator.
        self.matrix: PETSc.Mat = self._solver.matrix
        #: Conjugate gradients with the mean-based preconditioner.
        self.ksp: PETSc.KSP = self._solver.ksp

    def stochastic_matrix(self, m: int | Sequence[int]) -> sparse.csr_array:
        """G_m = E[(y_m - E y_m) P_nu P_mu], of the shape (indices, indices). Not collective.

        Args:
            m: The number of a parameter, from 1 on; or 0 for G_0 = I. With several numbers, the
                product of those centred parameters stands in the formula.
        """
        parameters = {integer("m", number) for number in np.ravel(m).tolist()} - {0}
        if max(parameters, default=0) > self._indices.num_parameters:
            # No index uses that parameter, so its mean of zero is a factor of every entry.
            size = len(self._indices)
            return sparse.csr_array((size, size))
        term = tuple(sorted(parameters))
        return Coupling(self._indices, self._indices, self._law, [term]).matrix(term)

    def destroy(self) -> None:
        """Free the PETSc objects. Collective."""
        self._solver.close()

    def __enter__(self) -> "GalerkinSystem":
        return self

    def __exit__(self, *error: object) -> None:
        self.destroy()

    def __repr__(self) -> str:
        return f"GalerkinSystem({len(self._indices)} indices, {self._dofs} unknowns)"

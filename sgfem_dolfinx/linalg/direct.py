"""A direct solver for matrices that need be neither symmetric nor definite."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..arrays import Floats, Mask
from ..errors import InputError
from ..parallel import Halo, largest
from .matrices import single_matrix, solve_columns
from .options import PetscOptions

SINGULAR = (
    "the problem is singular: check that the boundary conditions hold every part of the solution "
    "in place, a pressure too"
)
#: A scaled matrix that magnifies a vector by more than this is singular but for rounding.
_MOST_MAGNIFICATION = 1e13
#: MUMPS reserves so many percent more room than its analysis finds, as pivoting may need it.
_EXTRA_ROOM = 200


class Direct:
    """MUMPS's LU factors on the free unknowns, or what the `mean_` options choose. All is
    collective.

    The matrix is scaled by the `sizes`, so that unknowns of any units are alike.

    Args:
        halo: The layout of the unknowns over the ranks.
        contribution: What this rank's cells add to A, (local unknowns, local unknowns).
        free: Which local unknowns have no Dirichlet value.
        sizes: A positive diagonal of the size of A's, on the local unknowns.
        options: The user's options.

    Raises:
        InputError: The matrix is singular.
    """

    def __init__(
        self,
        halo: Halo,
        contribution: sparse.csr_array,
        free: Mask,
        sizes: Floats,
        options: PetscOptions,
    ) -> None:
        scales = sizes**-0.5
        self._scales = np.where(free, scales, 0.0)[: halo.owned]
        scaled = contribution.copy()
        scaled.data *= np.repeat(scales, np.diff(scaled.indptr)) * scales[scaled.indices]
        matrix = single_matrix(halo, free, scaled)
        self._ksp = PETSc.KSP().create(halo.comm)
        self._ksp.setOperators(matrix)
        self._ksp.setOptionsPrefix(options.prefix + "mean_")
        self._ksp.setTolerances(rtol=1e-10)
        defaults = {"mean_ksp_type": "preonly", "mean_pc_type": "lu"}
        if any(key.startswith("mean_pc_type") for key in options.values):
            defaults["mean_ksp_type"] = "gmres"
        with options.applied(
            **defaults, mean_pc_factor_mat_solver_type="mumps", mean_mat_mumps_icntl_14=_EXTRA_ROOM
        ):
            self._ksp.setFromOptions()
            self._ksp.setUp()
        matrix.destroy()
        noise = np.random.default_rng(0).random((1, halo.owned)) * free[: halo.owned]
        has_failed = halo.comm.allreduce(self._ksp.getPC().getFailedReason() != 0) > 0
        if has_failed or not _is_moderate(halo, solve_columns(self._ksp, noise)):
            self.destroy()
            raise InputError(SINGULAR)

    def invert(self, loads: Floats, out: Floats) -> None:
        """out = A^-1 loads; both are (systems, owned unknowns)."""
        out[:] = self._scales * solve_columns(self._ksp, self._scales * loads)

    def invert_transposed(self, loads: Floats, out: Floats) -> None:
        """The same for A^T."""
        operator, _ = self._ksp.getOperators()
        solution, load = operator.createVecs()
        for row, values in zip(out, loads, strict=True):
            load.array[:] = self._scales * values
            self._ksp.solveTranspose(load, solution)
            row[:] = self._scales * solution.array_r
        solution.destroy()
        load.destroy()

    def destroy(self) -> None:
        """Free the factors."""
        self._ksp.destroy()


def _is_moderate(halo: Halo, solution: Floats) -> bool:
    return largest(halo.comm, np.nan_to_num(solution, nan=np.inf)) < _MOST_MAGNIFICATION

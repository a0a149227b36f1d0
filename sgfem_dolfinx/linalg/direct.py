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
        self._halo = halo
        self._free = free
        self._options = options
        self._local_scales = sizes**-0.5
        self._scales = np.where(free, self._local_scales, 0.0)[: halo.owned]
        matrix = self._scaled_matrix(contribution)
        self._ksp = PETSc.KSP().create(halo.comm)
        self._ksp.setOperators(matrix)
        matrix.destroy()
        self._ksp.setOptionsPrefix(options.prefix + "mean_")
        self._ksp.setTolerances(rtol=1e-10)
        self._factorise()

    def replace_matrix(self, contribution: sparse.csr_array) -> None:
        """Factorise another matrix. If it has the same pattern, the ordering is kept, which saves
        about half of the time.

        Raises:
            InputError: The matrix is singular. The solver is then destroyed.
        """
        former, _ = self._ksp.getOperators()
        matrix = self._scaled_matrix(contribution)
        if _have_same_pattern(self._halo, matrix, former):
            matrix.copy(former, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        else:
            self._ksp.reset()
            self._ksp.setOperators(matrix)
        matrix.destroy()
        self._factorise()

    def _scaled_matrix(self, contribution: sparse.csr_array) -> PETSc.Mat:
        scales, scaled = self._local_scales, contribution.copy()
        scaled.data *= np.repeat(scales, np.diff(scaled.indptr)) * scales[scaled.indices]
        return single_matrix(self._halo, self._free, scaled)

    def _factorise(self) -> None:
        halo = self._halo
        defaults = {"mean_ksp_type": "preonly", "mean_pc_type": "lu"}
        if any(key.startswith("mean_pc_type") for key in self._options.values):
            defaults["mean_ksp_type"] = "gmres"
        with self._options.applied(
            **defaults, mean_pc_factor_mat_solver_type="mumps", mean_mat_mumps_icntl_14=_EXTRA_ROOM
        ):
            self._ksp.setFromOptions()
            self._ksp.setUp()
        noise = np.random.default_rng(0).random((1, halo.owned)) * self._free[: halo.owned]
        has_failed = halo.comm.allreduce(self._ksp.getPC().getFailedReason() != 0) > 0
        if has_failed or not _is_moderate(halo, solve_columns(self._ksp, noise)):
            self.destroy()
            raise InputError(SINGULAR)

    def invert(self, loads: Floats, out: Floats) -> None:
        """out = A^-1 loads; both are (systems, owned unknowns)."""
        out[:] = self._scales * solve_columns(self._ksp, self._scales * loads)

    def invert_transposed(self, loads: Floats, out: Floats) -> None:
        """The same for A^T."""
        out[:] = self._scales * solve_columns(self._ksp, self._scales * loads, transposed=True)

    def destroy(self) -> None:
        """Free the factors."""
        self._ksp.destroy()


def _have_same_pattern(halo: Halo, matrix: PETSc.Mat, other: PETSc.Mat) -> bool:
    row_starts, columns, _ = matrix.getValuesCSR()
    other_row_starts, other_columns, _ = other.getValuesCSR()
    is_same = np.array_equal(row_starts, other_row_starts) and np.array_equal(
        columns, other_columns
    )
    return bool(halo.comm.allreduce(not is_same) == 0)


def _is_moderate(halo: Halo, solution: Floats) -> bool:
    return largest(halo.comm, np.nan_to_num(solution, nan=np.inf)) < _MOST_MAGNIFICATION

"""Solvers for the mean matrix A_0: a factorisation, or multigrid where that is too dear."""

import contextlib
import itertools

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from .. import fitted
from ..arrays import Floats, Mask
from ..assembly.space import Space
from ..errors import InputError
from ..parallel import total
from .cholesky import NOT_COERCIVE, Cholesky
from .krylov import LEAST_ATOL, converged_solutions
from .matrices import single_matrix
from .options import PetscOptions

#: The most unknowns for which A_0 is factored in 2D, and the most nodes in 3D, where multigrid
#: overtakes a factorisation later for vectors than for scalars.
DIRECT_LIMIT = {2: 2_000_000, 3: 30_000}


def mean_solver(
    space: Space,
    contribution: sparse.csr_array,
    free: Mask,
    options: PetscOptions,
    careful: bool = False,
) -> "Cholesky | Multigrid":
    """The solver that suits the size, unless the options name one. Collective.

    Args:
        space: The space of the matrix.
        contribution: What this rank's cells add to the matrix.
        free: Which local unknowns have no Dirichlet value.
        options: The user's options; those that start with `mean_` choose a solver.
        careful: Whether multigrid may do badly on this matrix, so that CG must go further.
    """
    grid = space.grid
    user_chooses = any(key.startswith("mean_") for key in options.values)
    most_unknowns = DIRECT_LIMIT[grid.dim]
    if grid.dim == 3:
        most_unknowns *= space.block
    if not user_chooses and grid.comm.allreduce(space.halo.owned) <= most_unknowns:
        # SuperLU runs out of room near 70 million nonzeros, however much memory there is.
        with contextlib.suppress(MemoryError):
            return _checked_cholesky(space, contribution, free)
    motions = _rigid_motions(space)
    _check_held(space, contribution, np.where(free[: space.halo.owned], motions, 0.0))
    return Multigrid(
        space, contribution, free, motions=motions, options=options, careful=careful or user_chooses
    )


def _checked_cholesky(space: Space, contribution: sparse.csr_array, free: Mask) -> Cholesky:
    """The factorisation, unless the matrix is singular. Collective."""
    with contextlib.ExitStack() as on_failure:
        solver = Cholesky(space.halo, contribution, free, space.grid.dim)
        on_failure.callback(solver.destroy)
        # One step of inverse iteration finds a null vector that rounding hid from the pivots.
        probe = np.random.default_rng(0).random((1, space.halo.owned))
        solver.solve(probe.copy(), probe)
        _check_held(space, contribution, probe)
        on_failure.pop_all()
    return solver


def _check_held(space: Space, contribution: sparse.csr_array, vectors: Floats) -> None:
    """Refuse a matrix A that has no energy on some combination v of the vectors. Collective.

    No energy means that v^T A v is mere rounding beside v^T diag(A) v. The `vectors` have the shape
    (vectors, owned unknowns).
    """
    local = space.halo.spread(vectors)
    local_energy = local @ (contribution @ local.T)
    local_diagonal_energy = (local * contribution.diagonal()) @ local.T
    energy, diagonal_energy = total(space.grid.comm, [local_energy, local_diagonal_energy])
    if not np.all(np.linalg.eigvalsh(energy - 1e-14 * diagonal_energy) >= 0):
        raise InputError(NOT_COERCIVE)


def _rigid_motions(space: Space) -> Floats:
    """Translations and, for displacements, rotations: (motions, owned unknowns)."""
    grid = space.grid
    block = space.block
    x = space.function_space.tabulate_dof_coordinates()[: space.halo.owned // block, : grid.dim]
    box = grid.box()
    x = (x - box.mean(axis=0)) / np.ptp(box, axis=0).max()
    motions = [np.tile(unit, len(x)) for unit in np.eye(block)]
    if block == grid.dim:
        for i, j in itertools.combinations(range(block), 2):
            rotation = np.zeros_like(x)
            rotation[:, i] = -x[:, j]
            rotation[:, j] = x[:, i]
            motions.append(rotation.ravel())
    return np.array(motions)


def _orthonormal_vectors(rows: Floats, space: Space) -> list[PETSc.Vec]:
    """An orthonormal basis of the `rows`, (rows, owned unknowns), to be destroyed. Collective."""
    comm = space.grid.comm
    gram_factor = np.linalg.cholesky(total(comm, rows @ rows.T))
    return [
        PETSc.Vec().createWithArray(np.array(row), comm=comm, bsize=space.block)
        for row in np.linalg.inv(gram_factor) @ rows
    ]


class Multigrid:
    """One cycle of PETSc's algebraic multigrid, or what the `mean_` options choose.

    It has the methods of `Cholesky`, but `solve` only approximates the inverse. All is collective.
    The arguments are those of `mean_solver`, and the rigid `motions`, (motions, owned unknowns),
    which the coarse levels must represent.
    """

    def __init__(
        self,
        space: Space,
        contribution: sparse.csr_array,
        free: Mask,
        motions: Floats,
        options: PetscOptions,
        careful: bool,
    ) -> None:
        self._halo = space.halo
        self._free = free[: space.halo.owned]
        comm = space.grid.comm
        matrix = single_matrix(space.halo, free, contribution, space.block)
        vectors = _orthonormal_vectors(motions, space)
        near_kernel = PETSc.NullSpace().create(vectors=vectors, comm=comm)
        matrix.setNearNullSpace(near_kernel)

        self._cycle = PETSc.KSP().create(comm)
        self._cycle.setOperators(matrix)
        self._cycle.setOptionsPrefix(options.prefix + "mean_")
        with options.applied(mean_ksp_type="preonly", mean_pc_type="gamg"):
            self._cycle.setFromOptions()
            self._cycle.setUp()
            self._cycle.getPC().setUpOnBlocks()

        # CG with that cycle as its preconditioner, for where one cycle is too rough.
        self._cg = PETSc.KSP().create(comm)
        self._cg.setPC(self._cycle.getPC())
        self._cg.setType(PETSc.KSP.Type.CG)
        self._cg.setNormType(PETSc.KSP.NormType.NATURAL)
        self._rtol = fitted.MULTIGRID_CAREFUL_RTOL if careful else fitted.MULTIGRID_ENERGY_RTOL
        self._cg.setTolerances(rtol=self._rtol, atol=LEAST_ATOL)
        for petsc_object in (matrix, near_kernel, *vectors):
            petsc_object.destroy()

    def solve(self, loads: Floats, out: Floats) -> None:
        """out = about A^-1 loads, by one cycle; both have the shape (systems, owned unknowns)."""
        # One by one: in PETSc 3.25, multigrid crashes on several columns and ranks.
        out[:] = converged_solutions(self._cycle, loads)
        out[:, ~self._free] = 0

    def invert(self, loads: Floats, out: Floats) -> None:
        """out = A^-1 loads to about 3 digits, by CG; the shapes are as in `solve`."""
        self._cg.setTolerances(rtol=fitted.MULTIGRID_CAREFUL_RTOL)
        out[:] = converged_solutions(self._cg, np.where(self._free, loads, 0.0))
        self._cg.setTolerances(rtol=self._rtol)

    def products(self, residuals: Floats) -> Floats:
        """result[i, j, k] = r_ik^T A^-1 r_jk by CG, with shape (solutions, solutions, columns).

        `residuals` is this rank's contribution to the r_ik, (solutions, columns, local unknowns).
        The ghosts' values are added to their owners' in place.
        """
        loads = np.where(self._free, self._halo.collect(residuals), 0.0)
        num_solutions, num_columns, owned = loads.shape
        errors = converged_solutions(self._cg, loads.reshape(num_solutions * num_columns, owned))
        products = np.einsum("ikn,jkn->ijk", loads, errors.reshape(loads.shape))
        return total(self._halo.comm, products)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._cg.destroy()
        self._cycle.destroy()

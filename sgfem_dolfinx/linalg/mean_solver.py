"""Solvers for the mean matrix A_0: a factorisation, or multigrid where that is too dear."""

import contextlib
import itertools

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..arrays import Floats, Mask
from ..assembly.space import Space
from ..errors import InputError
from ..parallel import total
from .cholesky import NOT_COERCIVE, Cholesky
from .krylov import converged_solutions
from .matrices import single_matrix
from .options import PetscOptions

#: The most unknowns for which A_0 is factored in 2D, and the most nodes in 3D, where multigrid
#: overtakes a factorisation later for vectors than for scalars.
DIRECT_LIMIT = {2: 2_000_000, 3: 30_000}


def mean_solver(
    space: Space, share: sparse.csr_array, free: Mask, options: PetscOptions, careful: bool = False
) -> "Cholesky | Multigrid":
    """The solver that suits the size, unless the options name one. Collective.

    `careful` is for matrices on which multigrid may do badly.
    """
    grid, halo = space.grid, space.halo
    chosen = any(key.startswith("mean_") for key in options.values)
    limit = DIRECT_LIMIT[grid.dim] * (space.block if grid.dim == 3 else 1)
    if not chosen and grid.comm.allreduce(halo.owned) <= limit:
        # SuperLU runs out of room near 70 million nonzeros, however much memory there is.
        with contextlib.suppress(MemoryError), contextlib.ExitStack() as on_failure:
            solver = Cholesky(halo, share, free, grid.dim)
            on_failure.callback(solver.destroy)
            # One step of inverse iteration finds a null vector that rounding hid from the pivots.
            probe = np.random.default_rng(0).random((1, halo.owned))
            solver.solve(probe.copy(), probe)
            _check_held(space, share, probe)
            on_failure.pop_all()
            return solver
    motions = _rigid_motions(space)
    _check_held(space, share, motions * free[: halo.owned])
    return Multigrid(space, share, free, motions, options, careful or chosen)


def _check_held(space: Space, share: sparse.csr_array, vectors: Floats) -> None:
    """Refuse a matrix that has no energy on some combination of the vectors."""
    local = space.halo.spread(vectors)
    shares = [local @ (share @ local.T), local * share.diagonal() @ local.T]
    energy, size = total(space.grid.comm, shares)
    if not np.all(np.linalg.eigvalsh(energy - 1e-14 * size) >= 0):
        raise InputError(NOT_COERCIVE)


def _rigid_motions(space: Space) -> Floats:
    """Translations and, for displacements, rotations: (motions, owned unknowns)."""
    grid, block = space.grid, space.block
    x = space.function_space.tabulate_dof_coordinates()[: space.halo.owned // block, : grid.dim]
    box = grid.box()
    x = (x - box.mean(axis=0)) / np.ptp(box, axis=0).max()
    motions = [np.tile(unit, len(x)) for unit in np.eye(block)]
    if block == grid.dim:
        for i, j in itertools.combinations(range(block), 2):
            rotation = np.zeros_like(x)
            rotation[:, i], rotation[:, j] = -x[:, j], x[:, i]
            motions.append(rotation.ravel())
    return np.array(motions)


class Multigrid:
    """One cycle of PETSc's algebraic multigrid, or what the `mean_` options choose.

    Its methods are those of `Cholesky`, but `solve` only approximates the inverse.
    """

    def __init__(
        self,
        space: Space,
        share: sparse.csr_array,
        free: Mask,
        motions: Floats,
        options: PetscOptions,
        careful: bool,
    ) -> None:
        self._halo, self._free = space.halo, free[: space.halo.owned]
        comm = space.grid.comm
        matrix = single_matrix(space.halo, free, share, space.block)
        factor = np.linalg.cholesky(total(comm, motions @ motions.T))
        vectors = [
            PETSc.Vec().createWithArray(np.array(row), comm=comm, bsize=space.block)
            for row in np.linalg.inv(factor) @ motions
        ]
        near_kernel = PETSc.NullSpace().create(vectors=vectors, comm=comm)
        matrix.setNearNullSpace(near_kernel)
        self._cycle, self._cg = PETSc.KSP().create(comm), PETSc.KSP().create(comm)
        self._cycle.setOperators(matrix)
        self._cycle.setOptionsPrefix(options.prefix + "mean_")
        with options.applied(mean_ksp_type="preonly", mean_pc_type="gamg"):
            self._cycle.setFromOptions()
            self._cycle.setUp()
            self._cycle.getPC().setUpOnBlocks()
        self._cg.setPC(self._cycle.getPC())
        self._cg.setType(PETSc.KSP.Type.CG)
        self._cg.setNormType(PETSc.KSP.NormType.NATURAL)
        # An energy is off by the square of this. A doubtful preconditioner needs a wider margin.
        self._cg.setTolerances(rtol=1e-3 if careful else 0.05, atol=1e-140)
        for item in (matrix, near_kernel, *vectors):
            item.destroy()

    def solve(self, loads: Floats, out: Floats) -> None:
        # One by one: in PETSc 3.25, multigrid crashes on several columns and ranks.
        out[:] = converged_solutions(self._cycle, loads) * self._free

    def invert(self, loads: Floats, out: Floats) -> None:
        """`solve` by CG, to about 3 digits."""
        usual = self._cg.getTolerances()[0]
        self._cg.setTolerances(rtol=1e-3)
        out[:] = converged_solutions(self._cg, loads * self._free)
        self._cg.setTolerances(rtol=usual)

    def products(self, residuals: Floats) -> Floats:
        loads = self._halo.collect(residuals) * self._free
        s, k, owned = loads.shape
        errors = converged_solutions(self._cg, loads.reshape(s * k, owned)).reshape(s, k, owned)
        return total(self._halo.comm, np.einsum("ikn,jkn->ijk", loads, errors))

    def destroy(self) -> None:
        self._cg.destroy()
        self._cycle.destroy()

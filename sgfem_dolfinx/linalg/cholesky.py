"""A direct solver for many right-hand sides, by substructuring.

SuperLU factors each rank's own unknowns, and MUMPS the Schur complement on the unknowns that
ranks share. Nearly all work is then local sweeps, which take all right-hand sides at once. In 3D
the factor is mostly dense blocks, which MUMPS is far better at, so there it gets all unknowns.
"""

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import splu

from ..arrays import Floats, Ints, Mask
from ..errors import InputError
from ..parallel import Exchange, Halo, collective, first_row, total
from . import kernels
from .matrices import Pattern, solve_columns

NOT_COERCIVE = (
    "the problem is singular or its form is not coercive: "
    "check that the boundary conditions hold every part of the domain in place, and that no "
    "coefficient has the wrong sign"
)
_SINGULAR = (-6, -10, -40)  # MUMPS's statuses; its other failures are of allocation


class Cholesky:
    """A = L D L^T on the free unknowns, from each rank's `share` of A. All is collective."""

    def __init__(self, halo: Halo, share: sparse.csr_array, free: Mask, dim: int) -> None:
        self._halo, comm = halo, halo.comm
        shared = halo.shared() | (dim == 3)
        interior, interface = np.flatnonzero(free & ~shared), np.flatnonzero(free & shared)
        self._interior, self._size = len(interior), len(interior) + len(interface)
        with collective(comm):
            kernels.library()
            share = share.copy()
            share.eliminate_zeros()
            order = np.append(interior[_dissection(share[interior][:, interior])], interface)
            schur = self._factor(share[order][:, order])
        self._rows = np.full(halo.size, -1, dtype=np.int32)
        self._rows[order] = np.arange(self._size)
        self._ksp: PETSc.KSP = None
        if comm.allreduce(len(interface)):
            self._factor_interface(interface, schur)

    def _factor(self, matrix: sparse.csr_array) -> sparse.coo_array:
        """Factor the interior and return this rank's share of the Schur complement."""
        if not (n := self._interior):
            self._lower = self._upper = sparse.csc_array(matrix.shape)
            self._pivots, self._scales = np.zeros(0), np.ones(self._size)
            return matrix.tocoo()
        # A rank without Dirichlet nodes has a singular share. A shift on the interface cures
        # that, and changes nothing but the Schur complement's diagonal.
        shift = np.abs(matrix.diagonal()) * (np.arange(self._size) >= n)
        matrix = sparse.csc_array((matrix + sparse.diags(shift) if n < self._size else matrix).T)
        options = {"SymmetricMode": True, "Equil": False}  # and no pivoting
        try:
            lu = splu(matrix, "NATURAL", 0, relax=1, panel_size=4, options=options)
        except (RuntimeError, SystemError) as error:
            if "singular" not in str(error):  # its other failures are of allocation
                raise MemoryError(str(error)) from None
            raise InputError(NOT_COERCIVE) from None
        if np.any(lu.perm_r != np.arange(self._size)):
            raise InputError(NOT_COERCIVE)
        self._lower, self._upper = lu.L, lu.U  # U = D L^T
        self._pivots = self._upper.diagonal()
        if not np.all(self._pivots > 0):
            raise InputError(NOT_COERCIVE)
        corner = self._lower[:, n:][n:].toarray()
        # The forward sweep must not eliminate interface unknowns from each other.
        tail = slice(self._upper.indptr[n], None)
        self._upper.data[tail][self._upper.indices[tail] >= n] = 0
        self._scales = np.append(1 / self._pivots[:n], np.ones(self._size - n))
        return sparse.coo_array((corner * self._pivots[n:]) @ corner.T - np.diag(shift[n:]))

    def _factor_interface(self, interface: Ints, schur: sparse.coo_array) -> None:
        halo, comm = self._halo, self._halo.comm
        owned = interface[interface < halo.owned]
        numbers = np.zeros(halo.owned, dtype=np.int64)
        numbers[owned] = first_row(comm, len(owned)) + np.arange(len(owned))
        numbers = halo.spread(numbers)[interface]
        self._owned, self._exchange = len(owned), Exchange(comm, len(owned), numbers)
        pattern = Pattern(comm, len(owned), numbers[schur.row], numbers[schur.col])
        matrix = pattern.summed(schur.data)
        pattern.destroy()
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOperators(matrix)
        self._ksp.setType(PETSc.KSP.Type.PREONLY)
        preconditioner = self._ksp.getPC()
        preconditioner.setType(PETSc.PC.Type.CHOLESKY)
        preconditioner.setFactorSolverType("mumps")
        # ScaLAPACK, which would share out a large last block, does not count its negative pivots.
        preconditioner.setFactorSetUpSolverType()
        preconditioner.getFactorMatrix().setMumpsIcntl(13, 1)
        self._ksp.setUp()
        matrix.destroy()
        status, negative_pivots = map(preconditioner.getFactorMatrix().getMumpsInfog, (1, 12))
        if comm.allreduce(abs(preconditioner.getFailedReason()) + negative_pivots):
            self.destroy()
            if comm.allreduce(status < 0 and status not in _SINGULAR):
                raise MemoryError(f"MUMPS has run out of room, with the status {status}")
            raise InputError(NOT_COERCIVE)

    def _forward(self, loads: Floats) -> tuple[Floats, Floats]:
        """Eliminate the interior and solve on the interface, whose loads are returned too."""
        work = kernels.to_work(loads, self._rows, self._size)
        kernels.sweep(self._upper, self._scales, range(self._size), work)
        interface = work[self._interior :, : len(loads)]
        reduced = interface.copy()
        if self._ksp is not None:
            summed = np.zeros((self._owned, len(loads)))
            self._exchange.push(reduced, summed)
            interface[:] = self._exchange.pull(solve_columns(self._ksp, summed.T).T)
        return work, reduced

    def solve(self, loads: Floats, out: Floats) -> None:
        """out = A^-1 loads, both of shape (systems, owned unknowns)."""
        work, _ = self._forward(loads)
        kernels.sweep(self._lower, np.ones(self._size), range(self._interior - 1, -1, -1), work)
        kernels.from_work(work, self._rows, out)

    invert = solve

    def products(self, residuals: Floats) -> Floats:
        """r_i^T A^-1 r_j, with shape (s, s, k), for shares of shape (s, k, local unknowns).

        The forward sweep alone gives these.
        """
        s, k, size = residuals.shape
        n = self._interior
        work, reduced = self._forward(residuals.reshape(s * k, size))
        result = np.empty((s, s, k))
        for i, j in zip(*np.triu_indices(s), strict=True):
            left, right = slice(i * k, (i + 1) * k), slice(j * k, (j + 1) * k)
            inside = np.einsum("n,nk,nk->k", self._pivots[:n], work[:n, left], work[:n, right])
            on_interface = np.sum(reduced[:, left] * work[n:, right], axis=0)
            result[i, j] = result[j, i] = inside + on_interface
        return total(self._halo.comm, result)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        if self._ksp is not None:
            self._ksp.destroy()


def _dissection(matrix: sparse.csr_array) -> Ints:
    """A nested-dissection ordering."""
    if matrix.shape[0] < 2:
        return np.arange(matrix.shape[0])
    arrays = (*(a.astype(PETSc.IntType) for a in (matrix.indptr, matrix.indices)), matrix.data)
    graph = PETSc.Mat().createAIJWithArrays(matrix.shape, arrays, comm=PETSc.COMM_SELF)
    rows, columns = graph.getOrdering(PETSc.Mat.OrderingType.ND)
    order = rows.getIndices()
    for item in (rows, columns, graph):
        item.destroy()
    return order

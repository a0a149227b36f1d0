"""Distributed PETSc matrices, summed from each rank's share."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from .. import compat
from ..arrays import Floats, Ints, Mask
from ..parallel import Halo, largest


class Pattern:
    """Makes square AIJ matrices from entries with these global numbers, on any rank. Collective."""

    def __init__(
        self, comm: MPI.Comm, owned: int, rows: Ints, columns: Ints, block: int = 1
    ) -> None:
        self._template = PETSc.Mat().create(comm)
        self._template.setSizes(((owned, None), (owned, None)), bsize=block)
        self._template.setType(PETSc.Mat.Type.AIJ)
        self._fill = compat.preallocate(self._template, rows, columns)

    def summed(self, values: Floats) -> PETSc.Mat:
        """The matrix with a value for each entry. The caller destroys it."""
        matrix = self._template.duplicate()
        self._fill(matrix, values)
        return matrix

    def destroy(self) -> None:
        """Free the pattern."""
        self._template.destroy()


class Constrainer(Pattern):
    """Makes PETSc matrices without the fixed unknowns' rows and columns. Collective.

    Args:
        halo: The unknowns.
        active: The local unknowns that stay.
        shares: Local matrices of one pattern. Entries that vanish in all of them are dropped,
            as P1 has them across every right angle.
        block: The block size.
    """

    def __init__(
        self, halo: Halo, active: Mask, shares: Sequence[sparse.csr_array], block: int = 1
    ) -> None:
        rows = np.repeat(np.arange(halo.size), np.diff(shares[0].indptr))
        columns = shares[0].indices
        used = np.logical_or.reduce([share.data != 0 for share in shares])
        self._kept = np.flatnonzero(used & active[rows] & active[columns])
        self._fixed = np.flatnonzero(~active[: halo.owned])
        where = [halo.numbers[np.append(k[self._kept], self._fixed)] for k in (rows, columns)]
        super().__init__(halo.comm, halo.owned, where[0], where[1], block)

    def matrix(self, data: Floats, diagonal: float) -> PETSc.Mat:
        """The matrix with the shares' pattern and this data. The caller destroys it."""
        return self.summed(np.append(data[self._kept], np.full(len(self._fixed), diagonal)))


def single_matrix(halo: Halo, active: Mask, share: sparse.csr_array, block: int = 1) -> PETSc.Mat:
    """One constrained matrix, with a diagonal of typical size on the fixed unknowns."""
    constrainer = Constrainer(halo, active, [share], block)
    matrix = constrainer.matrix(share.data, largest(halo.comm, share.data))
    constrainer.destroy()
    return matrix


def solve_columns(ksp: PETSc.KSP, loads: Floats) -> Floats:
    """Solve for all rows of `loads`, (systems, owned unknowns), in one call. Collective."""
    count, owned = loads.shape
    result = np.zeros((count, owned))
    sizes = ((owned, ksp.getOperators()[0].getSize()[0]), (None, count))
    # Row-major (systems, unknowns) is PETSc's column-major (unknowns, systems).
    pair = [
        PETSc.Mat().createDense(sizes, array=array.ravel(), comm=ksp.comm)
        for array in (np.require(loads, requirements=["C", "W"]), result)
    ]
    try:
        ksp.matSolve(*pair)
    finally:
        for matrix in pair:
            matrix.destroy()
    return result

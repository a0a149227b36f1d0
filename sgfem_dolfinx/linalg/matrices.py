"""Distributed PETSc matrices, summed from what each rank's cells contribute."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from .. import compat
from ..arrays import Floats, Ints, Mask
from ..parallel import Halo, largest


class Pattern:
    """Makes square AIJ matrices of one sparsity pattern. All is collective.

    Args:
        comm: The ranks.
        owned: The number of rows that this rank holds.
        rows: The global row of each entry that this rank contributes. Any rank may hold it.
        columns: The global column of each such entry.
        block: The block size.
    """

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
        contributions: This rank's contributions to matrices of one pattern. Entries that vanish in
            all of them are dropped, as P1 has them across every right angle.
        block: The block size.
    """

    def __init__(
        self, halo: Halo, active: Mask, contributions: Sequence[sparse.csr_array], block: int = 1
    ) -> None:
        pattern = contributions[0]
        rows = np.repeat(np.arange(halo.size), np.diff(pattern.indptr))
        columns = pattern.indices
        is_nonzero = np.logical_or.reduce([matrix.data != 0 for matrix in contributions])
        self._kept = np.flatnonzero(is_nonzero & active[rows] & active[columns])
        # Each fixed unknown gets a diagonal entry from its owner, after the entries that are kept.
        self._fixed = np.flatnonzero(~active[: halo.owned])
        super().__init__(
            halo.comm,
            halo.owned,
            rows=halo.numbers[np.append(rows[self._kept], self._fixed)],
            columns=halo.numbers[np.append(columns[self._kept], self._fixed)],
            block=block,
        )

    def matrix(self, data: Floats, diagonal: float) -> PETSc.Mat:
        """The matrix to which this rank contributes the CSR values `data`. The caller destroys it.

        The fixed unknowns get the value `diagonal` on the diagonal.
        """
        return self.summed(np.append(data[self._kept], np.full(len(self._fixed), diagonal)))


def single_matrix(
    halo: Halo, active: Mask, contribution: sparse.csr_array, block: int = 1
) -> PETSc.Mat:
    """One constrained matrix, with a diagonal of typical size on the fixed unknowns. Collective."""
    constrainer = Constrainer(halo, active, [contribution], block)
    matrix = constrainer.matrix(contribution.data, largest(halo.comm, contribution.data))
    constrainer.destroy()
    return matrix


def solve_columns(ksp: PETSc.KSP, loads: Floats, *, transposed: bool = False) -> Floats:
    """Solve for all rows of `loads`, (systems, owned unknowns), in one call. Collective."""
    num_systems, owned = loads.shape
    solutions = np.zeros((num_systems, owned))
    if num_systems == 0:  # MUMPS refuses that
        return solutions
    operator, _ = ksp.getOperators()
    global_size, _ = operator.getSize()
    sizes = ((owned, global_size), (None, num_systems))
    loads = np.require(loads, requirements=["C", "W"])
    # Row-major (systems, unknowns) is PETSc's column-major (unknowns, systems).
    load_matrix = PETSc.Mat().createDense(sizes, array=loads.ravel(), comm=ksp.comm)
    solution_matrix = PETSc.Mat().createDense(sizes, array=solutions.ravel(), comm=ksp.comm)
    try:
        if transposed:
            compat.solve_transposed(ksp, load_matrix, solution_matrix)
        else:
            ksp.matSolve(load_matrix, solution_matrix)
    finally:
        load_matrix.destroy()
        solution_matrix.destroy()
    return solutions

"""Matrices A_t that each touch only some unknowns, stacked into one sparse matrix.

They are this rank's contributions, over its local unknowns. Nothing here is collective.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class MatrixStack:
    """The rows of the first matrix that are not zero, then those of the second, and so on."""

    #: (all those rows, local unknowns)
    rows: sparse.csr_array
    #: For each matrix, the unknowns that its rows belong to; and where they begin in the stack,
    #: with one more entry for the end.
    unknowns: Sequence[Ints | slice]
    starts: Sequence[int]

    def __len__(self) -> int:
        return len(self.unknowns)

    @staticmethod
    def of_matrix(matrix: sparse.csr_array) -> "MatrixStack":
        """The stack of one matrix. If most entries are in use, it keeps the shared pattern."""
        if 2 * np.count_nonzero(matrix.data) > matrix.nnz:
            return MatrixStack(matrix, unknowns=[slice(None)], starts=[0, matrix.shape[0]])
        nonzero = matrix.copy()
        nonzero.eliminate_zeros()
        touched = np.flatnonzero(np.diff(nonzero.indptr))
        return MatrixStack(nonzero[touched], unknowns=[touched], starts=[0, len(touched)])

    @staticmethod
    def of_elements(
        elements: Floats, unknowns: Ints, owners: Ints, num_matrices: int, size: int
    ) -> "MatrixStack":
        """The stack of matrices that are sums of element matrices.

        Args:
            elements: (elements, e, e).
            unknowns: The local unknowns of each, (elements, e).
            owners: The number of the matrix to which each adds.
            num_matrices: How many matrices there are.
            size: The number of local unknowns.
        """
        pair_codes, row_of_entry = np.unique(owners[:, None] * size + unknowns, return_inverse=True)
        row_owners, row_unknowns = np.divmod(pair_codes, max(size, 1))
        rows, columns = np.broadcast_arrays(
            row_of_entry.reshape(unknowns.shape).astype(np.int32)[:, :, None], unknowns[:, None, :]
        )
        entries = (elements.ravel(), (rows.ravel(), columns.ravel()))
        stacked = sparse.csr_array(entries, shape=(len(pair_codes), size))
        starts = np.searchsorted(row_owners, np.arange(num_matrices + 1))
        return MatrixStack(stacked, np.split(row_unknowns, starts[1:-1]), starts.tolist())

    def _slices(self) -> list[slice]:
        return [slice(*ends) for ends in itertools.pairwise(self.starts)]

    def projected(self, basis: Floats, new: Floats) -> Floats:
        """new^T A_t basis, as (matrices, new functions, functions). Both are (unknowns, any)."""
        images = self.rows @ new
        result = np.empty((len(self), new.shape[1], basis.shape[1]))
        for block, rows, unknowns in zip(result, self._slices(), self.unknowns, strict=True):
            np.matmul(images[rows].T, basis[unknowns], out=block)
        return result

    def combined(self, basis: Floats, coordinates: Floats) -> Floats:
        """sum_t A_t^T basis c_t, as (unknowns, sums), for the c_t (matrices, functions, sums)."""
        functions = np.empty((self.rows.shape[0], coordinates.shape[2]))
        for of_term, rows, unknowns in zip(coordinates, self._slices(), self.unknowns, strict=True):
            np.matmul(basis[unknowns], of_term, out=functions[rows])
        return self.rows.T @ functions


class Split(NamedTuple):
    """Matrices as the sums of their symmetric and their skew parts; the latter may be None."""

    symmetric: MatrixStack
    skew: MatrixStack | None

    @staticmethod
    def of_matrix(matrix: sparse.csr_array, is_symmetric: bool) -> "Split":
        """That of one matrix."""
        if is_symmetric:
            return Split(MatrixStack.of_matrix(matrix), None)
        parts = ((matrix + matrix.T) / 2, (matrix - matrix.T) / 2)
        return Split(*(MatrixStack.of_matrix(sparse.csr_array(part)) for part in parts))

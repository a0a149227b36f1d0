"""The stochastic matrices G_m, and products with the sum of G_m (x) A_m."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Floats
from .distributions import Distribution
from .indices import Index, IndexSet, shifted

Row = dict[int, list[tuple[int, float]]]


class Coupling:
    """G_0 = E[P_nu P_mu] and G_m = E[(y_m - E y_m) P_nu P_mu], for nu in `rows`, mu in `columns`.

    Centred parameters keep G_m zero for every m that neither set uses, whatever the distribution.
    """

    def __init__(
        self, rows: Sequence[Index], columns: IndexSet, distribution: Callable[[int], Distribution]
    ) -> None:
        self.shape = (len(rows), len(columns))
        #: For each row, m -> the (column, value) pairs of G_m.
        self.rows: list[Row] = []
        above: dict[Index, list[tuple[int, int]]] = {}
        for j, mu in enumerate(columns):
            for m, n in enumerate(mu, 1):
                if n:
                    above.setdefault(shifted(mu, m, -1), []).append((m, j))
        for nu in rows:
            own = columns.position(nu)
            entries = [(0, own, 1.0)]
            for m, n in enumerate(nu, 1):
                if n:
                    law = distribution(m)
                    entries.append((m, columns.position(shifted(nu, m, -1)), law.beta[n - 1]))
                    entries.append((m, own, law.alpha[n] - law.alpha[0]))
            for m, j in above.get(nu, []):
                entries.append((m, j, distribution(m).beta[columns[j][m - 1] - 1]))
            row: Row = {}
            for m, column, value in entries:
                if column is not None and value != 0:
                    row.setdefault(m, []).append((column, float(value)))
            self.rows.append(row)

    def matrix(self, m: int) -> sparse.csr_array:
        """G_m."""
        result = sparse.dok_array(self.shape)
        for i, row in enumerate(self.rows):
            for j, value in row.get(m, []):
                result[i, j] = value
        return result.tocsr()

    def residual(
        self,
        loads: Mapping[int, Floats],
        matrices: Mapping[int, Any],
        blocks: Floats,
        rows: slice = slice(None),
        out: Floats | None = None,
    ) -> Floats:
        """The given rows of sum_m (G_m e_0) (x) loads[m] - sum_m (G_m (x) matrices[m]) blocks.

        `blocks` has shape (columns, n) and the result (rows, len(loads[0])). Missing m are zero.
        """
        selected = self.rows[rows]
        result = np.empty((len(selected), len(loads[0]))) if out is None else out
        for target, row in zip(result, selected, strict=True):
            target[:] = 0
            for m, entries in row.items():
                if m in matrices:
                    (j, value), *others = entries
                    mixed = value * blocks[j]
                    for j, value in others:
                        mixed += value * blocks[j]
                    target -= matrices[m] @ mixed
                for j, value in entries:
                    if j == 0 and m in loads:
                        target += value * loads[m]
        return result

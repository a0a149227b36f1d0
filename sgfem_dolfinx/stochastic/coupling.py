"""The stochastic matrices G_m."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from ..arrays import Floats
from .distributions import Distribution
from .indices import Index, factors, shifted


class Coupling:
    """G_0 = E[P_nu P_mu] and G_m = E[(y_m - E y_m) P_nu P_mu], for nu in `rows`, mu in `columns`.

    Centred parameters keep G_m zero for every m that neither set uses, whatever the distribution.
    """

    def __init__(
        self,
        rows: Sequence[Index],
        columns: Sequence[Index],
        distribution: Callable[[int], Distribution],
    ) -> None:
        self.shape = (len(rows), len(columns))
        place = {mu: j for j, mu in enumerate(columns)}.get
        above: dict[Index, list[tuple[int, int]]] = {}
        for j, mu in enumerate(columns):
            for m, _ in factors(mu):
                above.setdefault(shifted(mu, m, -1), []).append((m, j))
        nonzeros = []
        for i, nu in enumerate(rows):
            own = place(nu)
            entries = [(0, own, 1.0)]
            for m, n in factors(nu):
                law = distribution(m)
                entries.append((m, place(shifted(nu, m, -1)), law.beta[n - 1]))
                entries.append((m, own, law.alpha[n] - law.alpha[0]))
            for m, j in above.get(nu, []):
                entries.append((m, j, distribution(m).beta[columns[j][m - 1] - 1]))
            nonzeros += [(i, m, j, value) for m, j, value in entries if j is not None and value]
        table = np.array(nonzeros, dtype=np.float64).reshape(-1, 4).T
        #: The row, m, column and value of each nonzero of all G_m, sorted by row.
        self.entries: tuple[Floats, ...] = (*table[:3].astype(np.int64), table[3].copy())

    def matrix(self, m: int) -> sparse.csr_array:
        """G_m."""
        rows, modes, columns, values = self.entries
        own = modes == m
        return sparse.csr_array((values[own], (rows[own], columns[own])), self.shape)

"""The chaos coefficients of a load, and of a load applied to a solution."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..arrays import Floats
from ..parallel import total
from ..stochastic.coupling import Coupling, chaos_rows, reached
from ..stochastic.indices import Index
from ..stochastic.monomials import Monomial
from .loads import LevelLoad


class LoadExpansion:
    """Those of a load L_y(v) that is a polynomial in the parameters. All is collective."""

    def __init__(self, load: LevelLoad) -> None:
        self.load = load
        self.boundary = load.boundary
        self.offset = None if load.offset is None else type(self)(load.offset)

    def rows(
        self, rows: Sequence[Index], fine: bool = False, keep: bool = True
    ) -> Iterator[tuple[int, Floats]]:
        """Positions i, some more than once, with vectors that add up to E[L_y P_rows[i]]."""
        yield from chaos_rows(self.load.terms(rows, fine, keep), rows, self.load.law)

    def add_to(self, out: Floats, rows: Sequence[Index], fine: bool = False) -> Floats:
        """Add its `rows` to an array (rows, local unknowns), and return that."""
        for i, vector in self.rows(rows, fine):
            out[i] += vector
        return out

    def mean_of(self, local: Floats, own: Sequence[Index]) -> float:
        """E[L_y(u)] without the offset, for u's coefficients (`own` indices, local unknowns)."""
        return self.load.space.grid.comm.allreduce(
            float(sum(v @ local[i] for i, v in self.rows(own)))
        )

    def reach(self, own: Sequence[Index]) -> list[Index]:
        """`own`, and the other indices of L_y(u) in their parameters, unless it `is_endless`."""
        top = max(
            self.load.samples.model.in_view(0) if self.load.samples else np.inf, *map(len, own)
        )

        def within(expansion: "LoadExpansion") -> list[Monomial]:
            return [term for term in expansion.load.terms(own) if term and term[-1] <= top]

        more = reached(within(self.offset), [()], self.load.law) if self.offset else []
        return list(dict.fromkeys([*reached(within(self), own, self.load.law), *more]))

    def applied(
        self, local: Floats, own: Sequence[Index], rows: Sequence[Index], keep: bool = True
    ) -> Floats:
        """E[L_y(u) P_k] for the k in `rows`, without the offset."""
        terms = self.load.terms(rows, keep=keep)
        values = total(self.load.space.grid.comm, [local @ vector for vector in terms.values()])
        return Coupling(rows, own, self.load.law, list(terms)).apply(values)

    def whole(
        self, local: Floats, own: Sequence[Index], rows: Sequence[Index], keep: bool = True
    ) -> Floats:
        """The same with the offset."""
        sums = np.zeros(len(rows))
        for i, vector in self.offset.rows(rows, keep=keep) if self.offset else ():
            sums[i] += vector.sum()
        return self.applied(local, own, rows, keep) + total(self.load.space.grid.comm, sums)

    def beyond(
        self, local: Floats, own: Sequence[Index], rows: Sequence[Index], keep: bool = True
    ) -> Floats:
        """`whole`, but zero for the rows within `reach`."""
        if not self.load.is_endless:
            return np.zeros(len(rows))
        within = set(self.reach(own))
        return self.whole(local, own, rows, keep) * [k not in within for k in rows]

"""The chaos coefficients of a load, and of a load applied to a solution.

A *load* L_y(v) is a source or a goal. A goal may also have an *offset*, a part that does not depend
on v. P_k is the orthonormal polynomial of a multi-index k. The methods share these arguments:

- `rows`: the indices k whose coefficients are wanted.
- `local`, `indices`: a solution u = sum_nu u_nu P_nu, as the array (indices, local unknowns) of its
  u_nu and the list of its nu.
- `fine`: whether v runs over the detail space, and not over the space X.
- `keep`: whether the load keeps the vectors that it assembles. Rows in very many modes should not.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..arrays import Floats
from ..parallel import total
from ..stochastic.coupling import Coupling, chaos_rows, reached
from ..stochastic.indices import Index
from ..stochastic.monomials import Monomial, last
from .loads import LevelLoad


class LoadExpansion:
    """The chaos coefficients of a load that is a polynomial in y. All is collective."""

    def __init__(self, load: LevelLoad) -> None:
        self.load = load
        #: The Dirichlet values of the load's solution, by monomial.
        self.boundary = load.boundary
        #: The expansion of the load's offset, as a functional to apply to v = 1.
        self.offset = None if load.offset is None else type(self)(load.offset)
        self._comm = load.space.grid.comm

    # --- The load itself --------------------------------------------------------------------------

    def rows(
        self, rows: Sequence[Index], fine: bool = False, keep: bool = True
    ) -> Iterator[tuple[int, Floats]]:
        """This rank's contribution to the vectors E[L_y P_k], for the k in `rows`.

        Yields:
            A position in `rows`, and a vector. The vectors of a position that comes more than once
            add up, and a position that never comes is zero.
        """
        yield from chaos_rows(self.terms_for(rows, fine, keep), rows, self.load.law)

    def add_to(self, out: Floats, rows: Sequence[Index], fine: bool = False) -> Floats:
        """Add the vectors E[L_y P_k] to `out`, (rows, local unknowns), and return that array."""
        for position, vector in self.rows(rows, fine):
            out[position] += vector
        return out

    def terms_for(
        self, rows: Sequence[Index], fine: bool = False, keep: bool = True
    ) -> dict[Monomial, Floats]:
        """The load's vectors by monomial, as far as these rows need them."""
        last_parameters = [len(index) for index in rows]
        highest = max(last_parameters, default=0)
        if keep:
            return self.load.terms(highest, on_detail=fine)
        lowest = min(last_parameters, default=0)
        return self.load.unkept_terms(lowest, highest, on_detail=fine)

    # --- The load applied to a solution -----------------------------------------------------------

    def mean_of(self, local: Floats, indices: Sequence[Index]) -> float:
        """E[L_y(u)] = sum_nu E[L_y P_nu](u_nu), without the offset."""
        contribution = sum(vector @ local[position] for position, vector in self.rows(indices))
        return self._comm.allreduce(float(contribution))

    def reach(self, indices: Sequence[Index]) -> list[Index]:
        """The indices of the polynomial L_y(u) with its offset, beginning with u's `indices`.

        Of a series, only the modes up to u's last parameter count. So a load that
        `has_infinitely_many_terms` has further indices, which are left to `beyond`.
        """
        highest: float = math.inf
        if self.load.samples is not None:
            highest = max(self.load.samples.model.in_view(0), *map(len, indices))

        def varying_terms(expansion: LoadExpansion) -> list[Monomial]:
            return [term for term in expansion.terms_for(indices) if 0 < last(term) <= highest]

        law = self.load.law
        of_offset = [] if self.offset is None else reached(varying_terms(self.offset), [()], law)
        of_linear_part = reached(varying_terms(self), indices, law)
        return list(dict.fromkeys([*of_linear_part, *of_offset]))

    def applied(
        self, local: Floats, indices: Sequence[Index], rows: Sequence[Index], keep: bool = True
    ) -> Floats:
        """E[L_y(u) P_k] = sum_t sum_nu E[t P_nu P_k] L_t(u_nu), (rows,), without the offset."""
        terms = self.terms_for(rows, keep=keep)
        by_term_and_index = total(self._comm, [local @ vector for vector in terms.values()])
        return Coupling(rows, indices, self.load.law, list(terms)).apply(by_term_and_index)

    def whole(
        self, local: Floats, indices: Sequence[Index], rows: Sequence[Index], keep: bool = True
    ) -> Floats:
        """E[(L_y(u) + offset) P_k], (rows,)."""
        of_offset = np.zeros(len(rows))
        if self.offset is not None:
            for position, vector in self.offset.rows(rows, keep=keep):
                of_offset[position] += vector.sum()  # the basis functions add up to v = 1
        return self.applied(local, indices, rows, keep) + total(self._comm, of_offset)

    def beyond(
        self, local: Floats, indices: Sequence[Index], rows: Sequence[Index], keep: bool = True
    ) -> Floats:
        """E[(L_y(u) + offset) P_k], (rows,), but zero for the k that `reach` lists."""
        if not self.load.has_infinitely_many_terms:
            return np.zeros(len(rows))
        within_reach = set(self.reach(indices))
        is_beyond = [index not in within_reach for index in rows]
        return np.where(is_beyond, self.whole(local, indices, rows, keep), 0.0)

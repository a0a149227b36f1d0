"""The stochastic matrices G_t = E[t(y) P_nu P_mu] of monomials t."""

import copy
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np
from scipy import sparse

from ..arrays import Floats
from .distributions import Distribution
from .indices import Index, factors, shifted
from .monomials import Monomial, last

Laws = Callable[[int], Distribution]


def times(term: Monomial, index: Index, law: Laws) -> Iterator[tuple[Index, float]]:
    """The indices and coefficients of the monomial times P_index."""
    degrees = [index[m - 1] if m <= len(index) else 0 for m in term]
    options = [law(m).coupled(n).items() for m, n in zip(term, degrees, strict=True)]
    for chosen in itertools.product(*options):
        result = index
        for m, n, (k, _) in zip(term, degrees, chosen, strict=True):
            result = shifted(result, m, k - n)
        yield result, math.prod(value for _, value in chosen)


def reached(terms: Iterable[Monomial], indices: Sequence[Index], law: Laws) -> list[Index]:
    """The `indices`, and then all others that their products with the monomials have."""
    more = (k for term in terms for nu in indices for k, _ in times(term, nu, law))
    return list(dict.fromkeys([*indices, *more]))


def chaos_rows(
    polynomial: Mapping[Monomial, Floats], rows: Sequence[Index], law: Laws
) -> Iterator[tuple[int, Floats]]:
    """The positions i and the values of those E[polynomial P_rows[i]] that need not be zero."""
    longest = max(map(last, polynomial), default=0)
    for i, index in enumerate(rows):
        # Only the monomial with the very parameters of an index has a share in it.
        used = factors(index) if len(index) <= longest else ((0, 0),)
        if (term := tuple(m for m, _ in used)) in polynomial and (
            factor := math.prod(law(m).coupled(0).get(n, 0.0) for m, n in used)
        ):
            yield i, factor * polynomial[term]


class Coupling:
    """The G_t of these `terms`, for nu in `rows` and mu in `columns`.

    Centred parameters keep G_t zero if t has a parameter that neither set uses, whatever its law.
    """

    def __init__(
        self, rows: Sequence[Index], columns: Sequence[Index], law: Laws, terms: Sequence[Monomial]
    ) -> None:
        self.shape, self.terms = (len(rows), len(columns)), list(terms)
        single = {term[0]: t for t, term in enumerate(terms) if len(term) == 1}
        row_of, column_of = ({k: i for i, k in enumerate(each)}.get for each in (rows, columns))
        # There may be very many single parameters, so these are found from the higher index.
        nonzeros: list[tuple] = [
            (i, single[m], column_of(shifted(nu, m, k - n)), value)
            for i, nu in enumerate(rows)
            for m, n in factors(nu)
            if m in single
            for k, value in law(m).coupled(n).items()
            if k <= n
        ]
        others = [(t, term) for t, term in enumerate(terms) if len(term) != 1]
        for j, mu in enumerate(columns):
            for m, n in factors(mu):
                lower = law(m).coupled(n).items() if m in single else ()
                nonzeros += [
                    (row_of(shifted(mu, m, k - n)), single[m], j, v) for k, v in lower if k < n
                ]
            for t, term in others:
                nonzeros += [(row_of(k), t, j, value) for k, value in times(term, mu, law)]
        table = np.array([e for e in nonzeros if None not in e], dtype=np.float64).reshape(-1, 4).T
        table = table[:, np.lexsort((table[1], table[0]))]
        #: The row, the position in `terms`, the column and the value of each nonzero, by row.
        self.entries: tuple[Floats, ...] = (*table[:3].astype(np.int64), table[3].copy())

    def only(self, kept: Sequence[int]) -> "Coupling":
        """That of the terms at these rising positions."""
        result, own = copy.copy(self), np.isin(self.entries[1], kept)
        rows, positions, columns, values = (array[own] for array in self.entries)
        result.terms = [self.terms[t] for t in kept]
        result.entries = (rows, np.searchsorted(kept, positions), columns, values)
        return result

    def apply(self, values: Floats) -> Floats:
        """The sum over the terms of G_t values[t], for an array (terms, columns)."""
        rows, positions, columns, factors = self.entries
        return np.bincount(rows, factors * values[positions, columns], self.shape[0]).astype(float)

    def matrix(self, term: Monomial) -> sparse.csr_array:
        """G_t."""
        rows, positions, columns, values = self.entries
        own = positions == self.terms.index(term)
        return sparse.csr_array((values[own], (rows[own], columns[own])), self.shape)

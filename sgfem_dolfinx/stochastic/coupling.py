"""The stochastic matrices G_t = E[t(y) P_nu P_mu] of monomials t."""

import copy
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints
from .distributions import Distribution
from .index_table import IndexTable, step_keys
from .indices import Index, factors, shifted, table_of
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
    for i in [i for i, index in enumerate(rows) if len(index) <= longest]:
        # Only the monomial with the very parameters of an index has a share in it.
        used = factors(rows[i])
        if (term := tuple(m for m, _ in used)) in polynomial and (
            factor := math.prod(law(m).coupled(0).get(n, 0.0) for m, n in used)
        ):
            yield i, factor * polynomial[term]


def _products(parameters: Ints, degrees: Ints, law: Laws) -> tuple[Ints, Ints, Floats]:
    """The terms of each (y_m - E y_m) P_n: its position, the change of degree, the coefficient."""
    span = degrees.max(initial=0) + 1
    distinct, which = np.unique(parameters * span + degrees, return_inverse=True)
    options = [
        law(m).coupled(n) for m, n in (divmod(code, int(span)) for code in distinct.tolist())
    ]
    counts = np.array([len(own) for own in options], dtype=np.int64)
    ends = np.cumsum(counts[which])
    positions = np.repeat(np.arange(len(which)), counts[which])
    picks = np.arange(len(positions)) + (np.cumsum(counts)[which] - ends)[positions]
    reached = np.array([k for own in options for k in own], dtype=np.int64)
    values = np.array([value for own in options for value in own.values()])
    return positions, reached[picks] - degrees[positions], values[picks]


def _lowered(
    table: IndexTable, single: Mapping[int, int], law: Laws, least: int
) -> tuple[Ints, Ints, Ints, Floats]:
    """The terms of each index times its own `single` parameters, `least` degrees lower or more:
    the index's position, that of the parameter, the term's key and its coefficient."""
    positions = np.full(max([table.parameters.max(initial=0), *single]) + 1, -1)
    positions[list(single)] = list(single.values())
    used = np.flatnonzero(positions[table.parameters] >= 0)
    picks, steps, values = _products(table.parameters[used], table.degrees[used], law)
    kept = steps <= -least
    rows, parameters = table.rows[used[picks[kept]]], table.parameters[used[picks[kept]]]
    keys = table.keys[rows] + step_keys(parameters, steps[kept])
    return rows, positions[parameters], keys, values[kept]


def _raised(table: IndexTable, term: Monomial, law: Laws) -> tuple[Ints, Ints, Floats]:
    """The terms of each index times a monomial: its position, their keys and their coefficients."""
    rows, keys, values = np.arange(len(table.keys)), table.keys, np.ones(len(table.keys))
    for m in term:
        degrees = table.in_parameters([m])[rows, 0]
        picks, steps, more = _products(np.full(len(rows), m), degrees, law)
        keys = keys[picks] + step_keys(np.array(m), steps)
        rows, values = rows[picks], values[picks] * more
    return rows, keys, values


class Coupling:
    """The G_t of these `terms`, for nu in `rows` and mu in `columns`.

    Centred parameters keep G_t zero if t has a parameter that neither set uses, whatever its law.
    """

    def __init__(
        self, rows: Sequence[Index], columns: Sequence[Index], law: Laws, terms: Sequence[Monomial]
    ) -> None:
        self.shape, self.terms = (len(rows), len(columns)), list(terms)
        single = {term[0]: t for t, term in enumerate(terms) if len(term) == 1}
        by_row, by_column = table_of(rows), table_of(columns)
        # There may be very many single parameters, so these are found from the higher index.
        i, t, keys, values = _lowered(by_row, single, law, 0)
        parts = [(i, t, by_column.find(keys), values)]
        j, t, keys, values = _lowered(by_column, single, law, 1)
        parts.append((by_row.find(keys), t, j, values))
        for position, term in enumerate(terms):
            if len(term) != 1:
                j, keys, values = _raised(by_column, term, law)
                parts.append((by_row.find(keys), np.full(len(j), position), j, values))
        i, t, j, values = map(np.concatenate, zip(*parts, strict=True))
        found = np.flatnonzero((i >= 0) & (j >= 0))
        found = found[np.lexsort((t[found], i[found]))]
        #: The row, the position in `terms`, the column and the value of each nonzero, by row.
        self.entries: tuple[Floats, ...] = (i[found], t[found], j[found], values[found])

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

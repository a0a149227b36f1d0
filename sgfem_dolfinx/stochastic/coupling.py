"""The stochastic matrices G_t = E[t(y) P_nu P_mu] of terms t.

A *term* is a monomial: a product of distinct centred parameters y_m - E y_m, given by their
numbers m. Multiplying P_nu by a term gives a short sum of other polynomials, whose coefficients are
a column of G_t. Indices are looked up by the keys of `IndexTable`.
"""

import copy
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints, Mask
from .distributions import Distribution
from .index_table import IndexTable, step_keys
from .indices import Index, factors, shifted, table_of
from .monomials import Monomial, last

#: Gives the distribution of y_m, for m = 1, 2, ...
Laws = Callable[[int], Distribution]


class Entries(NamedTuple):
    """The nonzeros of several G_t, as four arrays of one length."""

    rows: Ints
    #: The position of t among the terms.
    term_positions: Ints
    columns: Ints
    values: Floats

    def selected(self, which: Ints | Mask) -> "Entries":
        """The entries at these positions, or under this mask."""
        return Entries(*(array[which] for array in self))


class _Summands(NamedTuple):
    """The summands c P_mu of many products of a term and a P_nu, as four arrays of one length."""

    #: The position of nu in its table.
    sources: Ints
    #: The position of the term.
    term_positions: Ints
    #: The key of mu.
    keys: Ints
    #: The coefficient c.
    values: Floats


def times(term: Monomial, index: Index, law: Laws) -> Iterator[tuple[Index, float]]:
    """The indices and coefficients of the monomial times P_index."""
    degrees = [index[m - 1] if m <= len(index) else 0 for m in term]
    # For each parameter, the pairs (k, c) with (y_m - E y_m) P_n = the sum of c P_k.
    expansions = [law(m).coupled(n).items() for m, n in zip(term, degrees, strict=True)]
    for chosen in itertools.product(*expansions):
        result = index
        for m, n, (k, _) in zip(term, degrees, chosen, strict=True):
            result = shifted(result, m, k - n)
        yield result, math.prod(value for _, value in chosen)


def reached(terms: Iterable[Monomial], indices: Sequence[Index], law: Laws) -> list[Index]:
    """The `indices`, and then all others that their products with the monomials have."""
    ordered_set = dict.fromkeys(indices)
    for term in terms:
        for nu in indices:
            for mu, _ in times(term, nu, law):
                ordered_set[mu] = None
    return list(ordered_set)


def chaos_rows(
    polynomial: Mapping[Monomial, Floats], rows: Sequence[Index], law: Laws
) -> Iterator[tuple[int, Floats]]:
    """The positions i and the values of those E[polynomial P_rows[i]] that need not be zero."""
    last_parameter = max(map(last, polynomial), default=0)
    for i, index in enumerate(rows):
        if len(index) > last_parameter:
            continue
        # All terms are orthogonal to P_index, but the one with the very parameters of the index.
        index_factors = factors(index)
        term = tuple(m for m, _ in index_factors)
        if term not in polynomial:
            continue
        factor = math.prod(law(m).coupled(0).get(n, 0.0) for m, n in index_factors)
        if factor != 0:
            yield i, factor * polynomial[term]


def _times_parameters(parameters: Ints, degrees: Ints, law: Laws) -> tuple[Ints, Ints, Floats]:
    """Expand (y_m - E y_m) P_n = the sum of c P_k, for each pair of m and n in the two arrays.

    Returns three arrays over all summands: the position of the pair, k - n, and c.
    """
    # Only the few distinct pairs are expanded in Python.
    span = int(degrees.max(initial=0)) + 1
    distinct_codes, expansion_of_pair = np.unique(parameters * span + degrees, return_inverse=True)
    expansions = [law(code // span).coupled(code % span) for code in distinct_codes.tolist()]
    lengths = np.array([len(expansion) for expansion in expansions], dtype=np.int64)
    listed_degrees = np.array([k for expansion in expansions for k in expansion], dtype=np.int64)
    listed_values = np.array([c for expansion in expansions for c in expansion.values()])
    starts_in_list = np.cumsum(lengths) - lengths

    # Each pair gets a copy of its expansion.
    counts = lengths[expansion_of_pair]
    pairs = np.repeat(np.arange(len(counts)), counts)
    starts_in_result = np.cumsum(counts) - counts
    offsets = starts_in_list[expansion_of_pair] - starts_in_result
    places = np.arange(len(pairs)) + offsets[pairs]
    return pairs, listed_degrees[places] - degrees[pairs], listed_values[places]


def _lowered_by_linear_terms(
    table: IndexTable, linear_terms: Mapping[int, int], law: Laws, least_drop: int
) -> _Summands:
    """The summands of (y_m - E y_m) P_nu whose degree lies `least_drop` or more below nu's.

    nu runs over the `table`, and m over those parameters of nu that are among the `linear_terms`,
    which give the position of the term y_m - E y_m by m.
    """
    last_parameter = max([table.parameters.max(initial=0), *linear_terms])
    term_of_parameter = np.full(last_parameter + 1, -1)
    term_of_parameter[list(linear_terms)] = list(linear_terms.values())
    entries = np.flatnonzero(term_of_parameter[table.parameters] >= 0)
    pairs, steps, values = _times_parameters(table.parameters[entries], table.degrees[entries], law)
    is_kept = steps <= -least_drop
    kept_entries = entries[pairs[is_kept]]
    sources = table.rows[kept_entries]
    parameters = table.parameters[kept_entries]
    return _Summands(
        sources=sources,
        term_positions=term_of_parameter[parameters],
        keys=table.keys[sources] + step_keys(parameters, steps[is_kept]),
        values=values[is_kept],
    )


def _times_term(table: IndexTable, term: Monomial, position: int, law: Laws) -> _Summands:
    """All summands of the `term`, which has this `position`, times each P_nu of the `table`."""
    keys = table.keys
    sources = np.arange(len(keys))
    values = np.ones(len(keys))
    for m in term:
        degrees = table.in_parameters([m]).ravel()[sources]
        parents, steps, coefficients = _times_parameters(np.full(len(sources), m), degrees, law)
        keys = keys[parents] + step_keys(np.array(m), steps)
        sources = sources[parents]
        values = values[parents] * coefficients
    term_positions = np.full(len(sources), position)
    return _Summands(sources=sources, term_positions=term_positions, keys=keys, values=values)


def _nonzeros(
    row_table: IndexTable, column_table: IndexTable, terms: Sequence[Monomial], law: Laws
) -> Entries:
    """The entries of the G_t of all `terms`, sorted by row and then by term."""
    # There may be very many linear terms, and an index uses few of their parameters. So each entry
    # is found from the index with the higher degree, which does use the parameter; or from the
    # row's, if the degrees are equal.
    linear_terms = {term[0]: position for position, term in enumerate(terms) if len(term) == 1}
    from_rows = _lowered_by_linear_terms(row_table, linear_terms, law, least_drop=0)
    from_columns = [_lowered_by_linear_terms(column_table, linear_terms, law, least_drop=1)]
    for position, term in enumerate(terms):
        if len(term) != 1:
            from_columns.append(_times_term(column_table, term, position, law))

    rows = [from_rows.sources]
    columns = [column_table.find(from_rows.keys)]
    for summands in from_columns:
        rows.append(row_table.find(summands.keys))
        columns.append(summands.sources)
    all_summands = [from_rows, *from_columns]
    entries = Entries(
        rows=np.concatenate(rows),
        term_positions=np.concatenate([summands.term_positions for summands in all_summands]),
        columns=np.concatenate(columns),
        values=np.concatenate([summands.values for summands in all_summands]),
    )
    entries = entries.selected((entries.rows >= 0) & (entries.columns >= 0))  # both in their sets
    return entries.selected(np.lexsort((entries.term_positions, entries.rows)))


class Coupling:
    """The G_t of these `terms`, for nu in `rows` and mu in `columns`.

    Centred parameters keep G_t zero if t has a parameter that neither set uses, whatever its law.
    """

    def __init__(
        self, rows: Sequence[Index], columns: Sequence[Index], law: Laws, terms: Sequence[Monomial]
    ) -> None:
        self.shape = (len(rows), len(columns))
        self.terms = list(terms)
        #: The nonzeros of all G_t, sorted by row and then by term.
        self.entries = _nonzeros(table_of(rows), table_of(columns), terms, law)

    def only(self, kept: Sequence[int]) -> "Coupling":
        """The coupling of only the terms at these rising positions."""
        entries = self.entries.selected(np.isin(self.entries.term_positions, kept))
        new_positions = np.searchsorted(kept, entries.term_positions)
        restricted = copy.copy(self)
        restricted.terms = [self.terms[position] for position in kept]
        restricted.entries = entries._replace(term_positions=new_positions)
        return restricted

    def apply(self, values: Floats) -> Floats:
        """The sum over the terms of G_t values[t], (rows,), for an array (terms, columns)."""
        entries = self.entries
        products = entries.values * values[entries.term_positions, entries.columns]
        return np.bincount(entries.rows, weights=products, minlength=self.shape[0]).astype(float)

    def matrix(self, term: Monomial) -> sparse.csr_array:
        """The matrix G_t of one of the terms."""
        entries = self.entries.selected(self.entries.term_positions == self.terms.index(term))
        return sparse.csr_array((entries.values, (entries.rows, entries.columns)), self.shape)

"""Sums of products P_k P_n, expanded in the same orthonormal polynomials.

The corrected quantity multiplies the primal and the dual solution, so it is such a sum. Here k and
n are multi-indices.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .. import fitted
from ..arrays import Floats, Ints, Mask
from .distributions import Distribution
from .gauss_rules import gauss_rule
from .indices import Index, factors, table_of
from .recurrences import single_polynomial, times

#: The *code* of an index is one integer with this many bits for each degree, y_1's the lowest.
#: Adding two codes adds the degrees.
_BITS = 16
_TIE = 1e-6  # squares that differ by less than this fraction are equal but for rounding


class _CodedIndex(NamedTuple):
    code: int
    #: The degree of each parameter m that the index uses.
    degrees: dict[int, int]


def significant(values: Floats, budget: float) -> Mask:
    """All but the smallest values, whose squares sum to at most `budget`^2. Ties stay together."""
    squares = np.square(values)
    candidates = np.sort(squares[squares <= budget**2], axis=None)
    num_dropped = np.searchsorted(np.cumsum(candidates), budget**2, side="right")
    if num_dropped == len(candidates):
        return squares > budget**2
    smallest_kept = candidates[num_dropped]
    return squares > smallest_kept * (1 - _TIE)


def product_norms(
    rows: Sequence[Index],
    columns: Sequence[Index],
    pairs: Sequence[Ints] | Ints,
    law: Callable[[int], Distribution],
) -> Floats:
    """About the L^2 norms of P_rows[i] P_columns[j], for the `pairs` of arrays i and j.

    A norm is a product over the parameters y_m, whose distributions are `law(m)`. The factors are
    near 1 for uniform laws, which are skipped, but grow without bound in a thin tail.
    """
    i, j = pairs
    row_table = table_of(rows)
    column_table = table_of(columns)
    norms = np.ones(len(i))
    highest_degrees = itertools.zip_longest(row_table.highest, column_table.highest, fillvalue=0)
    for m, (row_degree, column_degree) in enumerate(highest_degrees):
        degree = int(max(row_degree, column_degree))
        if degree == 0:
            continue
        count = 2 ** max(degree.bit_length(), 2)  # a power of two, so that few tables are cached
        by_degrees = _norms_by_degrees(law(m), count)
        if by_degrees[row_degree, column_degree] > fitted.LARGE_PRODUCT_NORM:
            row_degrees = row_table.in_parameters([m]).ravel()
            column_degrees = column_table.in_parameters([m]).ravel()
            norms *= by_degrees[row_degrees[i], column_degrees[j]]
    return norms


@functools.lru_cache(maxsize=512)
def _norms_by_degrees(law: Distribution, count: int) -> Floats:
    """sqrt(E[P_a^2 P_b^2]) of one parameter, for all degrees a and b below `count`; at least 1."""
    nodes, weights = gauss_rule(law, 2 * count)
    with np.errstate(all="ignore"):
        squares = law.polynomials(nodes, min(count, len(nodes)) - 1) ** 2 * np.sqrt(weights)
        squares = np.nan_to_num(squares, nan=0, posinf=0)
        # A discrete law has only as many polynomials as values.
        moments = np.pad(squares @ squares.T, (0, count - len(squares)))
        return np.sqrt(moments).clip(1, 1e30)


class Products:
    """A sum that grows by products c P_k P_n. `laws[m - 1]` is the distribution of y_m."""

    def __init__(self, laws: Sequence[Distribution]) -> None:
        self._laws = laws
        # The coefficients of the sum, by the codes of their indices.
        self._sum = defaultdict[int, float](float)
        # By a law and a degree a, the coefficients of P_a P_0, P_a P_1, ... as far as needed.
        self._tables: dict[tuple[Distribution, int], list[Floats]] = {}
        self._expanded = functools.cache(self._expand)

    def add(self, rows: Sequence[Index], columns: Sequence[Index], terms: sparse.coo_array) -> None:
        """Add terms[i, j] P_rows[i] P_columns[j] for all entries."""
        coded_rows = {i: _coded(rows[i]) for i in np.unique(terms.row).tolist()}
        coded_columns = [_coded(nu) for nu in columns]
        entries = zip(terms.row.tolist(), terms.col.tolist(), terms.data.tolist(), strict=True)
        for i, j, value in entries:
            row_code, k = coded_rows[i]
            column_code, n = coded_columns[j]
            # The product is P_(k + n), but each parameter that both use brings lower degrees too.
            summands = [(row_code + column_code, value)]
            for m in k.keys() & n.keys():
                expansion = self._expanded(m, max(k[m], n[m]), min(k[m], n[m]))
                summands = [
                    (code - lowering, coefficient * factor)
                    for code, coefficient in summands
                    for lowering, factor in expansion
                ]
            for code, coefficient in summands:
                self._sum[code] += coefficient

    def _expand(self, m: int, a: int, b: int) -> list[tuple[int, float]]:
        """P_a P_b = the sum of c_j P_j over j = a - b, ..., a + b, in y_m and for a >= b.

        Returns, for each c_j that is not zero, how far the code of degree j lies below that of
        degree a + b, and c_j.
        """
        law = self._laws[m - 1]
        if (law, a) not in self._tables:
            self._tables[law, a] = [single_polynomial(a, len(law.alpha))]
        table = self._tables[law, a]
        for n in range(len(table) - 1, b):
            # beta[n] P_a P_(n+1) = (y - alpha[n]) P_a P_n - beta[n-1] P_a P_(n-1)
            following = times(table[n], law.alpha - law.alpha[n], law.beta)
            if n > 0:
                following -= law.beta[n - 1] * table[n - 1]
            if law.beta[n] == 0:  # a discrete law has no further polynomial
                table.append(np.zeros_like(following))
            else:
                table.append(following / law.beta[n])
        degrees = [j for j in np.flatnonzero(table[b]).tolist() if j >= a - b]
        return [(_code_of_degree(m, a + b - j), float(table[b][j])) for j in degrees]

    def terms(self, budget: float) -> dict[Index, float]:
        """The coefficients by index, but for the smallest ones, whose norm is at most `budget`."""
        is_kept = significant(np.array(list(self._sum.values())), budget)
        kept = itertools.compress(self._sum.items(), is_kept)
        return {_decoded(code): coefficient for code, coefficient in kept}


def _code_of_degree(m: int, degree: int) -> int:
    """The code of the index that has this degree in y_m, and no other."""
    return degree << (_BITS * (m - 1))


def _coded(index: Index) -> _CodedIndex:
    degrees = dict(factors(index))
    return _CodedIndex(sum(_code_of_degree(m, n) for m, n in degrees.items()), degrees)


def _decoded(code: int) -> Index:
    """The index with this code, whose bytes are read as 16-bit degrees."""
    length = math.ceil(code.bit_length() / _BITS)
    return tuple(np.frombuffer(code.to_bytes(2 * length, "little"), "<u2").tolist())

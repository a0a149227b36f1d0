"""Sums of products P_k P_n, expanded in the same orthonormal polynomials."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Floats, Mask
from .distributions import Distribution
from .gauss_rules import gauss_rule
from .indices import Index, factors, table_of
from .recurrences import times

#: The share of the error estimate that a group of dropped terms may have.
NEGLIGIBLE = 0.03
_BITS = 16  # of each degree, when an index is one integer: adding those multiplies polynomials


def significant(values: Floats, budget: float) -> Mask:
    """All but the smallest values, whose squares sum to at most `budget`^2. Ties stay together."""
    squares = np.square(values)
    small = np.sort(squares[squares <= budget**2], axis=None)
    dropped = np.searchsorted(np.cumsum(small), budget**2, side="right")
    return squares > (budget**2 if dropped == len(small) else small[dropped] * (1 - 1e-6))


def product_norms(
    rows: Sequence[Index], columns: Sequence[Index], pairs: Any, law: Callable[[int], Distribution]
) -> Floats:
    """About the norms of P_rows[i] P_columns[j], for the `pairs` of arrays i and j.

    They are near 1 for uniform laws, which are skipped, but grow without bound in a thin tail.
    """
    tables, result = (table_of(rows), table_of(columns)), np.ones(len(pairs[0]))
    for m, highest in enumerate(itertools.zip_longest(*(t.highest for t in tables), fillvalue=0)):
        if not any(highest):
            continue
        norms = _norms(law(m), 2 ** max(int(max(highest)).bit_length(), 2))
        if norms[highest] > 2:
            left, right = (own.in_parameters([m])[:, 0] for own in tables)
            result *= norms[left[pairs[0]], right[pairs[1]]]
    return result


@functools.lru_cache(maxsize=512)
def _norms(law: Distribution, count: int) -> Floats:
    nodes, weights = gauss_rule(law, 2 * count)
    with np.errstate(all="ignore"):
        values = law.polynomials(nodes, min(count, len(nodes)) - 1) ** 2 * np.sqrt(weights)
        values = np.nan_to_num(values, nan=0, posinf=0)
        return np.sqrt(np.pad(values @ values.T, (0, count - len(values)))).clip(1, 1e30)


class Products:
    """A sum that grows by terms c P_k P_n. `laws[m - 1]` is that of y_m."""

    def __init__(self, laws: Sequence[Distribution]) -> None:
        self._laws, self._sum = laws, defaultdict[int, float](float)
        self._tables: dict[tuple[Distribution, int], list[Floats]] = {}
        self._expanded = functools.cache(self._expand)

    def add(self, rows: Sequence[Index], columns: Sequence[Index], terms: sparse.coo_array) -> None:
        """Add terms[i, j] P_rows[i] P_columns[j] for all entries."""
        left = {i: _coded(rows[i]) for i in np.unique(terms.row).tolist()}
        right = [_coded(nu) for nu in columns]
        entries = (terms.row.tolist(), terms.col.tolist(), terms.data.tolist())
        for i, j, value in zip(*entries, strict=True):
            (first, k), (second, n) = left[i], right[j]
            parts = [(first + second, value)]
            for m in k.keys() & n.keys():
                options = self._expanded(m, max(k[m], n[m]), min(k[m], n[m]))
                parts = [(code - less, c * share) for code, c in parts for less, share in options]
            for code, c in parts:
                self._sum[code] += c

    def _expand(self, m: int, a: int, b: int) -> list[tuple[int, float]]:
        """P_a P_b of y_m: for each term, its code's distance from degree a + b, and its factor."""
        law = self._laws[m - 1]
        table = self._tables.setdefault((law, a), [np.eye(1, len(law.alpha), a)[0]])
        for n in range(len(table) - 1, b):  # the recurrence, with y acting on the coefficients
            following = times(table[n], law.alpha - law.alpha[n], law.beta)
            following -= n and law.beta[n - 1] * table[n - 1]
            table.append(following / (law.beta[n] or np.inf))
        degrees = [j for j in np.flatnonzero(table[b]).tolist() if j >= a - b]
        return [((a + b - j) << (_BITS * (m - 1)), float(table[b][j])) for j in degrees]

    def terms(self, budget: float) -> dict[Index, float]:
        """The coefficients, but for the smallest ones, whose norm is at most `budget`."""
        kept = significant(np.array(list(self._sum.values())), budget)
        return {_decoded(code): c for code, c in itertools.compress(self._sum.items(), kept)}


def _coded(index: Index) -> tuple[int, dict[int, int]]:
    used = dict(factors(index))
    return sum(n << (_BITS * (m - 1)) for m, n in used.items()), used


def _decoded(code: int) -> Index:
    length = -(-code.bit_length() // _BITS)
    return tuple(np.frombuffer(code.to_bytes(2 * length, "little"), "<u2").tolist())

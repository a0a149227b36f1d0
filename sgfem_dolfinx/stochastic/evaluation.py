"""The values of a chaos expansion at many points, by Horner's rule on a tree of its indices."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints
from .distributions import Distribution
from .indices import Factors, Index, factors

_AT_ONCE = 100_000  # numbers in the work array, so that it stays in the processor's cache


class HornerTree:
    """Each index is a shorter one, its *head*, times one factor P_n(y_m).

    A sparse product sums the last factors of all terms with one head. The heads then multiply
    these sums by their own last factors and hand them on, the longest heads first.
    """

    def __init__(self, indices: Sequence[Index], laws: Sequence[Distribution]) -> None:
        terms = [factors(nu) for nu in indices]
        self._laws, self._degrees = laws, np.zeros(len(laws), dtype=int)
        for m, n in itertools.chain.from_iterable(terms):
            self._degrees[m - 1] = max(self._degrees[m - 1], n)
        starts = np.cumsum([0, *self._degrees])  # row 0 of the table is the constant 1
        heads = sorted({()} | {term[:k] for term in terms for k in range(len(term))}, key=len)
        number = {head: i for i, head in enumerate(heads)}

        def split(products: Sequence[Factors]) -> Ints:
            last = [starts[p[-1][0] - 1] + p[-1][1] if p else 0 for p in products]
            return np.array([[number[p[:-1]] for p in products], last])

        self._places, self._shape = tuple(split(terms)), (len(heads), starts[-1] + 1)
        self._rounds = []
        for length in range(len(heads[-1]), 0, -1):
            own = [head for head in heads if len(head) == length]
            (parents, last), first = split(own), number[own[0]]
            entries = (np.ones(len(own)), (parents, np.arange(len(own))))
            self._rounds.append((first, last, sparse.csr_array(entries, (first, len(own)))))

    def __call__(self, coefficients: Floats, y: Floats) -> Floats:
        """The sum at `y` of shape (parameters, points)."""
        weights = sparse.csr_array((coefficients, self._places), self._shape)
        used = zip(self._laws, y, self._degrees, strict=False)
        rows = [law.polynomials(values, n)[1:] for law, values, n in used if n]
        table, result = np.vstack([np.ones(y.shape[1]), *rows]), np.empty(y.shape[1])
        step = max(_AT_ONCE // sum(self._shape), 64)
        for start in range(0, len(result), step):
            part = np.ascontiguousarray(table[:, start : start + step])
            sums = weights @ part
            for first, last, gather in self._rounds:
                sums[:first] += gather @ (sums[first : first + len(last)] * part[last])
            result[start : start + step] = sums[0]
        return result

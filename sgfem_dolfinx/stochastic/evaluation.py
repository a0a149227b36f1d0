"""The values of a chaos expansion at many points, by Horner's rule on a tree of its indices."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints
from .distributions import Distribution
from .indices import Factors, Index, factors

_AT_ONCE = 100_000  # numbers in the work array, so that it stays in the processor's cache


def basis_values(
    indices: Sequence[Index], distributions: Sequence[Distribution], y: Floats
) -> Iterator[Floats]:
    """P_nu(y), (samples,), for each index in turn; `y` has shape (samples, parameters)."""
    num_active = max(map(len, indices))
    tables = []  # for each parameter, its polynomials as (degrees, samples)
    for position, law in enumerate(distributions[:num_active]):
        highest_degree = max(nu[position] for nu in indices if len(nu) > position)
        tables.append(law.polynomials(y[:, position], highest_degree))
    for nu in indices:
        values = np.ones(len(y))
        for table, n in zip(tables, nu, strict=False):
            if n:
                values *= table[n]
        yield values


class _Generation(NamedTuple):
    """All heads with the same number of factors. They are numbered consecutively."""

    #: The number of the first of these heads. All shorter heads come before it.
    start: int
    #: For each of these heads, the row of its last factor in the table of polynomials.
    factor_rows: Ints
    #: (shorter heads, these heads), with a 1 where dropping the last factor gives the shorter one.
    to_parents: sparse.csr_array


class HornerTree:
    """Evaluates the sum of c_nu P_nu(y) over fixed indices nu, for any coefficients c.

    Each P_nu is a product of factors P_n(y_m). Its *head* is that product without the last factor.
    One sparse product sums c_nu times the last factor over all indices with the same head. Each
    head then multiplies its sum by its own last factor, and adds it to the sum of its own head,
    the longest heads first. The empty head ends with the whole sum.

    The factors are the rows of one table: the constant 1, then P_1, P_2, ... of y_1, of y_2, ...

    Args:
        indices: The nu.
        laws: The distribution of y_1, y_2, ...
    """

    def __init__(self, indices: Sequence[Index], laws: Sequence[Distribution]) -> None:
        products = [factors(nu) for nu in indices]
        self._laws = laws
        self._highest_degrees = np.zeros(len(laws), dtype=int)
        distinct_heads: set[Factors] = {()}
        for product in products:
            for m, n in product:
                self._highest_degrees[m - 1] = max(self._highest_degrees[m - 1], n)
            distinct_heads.update(product[:length] for length in range(len(product)))
        heads = sorted(distinct_heads, key=len)
        head_numbers = {head: number for number, head in enumerate(heads)}
        rows_before = np.cumsum([0, *self._highest_degrees])

        def head_of(product: Factors) -> int:
            return head_numbers[product[:-1]]

        def last_factor_row(product: Factors) -> int:
            if not product:
                return 0
            m, n = product[-1]
            return rows_before[m - 1] + n

        self._num_heads = len(heads)
        self._num_factors = 1 + self._highest_degrees.sum()
        self._index_heads = np.array([head_of(product) for product in products])
        self._index_factor_rows = np.array([last_factor_row(product) for product in products])
        self._generations = []
        for length in range(max(map(len, heads)), 0, -1):
            members = [head for head in heads if len(head) == length]
            count = len(members)
            start = head_numbers[members[0]]
            parents = np.array([head_of(head) for head in members])
            factor_rows = np.array([last_factor_row(head) for head in members])
            to_parents = sparse.csr_array(
                (np.ones(count), (parents, np.arange(count))), shape=(start, count)
            )
            self._generations.append(_Generation(start, factor_rows, to_parents))

    def __call__(self, coefficients: Floats, y: Floats) -> Floats:
        """The sum, (points,), for `coefficients` (indices,) and `y` (parameters, points)."""
        weights = sparse.csr_array(
            (coefficients, (self._index_heads, self._index_factor_rows)),
            shape=(self._num_heads, self._num_factors),
        )
        table = self._table_of_polynomials(y)
        num_points = y.shape[1]
        values = np.empty(num_points)
        batch_size = max(_AT_ONCE // (self._num_heads + self._num_factors), 64)
        for first_point in range(0, num_points, batch_size):
            batch = slice(first_point, first_point + batch_size)
            polynomials = np.ascontiguousarray(table[:, batch])
            sums = weights @ polynomials  # (heads, points)
            for start, factor_rows, to_parents in self._generations:
                member_sums = sums[start : start + len(factor_rows)]
                sums[:start] += to_parents @ (member_sums * polynomials[factor_rows])
            values[batch] = sums[0]  # that of the empty head
        return values

    def _table_of_polynomials(self, y: Floats) -> Floats:
        """The value of each factor at each point, (factors, points)."""
        rows = [np.ones(y.shape[1])]
        for law, y_m, degree in zip(self._laws, y, self._highest_degrees, strict=False):
            if degree > 0:
                rows.append(law.polynomials(y_m, degree)[1:])
        return np.vstack(rows)

"""Sets of multi-indices in any number of parameters."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import overload

import numpy as np

from ..arrays import Ints
from ..errors import InputError, LimitError, integer
from .index_table import Index, IndexTable
from .recurrences import MAX_DEGREE

Factors = tuple[tuple[int, int], ...]

MAX_INDICES = 5_000  # a MatNest stores one pointer for every pair of indices
MAX_PARAMETERS = 1_000
MAX_NEIGHBOURS = 500_000


def trimmed(index: Sequence[int]) -> Index:
    """The index without its trailing zeros."""
    if not len(index) or index[-1]:
        return tuple(index)
    return tuple(index[: max(itertools.compress(itertools.count(1), index), default=0)])


def factors(index: Index) -> Factors:
    """The parameters that the index uses, counted from 1, each with its degree."""
    return tuple((m, index[m - 1]) for m in itertools.compress(itertools.count(1), index))


def from_factors(used: Iterable[Sequence[int]]) -> Index:
    """The inverse of `factors`."""
    index: Index = ()
    for m, n in used:
        index = shifted(index, m, n)
    return index


def shifted(index: Index, m: int, step: int) -> Index:
    """index + step * e_m, for a parameter m counted from 1."""
    if m > len(index):
        return index + (0,) * (m - len(index) - 1) + (step,)
    result = (*index[: m - 1], index[m - 1] + step, *index[m:])
    return result if result[-1] else trimmed(result)


class IndexList(tuple[Index, ...]):
    """Indices that the package has made, and that keep their table."""

    @cached_property
    def table(self) -> IndexTable:
        """See `IndexTable`."""
        return IndexTable(self)


def table_of(indices: Sequence[Index]) -> IndexTable:
    """Their table, which is made only once for a set or an `IndexList`."""
    own = indices._indices if isinstance(indices, IndexSet) else indices  # noqa: SLF001
    return own.table if isinstance(own, IndexList) else IndexTable(own)


class IndexSet(Sequence[Index]):
    """An ordered set of multi-indices: tuples without trailing zeros, `()` first.

    `IndexSet([(1,), (0, 2)])` spans 1, P_1(y_1) and P_2(y_2); the zero index is always there.
    """

    def __init__(self, indices: Iterable[Sequence[int]] = ()) -> None:
        self._positions: dict[Index, int] = {(): 0}
        try:
            for index in indices:
                self._positions.setdefault(_checked(index), len(self._positions))
                if len(self._positions) > MAX_INDICES:
                    raise LimitError(f"an index set may have at most {MAX_INDICES:,} indices")
        except TypeError as error:
            raise InputError("indices must be lists of degrees, such as [[1], [0, 2]]") from error
        self._indices = IndexList(self._positions)

    @staticmethod
    def total_degree(parameters: int, degree: int) -> "IndexSet":
        """All indices in the first `parameters` parameters whose sum is at most `degree`."""
        parameters = integer("parameters", parameters, 0, MAX_PARAMETERS)
        degree = integer("total_degree", degree, 0, MAX_DEGREE)
        if (size := math.comb(parameters + degree, degree)) > MAX_INDICES:
            raise LimitError(
                f"total degree {degree} in {parameters} parameters makes {size:.3g} indices; "
                f"the limit is {MAX_INDICES:,}"
            )
        return IndexSet(
            [used.count(m) for m in range(used[-1] + 1)]
            for order in range(1, degree + 1)
            for used in itertools.combinations_with_replacement(range(parameters), order)
        )

    @property
    def num_parameters(self) -> int:
        """The number of the last active parameter."""
        return max(map(len, self._indices))

    def __or__(self, more: Iterable[Sequence[int]]) -> "IndexSet":
        return IndexSet(itertools.chain(self, more))

    @overload
    def __getitem__(self, position: int) -> Index: ...
    @overload
    def __getitem__(self, position: slice) -> Sequence[Index]: ...
    def __getitem__(self, position: int | slice) -> Index | Sequence[Index]:
        return self._indices[position]

    def __contains__(self, index: object) -> bool:
        return isinstance(index, Sequence) and trimmed(index) in self._positions

    def __iter__(self) -> Iterator[Index]:
        return iter(self._indices)

    def __len__(self) -> int:
        return len(self._indices)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, IndexSet) and self._indices == other._indices

    def __hash__(self) -> int:
        return hash(self._indices)

    def __repr__(self) -> str:
        return f"IndexSet({list(self._indices)})"


def check_product(indices: int, parameters: int) -> None:
    """Refuse so many indices in so many parameters, if they would have too many neighbours."""
    if indices * parameters > MAX_NEIGHBOURS:
        raise LimitError(
            f"{indices:,} indices in {parameters:,} parameters pass the limit of "
            f"{MAX_NEIGHBOURS:,} on their product"
        )


def neighbours(indices: IndexSet, parameters: int | Sequence[Sequence[int]]) -> list[Index]:
    """The detail set: all nu +- e_m outside the set, for nu in it and m <= `parameters`.

    In place of their number, each index may have its own list of the m that it is raised in.
    """
    if isinstance(parameters, int):
        parameters = [range(1, parameters + 1)] * len(indices)
    if sum(map(len, parameters)) > MAX_NEIGHBOURS:
        check_product(len(indices), max(map(len, parameters)))
    found = {shifted(nu, m, 1) for nu, own in zip(indices, parameters, strict=True) for m in own}
    found.update(_missing_predecessors(indices, table := table_of(indices), table.keys))
    return sorted(found - set(indices), key=lambda nu: (sum(nu), len(nu), nu))


def with_predecessors(known: Sequence[Index], more: Iterable[Index]) -> IndexList:
    """`known`, which holds all nu - e_m of its members; `more`; and those that `more` needs."""
    result = dict.fromkeys(known)
    layer = [k for k in dict.fromkeys(more) if k not in result]
    keys = table_of(known).keys
    while layer:
        result.update(dict.fromkeys(layer))
        keys = np.append(keys, (table := IndexTable(layer)).keys)
        layer = _missing_predecessors(layer, table, keys)
    return IndexList(result)


def _missing_predecessors(indices: Sequence[Index], table: IndexTable, keys: Ints) -> list[Index]:
    lowered = table.lowered
    absent = np.flatnonzero(~np.isin(lowered, keys))
    firsts = np.sort(absent[np.unique(lowered[absent], return_index=True)[1]])
    pairs = zip(table.rows[firsts].tolist(), table.parameters[firsts].tolist(), strict=True)
    return [shifted(indices[i], m, -1) for i, m in pairs]


def _checked(index: Sequence[int]) -> Index:
    result = trimmed([integer("a degree in an index", n) if n else 0 for n in index])
    if len(result) > MAX_PARAMETERS or max(result, default=0) > MAX_DEGREE:
        raise LimitError(
            f"an index may have at most {MAX_PARAMETERS:,} parameters and degree {MAX_DEGREE}"
        )
    return result

"""Sets of multi-indices in any number of parameters.

An index nu is a tuple of degrees in y_1, y_2, ..., without trailing zeros. e_m is the index with
degree 1 in y_m alone, and the *predecessors* of nu are the nu - e_m.
"""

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

#: An index as pairs (m, degree), for the parameters that it uses.
Factors = tuple[tuple[int, int], ...]

MAX_INDICES = 5_000  # a MatNest stores one pointer for every pair of indices
MAX_PARAMETERS = 1_000
MAX_NEIGHBOURS = 500_000


def trimmed(index: Sequence[int]) -> Index:
    """The index without its trailing zeros."""
    if len(index) == 0 or index[-1] != 0:
        return tuple(index)
    used_parameters = itertools.compress(itertools.count(1), index)
    return tuple(index[: max(used_parameters, default=0)])


def factors(index: Index) -> Factors:
    """The parameters that the index uses, counted from 1, each with its degree."""
    used_parameters = itertools.compress(itertools.count(1), index)  # quick on long runs of zeros
    return tuple((m, index[m - 1]) for m in used_parameters)


def from_factors(used: Iterable[Sequence[int]]) -> Index:
    """The index with these pairs (m, degree); the inverse of `factors`."""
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
        """The indices as arrays, made on first use."""
        return IndexTable(self)


def table_of(indices: Sequence[Index]) -> IndexTable:
    """The indices as arrays, which are made only once for an `IndexSet` or an `IndexList`."""
    if isinstance(indices, IndexSet):
        return indices._indices.table  # noqa: SLF001
    if isinstance(indices, IndexList):
        return indices.table
    return IndexTable(indices)


class IndexSet(Sequence[Index]):
    """An ordered set of multi-indices: tuples without trailing zeros, `()` first.

    `IndexSet([(1,), (0, 2)])` spans 1, P_1(y_1) and P_2(y_2); the zero index is always there.
    `index_set | indices` is a new set, with further indices at its end.

    Args:
        indices: For each index, its degrees in y_1, y_2, ... Repeats are dropped.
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
        """All indices up to a total degree, the lowest first.

        Args:
            parameters: The indices use y_1, ..., y_parameters.
            degree: The greatest sum of an index's degrees.
        """
        parameters = integer("parameters", parameters, 0, MAX_PARAMETERS)
        degree = integer("total_degree", degree, 0, MAX_DEGREE)
        size = math.comb(parameters + degree, degree)
        if size > MAX_INDICES:
            raise LimitError(
                f"total degree {degree} in {parameters} parameters makes {size:.3g} indices; "
                f"the limit is {MAX_INDICES:,}"
            )
        indices = []
        for total in range(1, degree + 1):
            # Each unit of the total degree goes to one of the parameters.
            for receivers in itertools.combinations_with_replacement(range(parameters), total):
                indices.append([receivers.count(m) for m in range(max(receivers) + 1)])
        return IndexSet(indices)

    @property
    def num_parameters(self) -> int:
        """The number of the last active parameter."""
        return max(map(len, self._indices))

    def __or__(self, further: Iterable[Sequence[int]]) -> "IndexSet":
        return IndexSet(itertools.chain(self, further))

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
    adjacent: set[Index] = set()
    for nu, raised_parameters in zip(indices, parameters, strict=True):
        adjacent.update(shifted(nu, m, 1) for m in raised_parameters)
    table = table_of(indices)
    adjacent.update(_missing_predecessors(indices, table, table.keys))
    return sorted(adjacent - set(indices), key=lambda nu: (sum(nu), len(nu), nu))


def with_predecessors(known: Sequence[Index], added: Iterable[Index]) -> IndexList:
    """The `known` indices, the `added` ones, and then all predecessors that are still missing.

    The `known` indices must hold their own predecessors already.
    """
    ordered_set = dict.fromkeys(known)
    keys = table_of(known).keys
    newcomers = [nu for nu in dict.fromkeys(added) if nu not in ordered_set]
    while newcomers:
        ordered_set.update(dict.fromkeys(newcomers))
        table = IndexTable(newcomers)
        keys = np.append(keys, table.keys)
        newcomers = _missing_predecessors(newcomers, table, keys)
    return IndexList(ordered_set)


def _missing_predecessors(indices: Sequence[Index], table: IndexTable, keys: Ints) -> list[Index]:
    """Each predecessor of the `indices`, whose `table` this is, that has none of these `keys`."""
    predecessor_keys = table.lowered
    missing = np.flatnonzero(~np.isin(predecessor_keys, keys))
    _, first_occurrences = np.unique(predecessor_keys[missing], return_index=True)
    entries = np.sort(missing[first_occurrences])
    rows = table.rows[entries].tolist()
    parameters = table.parameters[entries].tolist()
    return [shifted(indices[row], m, -1) for row, m in zip(rows, parameters, strict=True)]


def _checked(index: Sequence[int]) -> Index:
    """A user's list of degrees as an index within the limits."""
    result = trimmed([integer("a degree in an index", n) if n else 0 for n in index])
    if len(result) > MAX_PARAMETERS or max(result, default=0) > MAX_DEGREE:
        raise LimitError(
            f"an index may have at most {MAX_PARAMETERS:,} parameters and degree {MAX_DEGREE}"
        )
    return result

"""Many multi-indices as arrays, so that their neighbours are found without a loop over them."""

import itertools
from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np

from ..arrays import Ints

Index = tuple[int, ...]

_SPAN = 2**32  # above any parameter's number


@cache
def _weights(size: int) -> Ints:
    return np.random.PCG64(0).random_raw(size).view(np.int64)


def step_keys(parameters: Ints, steps: Ints | int) -> Ints:
    """What a key gains if the degrees in these parameters, counted from 1, rise by the steps."""
    size = 2 ** max(int(parameters.max(initial=0)).bit_length(), 10)
    return _weights(size)[parameters] * steps


class IndexTable:
    """The degrees that are not zero, by index and then by parameter; and a key for each index.

    A key is a sum of random 64-bit numbers times the degrees. It wraps round, and two indices
    share one with a chance of about 1e-19.
    """

    def __init__(self, indices: Sequence[Index]) -> None:
        ends = np.cumsum(np.fromiter(map(len, indices), np.int64, len(indices)))
        flat = itertools.chain.from_iterable(indices)
        degrees = np.fromiter(flat, np.int16, ends[-1] if len(ends) else 0)
        places = np.flatnonzero(degrees)
        #: For each such degree, its index's position, its parameter and itself.
        self.rows: Ints = np.searchsorted(ends, places, side="right")
        self.parameters: Ints = places + 1 - np.append(0, ends)[self.rows]
        self.degrees: Ints = degrees[places].astype(np.int64)
        self.keys: Ints = np.zeros(len(indices), dtype=np.int64)
        np.add.at(self.keys, self.rows, step_keys(self.parameters, self.degrees))

    @cached_property
    def highest(self) -> Ints:
        """By m, the highest degree in y_m; up to the last parameter that is used."""
        result = np.zeros(self.parameters.max(initial=0) + 1, dtype=np.int64)
        np.maximum.at(result, self.parameters, self.degrees)
        return result

    @property
    def lowered(self) -> Ints:
        """For each degree, the key of its index with that degree 1 lower."""
        return self.keys[self.rows] - step_keys(self.parameters, 1)

    @cached_property
    def _order(self) -> Ints:
        return np.argsort(self.keys)

    def find(self, keys: Ints) -> Ints:
        """The positions of the indices with these keys, or -1."""
        if not len(self.keys):
            return np.full(keys.shape, -1)
        found = self._order[np.searchsorted(self.keys[self._order], keys) % len(self.keys)]
        return np.where(self.keys[found] == keys, found, -1)

    def in_parameters(self, parameters: Sequence[int], rows: Ints | None = None) -> Ints:
        """The degrees in some parameters, for all indices or some: (indices, parameters)."""
        rows = np.arange(len(self.keys)) if rows is None else rows
        wanted = rows[:, None] * _SPAN + np.array(parameters, dtype=np.int64)
        found = np.searchsorted(self._places[:-1], wanted)
        return np.where(self._places[found] == wanted, np.append(self.degrees, 0)[found], 0)

    @cached_property
    def _places(self) -> Ints:
        return np.append(self.rows * _SPAN + self.parameters, -1)

    def within(self, parameters: Sequence[int]) -> Ints:
        """The positions of the indices that use no other parameters."""
        outside = self.rows[~np.isin(self.parameters, parameters)]
        return np.flatnonzero(np.bincount(outside, minlength=len(self.keys)) == 0)

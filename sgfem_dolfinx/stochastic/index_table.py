"""Many multi-indices as arrays, so that their neighbours are found without a loop over them.

The *key* of an index nu is the sum of nu_m w_m, with a fixed random 64-bit number w_m for each
parameter. It wraps round, and two indices have the same key with a chance of about 1e-19. Keys are
linear in nu, so that of a neighbour is found by one addition.
"""

import itertools
from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np

from ..arrays import Ints

#: The degrees in y_1, y_2, ..., without trailing zeros.
Index = tuple[int, ...]

_SPAN = 2**32  # above any parameter's number


@cache
def _weights(size: int) -> Ints:
    """The first `size` of the random numbers w_m, which do not depend on `size`."""
    return np.random.PCG64(0).random_raw(size).view(np.int64)


def step_keys(parameters: Ints, steps: Ints | int) -> Ints:
    """What a key gains if the degrees in these parameters, counted from 1, rise by the steps."""
    size = 2 ** max(int(parameters.max(initial=0)).bit_length(), 10)
    return _weights(size)[parameters] * steps


class IndexTable:
    """The indices as a sparse table (indices, parameters) of degrees, and a key for each index.

    Its *entries* are the degrees that are not zero, sorted by index and then by parameter.
    """

    def __init__(self, indices: Sequence[Index]) -> None:
        lengths = np.fromiter(map(len, indices), np.int64, len(indices))
        ends = np.cumsum(lengths)
        starts = ends - lengths
        all_degrees = np.fromiter(itertools.chain.from_iterable(indices), np.int16, lengths.sum())
        places = np.flatnonzero(all_degrees)
        #: For each entry, the position of its index.
        self.rows: Ints = np.searchsorted(ends, places, side="right")
        #: For each entry, its parameter m, counted from 1.
        self.parameters: Ints = places + 1 - starts[self.rows]
        #: For each entry, its degree.
        self.degrees: Ints = all_degrees[places].astype(np.int64)
        #: For each index, its key.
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
        """For each entry, the key of its index with that degree 1 lower."""
        return self.keys[self.rows] - step_keys(self.parameters, 1)

    @cached_property
    def _order_by_key(self) -> Ints:
        return np.argsort(self.keys)

    def find(self, keys: Ints) -> Ints:
        """The positions of the indices with these keys, or -1."""
        if not len(self.keys):
            return np.full(keys.shape, -1)
        places = np.searchsorted(self.keys[self._order_by_key], keys)
        candidates = self._order_by_key[np.minimum(places, len(self.keys) - 1)]
        return np.where(self.keys[candidates] == keys, candidates, -1)

    def in_parameters(self, parameters: Sequence[int], rows: Ints | None = None) -> Ints:
        """The degrees in some parameters, for all indices or some: (indices, parameters)."""
        rows = np.arange(len(self.keys)) if rows is None else rows
        wanted = rows[:, None] * _SPAN + np.array(parameters, dtype=np.int64)
        entries = np.searchsorted(self._places[: len(self.degrees)], wanted)
        is_present = self._places[entries] == wanted
        return np.where(is_present, np.append(self.degrees, 0)[entries], 0)

    @cached_property
    def _places(self) -> Ints:
        """Each entry's row and parameter as one rising number; then -1, for failed searches."""
        return np.append(self.rows * _SPAN + self.parameters, -1)

    def within(self, parameters: Sequence[int]) -> Ints:
        """The positions of the indices that use no other parameters."""
        outside = self.rows[~np.isin(self.parameters, parameters)]
        return np.flatnonzero(np.bincount(outside, minlength=len(self.keys)) == 0)

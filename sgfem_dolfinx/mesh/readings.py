"""The values of a user's Constants and Functions, which may change after they were read."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from ..arrays import Floats


class _Reading(NamedTuple):
    values: Floats
    #: Reads them anew; None if the first reading stands for good.
    source: Callable[[], Floats] | None


class Readings:
    """A run sees each object with one value, whatever happens to it meanwhile. Not collective.

    Args:
        follows_functions: Whether Functions are read anew for each run, as Constants are.
    """

    def __init__(self, follows_functions: bool = False) -> None:
        self.follows_functions = follows_functions
        #: The Constants and Functions whose own values mean nothing, as they are uncertain.
        self.uncertain: set[Hashable] = set()
        self._taken: dict[Hashable, _Reading] = {}

    def read(self, key: Hashable, source: Callable[[], Floats], follow: bool = True) -> Floats:
        """What `source` gave when `key` was first read."""
        if key not in self._taken:
            self._taken[key] = _Reading(np.array(source()), source if follow else None)
        return self._taken[key].values

    def of_kind(self, kind: type) -> list[Floats]:
        """The values of all objects of a class."""
        return [own.values for key, own in self._taken.items() if isinstance(key, kind)]

    def are_stale(self) -> bool:
        """Whether something that is followed has changed on this rank."""
        return any(
            source is not None and not np.array_equal(source(), values, equal_nan=True)
            for values, source in self._taken.values()
        )

    def renewed(self) -> "Readings":
        """Those for a new run."""
        result = Readings(self.follows_functions)
        result._taken = {key: each for key, each in self._taken.items() if each.source is None}
        return result

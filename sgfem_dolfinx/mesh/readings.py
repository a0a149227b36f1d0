"""The values of a user's Constants and Functions, which may change after they were read.

A problem copies each value once, so that a run sees one value throughout. Before the next run it
reads them again, and is made anew if any has changed.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..arrays import Floats


class _Reading(NamedTuple):
    #: A copy of the values at the time.
    values: Floats
    #: Reads them anew; None if the first reading stands for good.
    source: Callable[[], Floats] | None


@dataclass
class Origin:
    """What is known of the data behind a user's Function."""

    #: What messages call it.
    name: str
    #: Whether a script's `data` lists it.
    is_declared: bool = False
    #: What it interpolates, from points (3, n) to values (components, n); None if unknown.
    evaluate: Callable[[Floats], Floats] | None = None
    #: The degree of the polynomials by which forms then follow that callable.
    degree: int = 0
    #: Whether it has values on the facets of a Dirichlet condition only.
    is_boundary_value: bool = False
    #: Whether the problem has read it.
    is_used: bool = False
    #: Whether the problem has read it as a function of space, outside any form.
    is_evaluated: bool = False


class Readings:
    """A run sees each object with one value, whatever happens to it meanwhile. Not collective.

    Args:
        follows_functions: Whether Functions are read anew for each run, as Constants are.
    """

    def __init__(self, follows_functions: bool = False) -> None:
        self.follows_functions = follows_functions
        #: The Constants and Functions whose own values mean nothing, as they are uncertain.
        self.uncertain: set[Hashable] = set()
        #: What is known of the data behind each Function.
        self.origins: dict[fem.Function, Origin] = {}
        self._taken: dict[Hashable, _Reading] = {}

    def origin(self, function: fem.Function) -> Origin:
        """The `Origin` of a Function, which thereby counts as used."""
        origin = self.origins.setdefault(function, Origin(function.name))
        origin.is_used = True
        return origin

    def read(self, key: Hashable, source: Callable[[], Floats], follow: bool = True) -> Floats:
        """What `source` gave when `key` was first read.

        Args:
            key: The object that has the values.
            source: Returns its present values.
            follow: Whether a later change of them counts for the next run.
        """
        if key not in self._taken:
            self._taken[key] = _Reading(np.array(source()), source if follow else None)
        return self._taken[key].values

    def of_kind(self, kind: type) -> list[Floats]:
        """The values of all objects of a class."""
        return [reading.values for key, reading in self._taken.items() if isinstance(key, kind)]

    def are_stale(self) -> bool:
        """Whether something that is followed has changed on this rank."""
        return any(
            source is not None and not np.array_equal(source(), values, equal_nan=True)
            for values, source in self._taken.values()
        )

    def renewed(self) -> "Readings":
        """The `Readings` for a new run, which keep only the values that are not followed."""
        renewed = Readings(self.follows_functions)
        renewed._taken = {
            key: reading for key, reading in self._taken.items() if reading.source is None
        }
        return renewed

"""A field checked against a mesh, with centred parameters."""

from collections.abc import Iterator, Sequence
from typing import Any

from ..arrays import Floats
from ..data.functions import Points, SpatialFunction
from ..mesh.grid import Grid
from .base import AffineField, GivenModes, Series


class Coefficient:
    """a = a_0 + sum of (y_m - E y_m) a_m, with a_0 = E[a]. Making one is collective."""

    #: Whether the modes change a by a factor, and not by a term.
    is_relative = False
    #: If so, the largest variance of log a.
    log_variance = 0.0

    def __init__(self, field: AffineField, grid: Grid) -> None:
        self.field, self._grid = field, grid
        #: The number of modes if they come as a list, whose order tells nothing; else 0.
        self.listed = (field.num_modes or 0) if isinstance(field, GivenModes) else 0
        #: The most modes that there can be; None for infinitely many.
        self.limit = field.limit if isinstance(field, Series) else field.num_modes
        self._functions: dict[int, Any] = {
            0: SpatialFunction(field.mean, "the coefficient's mean", grid)
        }
        for m in range(1, self.listed + 1):
            self.function(m)

    def function(self, m: int) -> SpatialFunction:
        """Mode m, or for 0 the mean, as the user gave it."""
        if m not in self._functions:
            name = f"mode {m} of the coefficient"
            late = m > self.listed
            self._functions[m] = SpatialFunction(self.field.mode(m), name, self._grid, late=late)
        return self._functions[m]

    def modes(self, parameters: int) -> range:
        """0 and those of the first `parameters` parameters that have a mode."""
        return range(1 + (parameters if self.limit is None else min(parameters, self.limit)))

    def variance(self, of_field: Floats) -> Floats:
        """The variance of a, or of a / a_0 if `is_relative`, for that of modes of `field`."""
        return of_field

    def values(self, points: Points, modes: Sequence[int]) -> Iterator[Floats]:
        """a_m at the points, (q, n), for each m in turn. Raises on this rank alone."""
        if 0 in modes:
            mean = self._functions[0](points)[0]
            for m in range(1, self.listed + 1):
                if shift := self.field.distribution(m).mean():
                    mean = mean + shift * self._functions[m](points)[0]
            yield mean
        others = [m for m in modes if m]
        if isinstance(self.field, Series):
            yield from self.field.values(points.x, others)
        else:
            yield from (self.function(m)(points)[0] for m in others)

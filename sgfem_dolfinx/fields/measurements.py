"""Measurements of a field as a user gives them, and functions of space at their points."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dolfinx import fem, geometry
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..data.functions import Data, Points, SpatialFunction
from ..errors import InputError, LimitError, numbers, place
from ..mesh import simplex
from ..mesh.grid import Grid
from ..parallel import collective

#: The points, (n, dim), and the n values there.
Measured = tuple[ArrayLike, ArrayLike]

MAX_MEASUREMENTS = 1000
#: A point is sought a little to this side, so that no partition decides the cell on an interface.
_NUDGE = 1e-10 * np.array([0.48, 0.6, 0.64])


class Measurements(NamedTuple):
    """Some values of a field, each with an independent normal error."""

    #: (n, dim)
    points: Floats
    #: The values, and the deviations of their errors, each (n,).
    values: Floats
    noise: Floats

    @staticmethod
    def of(measured: Measured | None, noise: ArrayLike, dim: int) -> "Measurements | None":
        """The user's, checked; None if there are none."""
        errors = numbers("noise", noise)
        if measured is None:
            if errors.any():
                raise InputError("noise is that of measurements, so it needs measured")
            return None
        if not isinstance(measured, tuple | list) or len(measured) != 2:
            raise InputError("measured must be a pair (points, values)")
        points = np.atleast_2d(numbers("the measured points", measured[0]))
        values = np.atleast_1d(numbers("the measured values", measured[1]))
        if points.size == values.size == 0:
            return None
        if points.shape[1] > dim and points.shape[1:] == (3,) and not points[:, dim:].any():
            points = points[:, :dim]
        if values.ndim != 1 or points.shape != (len(values), dim):
            raise InputError(
                f"measured takes points of shape (n, {dim}) and n values, but their shapes are "
                f"{points.shape} and {values.shape}"
            )
        if len(values) > MAX_MEASUREMENTS:
            raise LimitError(f"a field takes at most {MAX_MEASUREMENTS:,} measurements")
        is_finite = np.isfinite(values) & np.isfinite(points).all(axis=1)
        if not is_finite.all():
            raise InputError(f"measurement {np.argmin(is_finite) + 1} is not finite")
        if errors.shape not in ((), values.shape) or not np.all((errors >= 0) & (errors < np.inf)):
            raise InputError("noise must be a deviation from 0 up, or one for each measurement")
        return Measurements(points, values, np.broadcast_to(errors, values.shape))

    @property
    def x(self) -> Floats:
        """The points as functions of space take them: (3, n)."""
        return np.pad(self.points, [(0, 0), (0, 3 - self.points.shape[1])]).T

    def logarithms(self) -> "Measurements":
        """Those of the logarithm of a positive field, with the same noise."""
        lowest = int(np.argmin(self.values))
        if self.values[lowest] <= 0:
            raise InputError(
                f"a log-normal field is positive, but the value measured at "
                f"{place(self.points[lowest])} is {self.values[lowest]:g}; give the values "
                "themselves, not their logarithms"
            )
        return self._replace(values=np.log(self.values))

    def standardised(self, mean: Data, std: Data, grid: Grid) -> "Measurements":
        """Those of (the field - `mean`) / `std`, for these functions of space. Collective."""
        means = self._values_of(mean, "the field's mean", grid)
        deviations = self._values_of(std, "the field's deviation", grid)
        if deviations.min() <= 0:
            where = place(self.points[deviations.argmin()])
            raise InputError(
                f"the field has no deviation at {where}, so it cannot be measured there"
            )
        return Measurements(
            self.points, (self.values - means) / deviations, self.noise / deviations
        )

    def _values_of(self, data: Data, name: str, grid: Grid) -> Floats:
        """A function of space at the points. Outside the domain, what lives on cells is taken
        from the nearest one. Collective."""
        function = SpatialFunction(data, name, grid)
        if function.constant is not None:
            return np.full(len(self.values), function.constant[0])
        distances, values = np.full(len(self.values), np.inf), np.zeros(len(self.values))
        with collective(grid.comm):
            if grid.num_cells > 0:
                points, distances = _in_nearest_cells(grid, self.x)
                values = function(points).ravel()
        nearest_rank = np.argmin(grid.comm.allgather(distances), axis=0)
        return np.array(grid.comm.allgather(values))[nearest_rank, np.arange(len(values))]


@dataclass(frozen=True, eq=False)
class _PointsNearCells(Points):
    """Their `straight` coordinates lie in the cells, even where they themselves do not."""

    true_places: Floats

    @property
    def x(self) -> Floats:
        return self.true_places


def _in_nearest_cells(grid: Grid, x: Floats) -> tuple[Points, Floats]:
    """The points (3, n) with this rank's nearest cells, and their squared distances from those."""
    mesh, dim = grid.straight, grid.dim
    nudged = np.ascontiguousarray(x.T + np.abs(x).max() * _NUDGE * (np.arange(3) < dim))
    midpoints = geometry.create_midpoint_tree(mesh, dim, np.arange(grid.num_cells, dtype=np.int32))
    cells = geometry.compute_closest_entity(geometry.bb_tree(mesh, dim), midpoints, mesh, nudged)
    vertices = grid.vertices[cells]
    shares = np.maximum(simplex.coordinates_in(vertices, x[:, None])[0], 0)
    inside = np.zeros_like(x)
    inside[:dim] = np.einsum("nv,nvk->kn", shares / shares.sum(axis=1, keepdims=True), vertices)
    points = _PointsNearCells(grid, cells, inside[:, None], true_places=x[:, None])
    return points, geometry.squared_distance(mesh, dim, cells, nudged)


def frozen(data: Data) -> Data:
    """A function of space with the values that its Constants and Functions have now. Collective.

    A field honours its measurements only for the mean that it was made with.
    """
    if isinstance(data, Mapping):
        return {tag: frozen(entry) for tag, entry in data.items()}
    if isinstance(data, fem.Constant):
        return data.value.copy()
    return data.copy() if isinstance(data, fem.Function) else data

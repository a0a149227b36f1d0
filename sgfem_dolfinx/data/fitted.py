"""A callable of x in a form, as a polynomial on each cell that is fitted anew when that is split.

Stored fingerprints hold integrals of these polynomials, so they must never change.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..mesh import simplex
from ..mesh.grid import CellSource, Grid
from .functions import SpatialFunction, in_batches

#: The highest degree for which Basix has enough quadrature points on tetrahedra.
MAX_DEGREE = 6
# A cell resolves the data if the fit misses less than these shares of the data's range there,
# and of its least size. The second keeps the sign of a coefficient.
_OF_RANGE, _OF_LEAST = 0.1, 0.5
_ROUNDING = 1e-12
_DIRECTION = np.array([0.48, 0.6, 0.64])  # of length 1, and along no usual edge


class Fit(NamedTuple):
    """Polynomials by their Lagrange values, each (cells, nodes, components)."""

    values: Floats
    #: The same, moved by the root of the mean square of what it misses of the data.
    moved: Floats
    #: The data's least and greatest value on a cell that does not resolve it; else `values`.
    least: Floats
    most: Floats


class FittedData(CellSource):
    """The L2 projection of `function` on polynomials of a `degree`. Raises on this rank alone.

    Where a cell does not resolve the data, as at a jump, that projection overshoots. There it is
    the linear one, with its slope cut so that it stays within the data's range.
    """

    def __init__(self, function: SpatialFunction, degree: int) -> None:
        self._function, self._degree = function, degree

    def values(self, grid: Grid, cells: Ints) -> Floats:
        return self.fit(grid, cells).values

    def fit(self, grid: Grid, cells: Ints) -> Fit:
        """That on these cells."""
        fits = []
        for points in in_batches(grid, cells, _sample_points(grid.dim, self._degree)):
            samples = self._function(points).transpose(2, 1, 0)
            fits.append(self._fit(samples, grid.vertices[points.cells]))
        return Fit(*map(np.concatenate, zip(*fits, strict=True)))

    def _fit(self, samples: Floats, vertices: Floats) -> Fit:
        """For samples (cells, points, components), of which the last are at the corners."""
        dim = vertices.shape[2]
        basis, inner = simplex.basis(dim, self._degree), samples[:, : -(dim + 1)]
        at_samples = basis.values(_sample_points(dim, self._degree))
        least, most = samples.min(axis=1, keepdims=True), samples.max(axis=1, keepdims=True)
        rounding = _ROUNDING * np.maximum(-least, most)

        projected = _projection(dim, self._degree, self._degree) @ inner
        worst_miss = np.abs(samples - at_samples @ projected).max(axis=1, keepdims=True)
        has_one_sign = least * most > 0
        least_size = np.where(has_one_sign, np.abs(inner).min(axis=1, keepdims=True), np.inf)
        allowed = np.minimum(_OF_RANGE * (most - least), _OF_LEAST * least_size)
        is_resolved = worst_miss <= allowed + rounding
        linear = _within(_projection(dim, 1, self._degree) @ inner, least, most)
        values = np.where(is_resolved, projected, basis.nodes @ linear)

        misfit = np.sqrt(np.mean((samples - at_samples @ values) ** 2, axis=1, keepdims=True))
        misfit[misfit <= rounding] = 0
        # The step has a slope, or a form that holds only the data's gradient would not feel it.
        moved = values + misfit * _tilt(vertices, basis)
        return Fit(
            values=values,
            moved=moved,
            least=np.where(is_resolved, values, least),
            most=np.where(is_resolved, values, most),
        )


def _rule(dim: int, degree: int) -> tuple[Floats, Floats]:
    return simplex.rule(dim, 2 * degree + 3)


@functools.cache
def _sample_points(dim: int, degree: int) -> Floats:
    """Quadrature points; then the corners, some of which any straight jump sets apart."""
    return np.vstack([_rule(dim, degree)[0], simplex.near_corners(dim, 1e-3)])


@functools.cache
def _projection(dim: int, degree: int, rule_degree: int) -> Floats:
    """What takes values at the points of a `_rule` to Lagrange values: (nodes, points)."""
    (points, weights), basis = _rule(dim, rule_degree), simplex.basis(dim, degree)
    return basis.inverse_mass @ (basis.values(points).T * weights)


def _within(linear: Floats, least: Floats, most: Floats) -> Floats:
    """Values at the vertices, drawn toward their mean until they lie between two bounds."""
    mean = np.clip(linear.mean(axis=1, keepdims=True), least, most)
    offsets = linear - mean
    room = np.where(offsets > 0, most - mean, mean - least)
    shares = np.divide(room, np.abs(offsets), out=np.ones_like(room), where=np.abs(offsets) > room)
    return mean + shares.min(axis=1, keepdims=True) * offsets


def _tilt(vertices: Floats, basis: simplex.Basis) -> Floats:
    """A linear function of mean 1 that rises by 1 over each cell: (cells, nodes, 1)."""
    heights = vertices @ _DIRECTION[: vertices.shape[2]]
    heights = (heights - heights.mean(axis=1, keepdims=True)) / np.ptp(heights, axis=1)[:, None]
    return 1 + basis.nodes @ heights[:, :, None]

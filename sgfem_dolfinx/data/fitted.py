"""A callable of x in a form, as a polynomial on each cell that is fitted anew when that is split.

Stored fingerprints hold integrals of these polynomials, so they must never change.
"""

import functools
from typing import NamedTuple

import numpy as np

from .. import fitted
from ..arrays import Floats, Ints
from ..mesh import simplex
from ..mesh.grid import CellSource, Grid
from .functions import SpatialFunction, in_batches

#: The highest degree for which Basix has enough quadrature points on tetrahedra.
MAX_DEGREE = 6
#: The fraction of the data's size below which a misfit is rounding.
_ROUNDING = 1e-12
#: How far inside the corners the data is sampled, so that a jump between cells is not seen.
_CORNER_DISTANCE = 1e-3
_DIRECTION = np.array([0.48, 0.6, 0.64])  # of length 1, and along no usual edge


class Fit(NamedTuple):
    """Polynomials by their Lagrange values, each (cells, nodes, components)."""

    #: The fit itself.
    values: Floats
    #: The fit, moved by the root mean square of what it misses of the data.
    moved: Floats
    #: The data's least value on a cell that does not resolve it; on other cells, `values`.
    least: Floats
    #: Likewise, the data's greatest value.
    most: Floats


class FittedData(CellSource):
    """The L2 projection of `function` on polynomials of a `degree`. Raises on this rank alone.

    Where a cell does not resolve the data, as at a jump, that projection overshoots. There it is
    the linear one, with its slope cut so that it stays within the data's range.
    """

    def __init__(self, function: SpatialFunction, degree: int) -> None:
        self._function = function
        self._degree = degree

    def values(self, grid: Grid, cells: Ints) -> Floats:
        """The fit's Lagrange values on these cells: (cells, nodes, components)."""
        return self.fit(grid, cells).values

    def fit(self, grid: Grid, cells: Ints) -> Fit:
        """The fit on these cells, with the variants that show how far it may be off."""
        fits = []
        for points in in_batches(grid, cells, _sample_points(grid.dim, self._degree)):
            samples = self._function(points).transpose(2, 1, 0)
            fits.append(self._fit(samples, grid.vertices[points.cells]))
        return Fit(
            values=np.concatenate([fit.values for fit in fits]),
            moved=np.concatenate([fit.moved for fit in fits]),
            least=np.concatenate([fit.least for fit in fits]),
            most=np.concatenate([fit.most for fit in fits]),
        )

    def _fit(self, samples: Floats, vertices: Floats) -> Fit:
        """Fit the data's values at the `_sample_points`, (cells, points, components).

        A cell *resolves* the data if the projection's worst miss is a small fraction of the data's
        range there; and, where the data has one sign, also of its least size.
        """
        _, num_corners, dim = vertices.shape
        basis = simplex.basis(dim, self._degree)
        inner = samples[:, :-num_corners]  # at the quadrature points alone
        at_samples = basis.values(_sample_points(dim, self._degree))
        least = samples.min(axis=1, keepdims=True)
        most = samples.max(axis=1, keepdims=True)
        rounding = _ROUNDING * np.maximum(-least, most)

        projected = _projection(dim, self._degree, self._degree) @ inner
        worst_miss = np.abs(samples - at_samples @ projected).max(axis=1, keepdims=True)
        has_one_sign = least * most > 0
        least_size = np.where(has_one_sign, np.abs(inner).min(axis=1, keepdims=True), np.inf)
        allowed = np.minimum(
            fitted.FIT_MISS_OF_RANGE * (most - least), fitted.FIT_MISS_OF_LEAST * least_size
        )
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
    """The points and weights by which data is projected on polynomials of a `degree`."""
    return simplex.rule(dim, 2 * degree + 3)


@functools.cache
def _sample_points(dim: int, degree: int) -> Floats:
    """Quadrature points; then the corners, some of which any straight jump sets apart."""
    points, _ = _rule(dim, degree)
    return np.vstack([points, simplex.near_corners(dim, _CORNER_DISTANCE)])


@functools.cache
def _projection(dim: int, degree: int, rule_degree: int) -> Floats:
    """What takes values at the points of a `_rule` to Lagrange values: (nodes, points)."""
    points, weights = _rule(dim, rule_degree)
    basis = simplex.basis(dim, degree)
    return basis.inverse_mass @ (basis.values(points).T * weights)


def _within(linear: Floats, least: Floats, most: Floats) -> Floats:
    """Values at the vertices, drawn toward their mean until they lie between two bounds."""
    mean = np.clip(linear.mean(axis=1, keepdims=True), least, most)
    offsets = linear - mean
    room = np.where(offsets > 0, most - mean, mean - least)
    distances = np.abs(offsets)
    fractions = np.divide(room, distances, out=np.ones_like(room), where=distances > room)
    return mean + fractions.min(axis=1, keepdims=True) * offsets


def _tilt(vertices: Floats, basis: simplex.Basis) -> Floats:
    """A linear function of mean 1 that rises by 1 over each cell: (cells, nodes, 1)."""
    heights = vertices @ _DIRECTION[: vertices.shape[2]]
    heights = (heights - heights.mean(axis=1, keepdims=True)) / np.ptp(heights, axis=1)[:, None]
    return 1 + basis.nodes @ heights[:, :, None]

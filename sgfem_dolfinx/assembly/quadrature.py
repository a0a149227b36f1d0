"""Adaptive quadrature of data that may jump or peak inside a cell."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..data.functions import Points, SpatialFunction
from ..mesh import simplex
from ..mesh.grid import Grid
from ..mesh.simplex import subdivided

_TOLERANCE = 1e-4  # on a null rule, whose order is two below that of the quadrature error
_MAX_DEPTH = {1: 20, 2: 6, 3: 3}
_BATCH = 8192


class Ball(NamedTuple):
    """A support that quadrature must find, however small it is."""

    centre: Floats
    radius: float


class Moments(NamedTuple):
    """Means over simplices; the simplices run along the last axis."""

    #: Of each component times each Lagrange function, (components, nodes, simplices).
    weighted: Floats
    #: Of the squared length of the data.
    square: Floats
    #: An estimate of the quadrature error that is left at the greatest depth.
    defect: Floats


@functools.cache
def _tables(dim: int, degree: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Points; weights for the moments; null rules; and the sum of the children's moments."""
    basis = simplex.basis(dim, degree)
    points, weights = simplex.rule(dim, 3 + 2 * degree)
    # A straight jump through the simplex parts its corners, so they are looked at too.
    points = np.vstack([points, simplex.near_corners(dim, 1e-7)])
    weights = np.append(weights, np.zeros(dim + 1))
    for order in range(3 + 2 * degree, 0, -1):
        left, singular, _ = np.linalg.svd(simplex.basis(dim, order).values(points))
        null = left[:, np.count_nonzero(singular > 1e-9 * singular[0]) :].T
        if len(null):
            break
    children = simplex.REGULAR[dim]
    gather = basis.values(basis.nodes @ children) / len(children)
    return points, (weights[:, None] * basis.values(points)).T, null, gather


@dataclass(frozen=True, eq=False)
class Integrand:
    """A function, the size below which its wiggles do not matter, and its support if known.

    On a curved grid its `role`, "density" or "flux", says how it is pulled back; None: not at all.
    """

    function: SpatialFunction
    scale: float = 0.0
    support: Ball | None = None
    role: str | None = None

    def moments(
        self, grid: Grid, cells: Ints, simplices: Floats, degree: int, depth: int = 0
    ) -> Moments:
        """The moments up to `degree` on simplices within `cells`. Raises on this rank alone."""
        dim, count = simplices.shape[1] - 1, len(cells)
        weights = _tables(dim, degree)[1]
        is_bent = self.role and grid.curvature and grid.curvature.is_bent[cells].any()
        if (constant := self.function.constant) is not None and not is_bent:
            shape = (len(constant), len(weights), count)
            weighted = np.broadcast_to(np.outer(constant, weights.sum(axis=1))[..., None], shape)
            return Moments(weighted, np.full(count, constant @ constant), np.zeros(count))
        result = Moments(np.zeros((self.function.size, len(weights), count)), *np.zeros((2, count)))
        rows = (
            np.arange(count)
            if self.support is None
            else _near(grid, cells, simplices, self.support)
        )
        for start in range(0, len(rows), _BATCH):
            batch = rows[start : start + _BATCH]
            parts = self._batch(grid, cells[batch], simplices[batch], degree, depth)
            for whole, part in zip(result, parts, strict=True):
                whole[..., batch] = part
        return result

    def _batch(
        self, grid: Grid, cells: Ints, simplices: Floats, degree: int, depth: int
    ) -> Moments:
        dim = simplices.shape[1] - 1
        points, weights, null, gather = _tables(dim, degree)
        x = simplex.positions(simplices, points)
        values = self.function(Points(grid, cells, x))
        if self.role and grid.curvature:
            values = grid.curvature.pulled_back(values, cells, simplices, x, self.role == "flux")
        square = weights.sum(axis=0) @ np.einsum("kqc,kqc->qc", values, values)
        result = Moments(weights @ values, square, np.zeros(len(cells)))
        misfit = np.abs(null @ values).max(axis=(0, 1))
        rough = misfit > _TOLERANCE * np.maximum(np.sqrt(square), self.scale)
        coarse = np.zeros_like(rough)
        if self.support is not None:
            coarse = simplex.squared_lengths(simplices).max(axis=0) > self.support.radius**2
        rough &= ~coarse & (depth < _MAX_DEPTH[dim])
        for chosen, next_depth in ((coarse, depth), (rough, depth + 1)):
            if not chosen.any():
                continue
            count = len(gather)
            children = subdivided(simplices[chosen], simplex.REGULAR[dim])
            parts = self.moments(grid, np.tile(cells[chosen], count), children, degree, next_depth)
            by_child = parts.weighted.reshape(*parts.weighted.shape[:2], count, -1)
            finer = np.einsum("hnm,knhc->kmc", gather, by_child, optimize=True)
            result.defect[chosen] = parts.defect.reshape(count, -1).mean(axis=0)
            if next_depth == _MAX_DEPTH[dim]:
                change = (finer - result.weighted[:, :, chosen]).sum(axis=1)
                # At a jump the error only halves with each step, and erratically: hence 3.
                result.defect[chosen] = 3 * np.abs(change).sum(axis=0)
            result.weighted[:, :, chosen] = finer
            result.square[chosen] = parts.square.reshape(count, -1).mean(axis=0)
        return result


def _near(grid: Grid, cells: Ints, simplices: Floats, ball: Ball) -> Ints:
    """The simplices whose bounding boxes meet the ball."""
    corners = np.ascontiguousarray(simplices.transpose(1, 2, 0))
    if grid.curvature:  # a curved simplex lies between its Bezier points
        order = simplices.shape[1] - 1
        nodes = grid.curvature(cells, simplex.positions(simplices, simplex.basis(order, 2).nodes))
        corners = nodes[: grid.dim].transpose(1, 0, 2)
        corners[order + 1 :] = 2 * corners[order + 1 :] - corners[simplex.edges(order)].mean(axis=1)
    offsets = corners - ball.centre[:, None]
    gaps = np.maximum(np.maximum(offsets.min(axis=0), -offsets.max(axis=0)), 0)
    return np.flatnonzero(np.sum(gaps**2, axis=0) < ball.radius**2)

"""Adaptive quadrature of data that may jump or peak inside a cell.

A *null rule* is a set of weights that gives 0 for all polynomials up to some degree. Where the null
rules do not nearly vanish on the data, a simplex is cut into equal children, down to some depth.
"""

import functools
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from .. import fitted
from ..arrays import Floats, Ints, Mask
from ..data.functions import Points, SpatialFunction
from ..mesh import simplex
from ..mesh.grid import Grid
from ..mesh.simplex import subdivided

#: The simplices that are integrated at once, which bounds the memory.
_BATCH = 8192
#: How far inside the corners the data is looked at, so that a jump between cells is not seen.
_CORNER_DISTANCE = 1e-7
#: The fraction of the largest singular value below which one is rounding.
_RANK_TOLERANCE = 1e-9


class Ball(NamedTuple):
    """A support that quadrature must find, however small it is."""

    centre: Floats
    radius: float


class Moments(NamedTuple):
    """Means of a function f over simplices, which run along the last axis."""

    #: mean(f_k l_i), for the simplex's Lagrange functions l_i: (components k, nodes i, simplices).
    weighted: Floats
    #: mean(|f|^2).
    square: Floats
    #: An estimate of the error of mean(f) that is left at the greatest depth, summed over k.
    defect: Floats


class _Rule(NamedTuple):
    """What it takes to find the `Moments` of one degree on the reference simplex."""

    #: (points, dim + 1), barycentric.
    points: Floats
    #: The quadrature weights times each Lagrange function: (nodes, points).
    moment_weights: Floats
    #: An orthonormal set of null rules, of the highest degree that has any: (rules, points).
    null_rules: Floats
    #: Each child's moments' weights in its parent's: (child, child's node, parent's node).
    child_weights: Floats


@functools.cache
def _rule(dim: int, degree: int) -> _Rule:
    """The quadrature rule for moments up to `degree` on a simplex. Its null rules give zero for all
    polynomials up to the highest degree at which the points allow any, so they measure
    roughness."""
    basis = simplex.basis(dim, degree)
    rule_degree = 3 + 2 * degree
    points, weights = simplex.rule(dim, rule_degree)
    # A straight jump through the simplex parts its corners, so the null rules look at them too.
    points = np.vstack([points, simplex.near_corners(dim, _CORNER_DISTANCE)])
    weights = np.append(weights, np.zeros(dim + 1))
    for null_degree in range(rule_degree, 0, -1):
        polynomial_values = simplex.basis(dim, null_degree).values(points)
        left_vectors, singular_values, _ = np.linalg.svd(polynomial_values)
        rank = np.count_nonzero(singular_values > _RANK_TOLERANCE * singular_values.max())
        null_rules = left_vectors[:, rank:].T
        if len(null_rules) > 0:
            break
    children = simplex.REGULAR[dim]
    return _Rule(
        points=points,
        moment_weights=(weights[:, None] * basis.values(points)).T,
        null_rules=null_rules,
        child_weights=basis.values(basis.nodes @ children) / len(children),
    )


@dataclass(frozen=True, eq=False)
class Integrand:
    """A function of space, with what quadrature should know of it."""

    function: SpatialFunction
    #: The tolerance is relative to the function's size on a simplex, but at least to this size.
    scale: float = 0.0
    #: A ball outside which the function is zero, if one is known.
    support: Ball | None = None
    #: How the function is pulled back from a curved cell to the straight one; None: not at all.
    role: Literal["density", "flux"] | None = None

    def moments(
        self, grid: Grid, cells: Ints, simplices: Floats, degree: int, depth: int = 0
    ) -> Moments:
        """The function's moments on some simplices. Raises on this rank alone.

        Args:
            grid: The grid.
            cells: For each simplex, the cell that it lies in.
            simplices: Their corners, (simplices, corners, dim). They may be pieces of facets.
            degree: The degree of the Lagrange functions.
            depth: How often they have been cut already because the function was rough.
        """
        num_simplices, num_corners, _ = simplices.shape
        moment_weights = _rule(num_corners - 1, degree).moment_weights
        shape = (self.function.size, len(moment_weights), num_simplices)

        constant = self.function.constant
        if constant is not None and not self._is_distorted(grid, cells):
            on_one_simplex = np.outer(constant, moment_weights.sum(axis=1))
            return Moments(
                weighted=np.broadcast_to(on_one_simplex[..., None], shape),
                square=np.full(num_simplices, constant @ constant),
                defect=np.zeros(num_simplices),
            )

        if self.support is None:
            nonzero = np.arange(num_simplices)
        else:
            nonzero = _near(self.support, grid, cells=cells, simplices=simplices)
        moments = Moments(
            weighted=np.zeros(shape), square=np.zeros(num_simplices), defect=np.zeros(num_simplices)
        )
        for start in range(0, len(nonzero), _BATCH):
            batch = nonzero[start : start + _BATCH]
            of_batch = self._adaptive_moments(
                grid, cells[batch], simplices=simplices[batch], degree=degree, depth=depth
            )
            moments.weighted[:, :, batch] = of_batch.weighted
            moments.square[batch] = of_batch.square
            moments.defect[batch] = of_batch.defect
        return moments

    def _is_distorted(self, grid: Grid, cells: Ints) -> bool:
        """Whether pulling the function back changes it on any of these cells."""
        if self.role is None or grid.curvature is None:
            return False
        return bool(grid.curvature.is_bent[cells].any())

    def _adaptive_moments(
        self, grid: Grid, cells: Ints, simplices: Floats, degree: int, depth: int
    ) -> Moments:
        """Apply the rule once, and use the children's moments where it is not to be trusted."""
        dim = simplices.shape[1] - 1
        rule = _rule(dim, degree)
        x = simplex.positions(simplices, rule.points)
        values = self.function(Points(grid, cells, x))  # (components, points, simplices)
        if self.role is not None and grid.curvature is not None:
            is_flux = self.role == "flux"
            values = grid.curvature.pulled_back(values, cells, simplices, x, is_flux)
        weights = rule.moment_weights.sum(axis=0)  # as the Lagrange functions add up to 1
        square = weights @ np.einsum("kqc,kqc->qc", values, values)
        moments = Moments(rule.moment_weights @ values, square, defect=np.zeros(len(cells)))

        max_depth = fitted.QUADRATURE_DEPTH[dim]
        misfit = np.abs(rule.null_rules @ values).max(axis=(0, 1))
        is_rough = misfit > fitted.QUADRATURE_TOLERANCE * np.maximum(np.sqrt(square), self.scale)

        def use_children(is_cut: Mask, child_depth: int) -> None:
            if not is_cut.any():
                return
            finer = self._from_children(
                grid, cells[is_cut], simplices=simplices[is_cut], degree=degree, depth=child_depth
            )
            defect = finer.defect
            if child_depth == max_depth:  # the last cut's change stands for the error that is left
                change = (finer.weighted - moments.weighted[:, :, is_cut]).sum(axis=1)
                defect = fitted.LAST_CUT_SAFETY * np.abs(change).sum(axis=0)
            moments.weighted[:, :, is_cut] = finer.weighted
            moments.square[is_cut] = finer.square
            moments.defect[is_cut] = defect

        if self.support is not None:
            # The points could miss the ball, so cut down to its size. That counts as no depth.
            is_too_large = simplex.squared_lengths(simplices).max(axis=0) > self.support.radius**2
            use_children(is_too_large, child_depth=depth)
            is_rough &= ~is_too_large
        if depth < max_depth:
            use_children(is_rough, child_depth=depth + 1)
        return moments

    def _from_children(
        self, grid: Grid, cells: Ints, simplices: Floats, degree: int, depth: int
    ) -> Moments:
        """The moments on simplices, put together from those on their children at this `depth`."""
        dim = simplices.shape[1] - 1
        child_weights = _rule(dim, degree).child_weights
        num_children, num_nodes, _ = child_weights.shape
        # All first children, then all second.
        children = subdivided(simplices, simplex.REGULAR[dim])
        of_children = self.moments(
            grid, np.tile(cells, num_children), simplices=children, degree=degree, depth=depth
        )
        by_child = of_children.weighted.reshape(self.function.size, num_nodes, num_children, -1)
        return Moments(
            weighted=np.einsum("hnm,knhc->kmc", child_weights, by_child, optimize=True),
            square=of_children.square.reshape(num_children, -1).mean(axis=0),
            defect=of_children.defect.reshape(num_children, -1).mean(axis=0),
        )


def _near(ball: Ball, grid: Grid, cells: Ints, simplices: Floats) -> Ints:
    """The positions of the simplices whose bounding boxes meet the ball."""
    offsets = _hull_points(grid, cells, simplices) - ball.centre[:, None]
    # Along each axis, how far the centre lies outside the box.
    gaps = np.maximum(np.maximum(offsets.min(axis=0), -offsets.max(axis=0)), 0)
    return np.flatnonzero(np.sum(gaps**2, axis=0) < ball.radius**2)


def _hull_points(grid: Grid, cells: Ints, simplices: Floats) -> Floats:
    """Points whose convex hull holds each true simplex: (points, dim, simplices)."""
    if grid.curvature is None:
        return np.ascontiguousarray(simplices.transpose(1, 2, 0))
    # A quadratic simplex lies between its Bezier points: the corners, and for each edge twice its
    # middle node less the mean of its ends.
    num_corners = simplices.shape[1]
    dim = num_corners - 1
    nodes = grid.curvature(cells, simplex.positions(simplices, simplex.basis(dim, 2).nodes))
    points = nodes[: grid.dim].transpose(1, 0, 2)
    chord_middles = points[simplex.edges(dim)].mean(axis=1)
    points[num_corners:] = 2 * points[num_corners:] - chord_middles
    return points

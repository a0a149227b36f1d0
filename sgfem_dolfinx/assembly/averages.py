"""The weights of goals that are averages: over a region, or over a small ball round a point."""

import functools
from typing import NamedTuple

import numpy as np

from .. import fitted
from ..arrays import Floats, Ints
from ..data.boundary import is_formula
from ..data.functional import Term
from ..data.functions import Data, SpatialFunction
from ..errors import InputError, place
from ..mesh import simplex
from ..mesh.grid import Grid
from ..mesh.refinement import CellCache
from ..parallel import collective
from .quadrature import Ball, Integrand

#: The least radius of a ball over the size of the coordinates, below which rounding blurs it.
_LEAST_RADIUS = 1e-9
#: Where 1 - d^2 / r^2 is below this, the bump is below e^-100, which is as good as 0.
_RIM = 1e-2
#: The fraction of a mean square below which a difference of mean squares is rounding.
_ROUNDING = 1e-10


def checked_mass(mass: float, term: Term, name: str) -> float:
    """Return the integral `mass` of an average's weight, or refuse it if it is not positive."""
    if mass > 0:
        return mass
    if term.centre is None:
        raise InputError(f"{name} averages over a region that the starting mesh does not see")
    raise InputError(
        f"{name} misses the domain: no cell lies within {term.radius:g} of {place(term.centre)}"
    )


def ball_of(term: Term, name: str, grid: Grid) -> Ball:
    """The support of an average round a point, checked against the grid. Collective."""
    centre = np.array(term.centre)
    is_valid = grid.dim <= len(centre) <= 3
    if len(centre) == 3 and grid.dim < 3:
        # A third coordinate must be 0, or the height of the plane that the mesh lies in.
        heights = grid.comm.allreduce(grid.origin.mesh.geometry.x[:1, 2].tolist())
        is_valid = centre[2] == 0 or centre[2] in heights
    if not is_valid:
        raise InputError(f"the point of {name} must have {grid.dim} coordinates, not {len(centre)}")
    least_radius = _LEAST_RADIUS * np.abs(grid.box()).max()
    if term.radius < least_radius:
        raise InputError(f"the radius of {name} must be at least {least_radius:g} on this mesh")
    return Ball(centre[: grid.dim], term.radius)


def bump(x: Floats, ball: Ball) -> Floats:
    """exp(-r^2 / (r^2 - d^2)) at the distance d < r from the ball's centre, and 0 outside.

    `x` has shape (3, n), and the result (n,).
    """
    offsets = (x[: len(ball.centre)] - ball.centre[:, None]) / ball.radius
    gap = 1 - np.sum(offsets**2, axis=0)
    return np.where(gap > _RIM, np.exp(-1 / np.maximum(gap, _RIM)), 0.0)


class ProjectedWeight(NamedTuple):
    """The L2 projection P w of a weight w on each cell's polynomials, scaled to the integral 1."""

    #: The Lagrange values of P w, (cells, nodes).
    nodal_values: Floats
    #: By cell, the quadrature error of the mean of w.
    defect: Floats
    #: By cell, the mean of (w - P w)^2.
    missed_variance: Floats


class Weight:
    """The weight of an average: 1 on a region, or a `bump`. All is collective.

    A form gets it as a polynomial on each cell that has the same moments. So a region need not
    follow the mesh, and a ball may be far smaller than a cell.

    Args:
        term: The average as the user stated it.
        name: What messages call its functional.
        grid: The starting grid.
    """

    def __init__(self, term: Term, name: str, grid: Grid) -> None:
        self._term = term
        self._name = name
        label = f"the region of {name}"
        if term.centre is None:
            ball = None
            function = SpatialFunction(_indicator_of(term.on, grid), label, grid)
        else:
            ball = ball_of(term, name, grid)
            function = SpatialFunction(functools.partial(bump, ball=ball), label, grid)
        self.integrand = Integrand(function, scale=fitted.WEIGHT_SCALE, support=ball)

    def on(self, grid: Grid, degree: int, cache: CellCache) -> ProjectedWeight:
        """The weight's projection on the polynomials of a `degree`, on each cell of `grid`."""
        keys = [(self, degree, name) for name in ("nodal values", "mean", "defect", "missed")]
        with collective(grid.comm):
            nodal_values, means, defect, missed_variance = cache.get(
                keys, lambda _, cells: self._project(grid, cells, degree)
            )
        mass = checked_mass(grid.comm.allreduce(means @ grid.volumes), self._term, self._name)
        return ProjectedWeight(nodal_values / mass, defect / mass, missed_variance / mass**2)

    def _project(self, grid: Grid, cells: Ints, degree: int) -> list[Floats]:
        """On `cells`, before scaling: the nodal values, their means, the defect, the variance."""
        moments = self.integrand.moments(grid, cells, simplices=grid.vertices[cells], degree=degree)
        (weighted,) = moments.weighted  # the weight has one component
        nodal_values = simplex.basis(grid.dim, degree).inverse_mass @ weighted
        missed_variance = moments.square - np.sum(nodal_values * weighted, axis=0)
        missed_variance[missed_variance <= _ROUNDING * moments.square] = 0
        defect = moments.defect
        if self.integrand.support is not None:
            # A bump is smooth, and its scaling cancels the error of its integral.
            defect = np.zeros(len(cells))
        means = _cell_means(grid, cells, nodal_values)
        return [nodal_values.T, means, defect, missed_variance]


def _indicator_of(region: object, grid: Grid) -> Data:
    """The function of space that is 1 on a region, given as for `Functional.average`."""
    if region is None:
        return 1.0
    if callable(region) or is_formula(region, grid, "cell"):
        return region
    tags = region if isinstance(region, list | tuple | set) else [region]
    return dict.fromkeys(tags, 1.0)


def _cell_means(grid: Grid, cells: Ints, nodal_values: Floats) -> Floats:
    """The integrals of polynomials (nodes, cells) over the true cells, per straight volume."""
    basis = simplex.basis_of_size(grid.dim, len(nodal_values))
    points, weights = simplex.rule(grid.dim, basis.degree + grid.dim)
    values = basis.values(points) @ nodal_values
    if grid.curvature:
        vertices = grid.vertices[cells]
        x = simplex.positions(vertices, points)
        is_flux = False
        (values,) = grid.curvature.pulled_back(values[None], cells, vertices, x, is_flux)
    return weights @ values

"""The integrals of a term that is given as data, cell by cell."""

import math

import numpy as np

from ..arrays import Floats, Ints
from ..data.boundary import BoundaryPart
from ..data.functional import Term
from ..data.functions import Points, SpatialFunction
from ..errors import InputError, integer, place
from ..mesh import simplex
from ..mesh.grid import Grid
from ..mesh.simplex import facet_corners, rotated, subdivided
from ..parallel import collective, largest
from ..stochastic.monomials import Monomial
from .detail import Subdivision
from .quadrature import Ball, Integrand

#: The two defects and the roughness of a cell; see `LoadVectors`.
EXTRAS = 3
#: How each of them scales with the data.
POWERS = np.array([[1], [1], [2]])
_BATCH = 16_384


class DataTerm:
    """A term times a raw `monomial`. It needs adaptive quadrature, which no compiled form has."""

    def __init__(
        self, term: Term, monomial: Monomial, name: str, grid: Grid, shape: tuple[int, ...]
    ) -> None:
        self.term, self.monomial, self._name = term, monomial, name
        self._block = math.prod(shape)
        self._part: BoundaryPart | None = term.on
        data, ball = term.data, None
        if term.kind in ("point", "boundary_mean"):
            direction = np.eye(self._block)[component_of(term, name, shape)].reshape(shape)
            data = direction
            if term.kind == "point":
                ball = ball_of(term, name, grid)
                data = lambda x: np.multiply.outer(direction, bump(x, ball))  # noqa: E731
        label = f"the {term.kind} of {name}" if term.kind in ("density", "flux") else name
        data_shape = (*shape, grid.dim) if term.kind == "flux" else shape
        function = SpatialFunction(data, label, grid, data_shape)
        if self._part is not None:
            self._part.check_one_value(function, label, grid)
        with collective(grid.comm):
            varies = ball is None and function.constant is None
            values = function(self.probes(grid)) if varies else np.zeros(0)
        scale = 0.3 if ball else 0.01 * largest(grid.comm, values)
        self.integrand = Integrand(
            function, scale, ball, "flux" if term.kind == "flux" else "density"
        )

    def probes(self, grid: Grid) -> Points:
        """Fixed points in the term's cells, or a hair inside its boundary facets.

        Stored fingerprints use them, so they must never change.
        """
        dim = grid.dim - (self._part is not None)
        reference = np.vstack([simplex.near_corners(dim, gap) for gap in (0.13, 0.43, 0.77)])
        if self._part is None:
            x = simplex.positions(grid.vertices, reference)
            return Points(grid, np.arange(grid.num_cells), x)
        cells, sides = np.nonzero(self._part.facets(grid))
        # On the boundary itself, data that vanishes there is rounding noise, which has no scale.
        inside = facet_corners(grid.dim) @ simplex.near_corners(grid.dim, 1e-3)
        x = simplex.positions(inside[sides] @ grid.vertices[cells], reference)
        return Points(grid, cells, x)

    def factor(self, grid: Grid, elements: Floats) -> float:
        """The weight; a mean is scaled to give 1 for v = 1 on this very grid. Collective."""
        if self.term.kind not in ("point", "boundary_mean"):
            return self.term.weight
        mass = grid.comm.allreduce(float(elements.sum()))
        return self.term.weight / checked_mass(mass, self.term, self._name)

    def integrate(self, grid: Grid, cells: Ints, parts: Subdivision, order: Ints | None) -> Floats:
        """For each of `cells`, the element vectors of X and Y, then the `EXTRAS`."""
        functions = parts.values(parts.children[0]).shape[-1]
        result = np.zeros((len(cells), functions * self._block + EXTRAS))
        turn = None if order is None else order[cells]
        vertices = rotated(grid.vertices[cells], turn)
        if self._part is None:
            jobs = [(np.ones(len(cells)), parts.children)]
        else:
            # Two cells share a facet inside the domain.
            shares = self._part.facets(grid)[cells] / (2 - grid.data["exterior"][cells])
            facets = rotated(shares, turn)
            halves = simplex.REGULAR[grid.dim - 1] @ facet_corners(grid.dim)[:, None]
            jobs = list(zip(facets.T, halves, strict=True))
        for weights, pieces in jobs:
            chosen = np.flatnonzero(weights)
            for start in range(0, len(chosen), _BATCH):
                rows = chosen[start : start + _BATCH]
                found = self._on_pieces(grid, cells[rows], vertices[rows], pieces, parts)
                result[rows] += weights[rows, None] * found
        if turn is not None:
            back = (2 * turn[:, :1] + np.arange(3)) % 3
            for nodes in (slice(3), slice(3, 6)):
                result[:, nodes] = rotated(result[:, nodes], back)
        return result

    def _on_pieces(
        self, grid: Grid, cells: Ints, vertices: Floats, pieces: Floats, parts: Subdivision
    ) -> Floats:
        count, n = len(pieces), len(cells)
        basis = simplex.basis(pieces.shape[1] - 1, parts.degree)
        simplices = subdivided(vertices, pieces)
        moments = self.integrand.moments(grid, np.tile(cells, count), simplices, parts.degree)
        size = simplex.measures(simplices[:n])  # all pieces of a cell are equally large
        weighted = moments.weighted.reshape(-1, basis.size * count, n)
        held = np.einsum("knc,knc->c", basis.inverse_mass @ moments.weighted, moments.weighted)
        missed = np.where(moments.square - held > 1e-10 * held, moments.square - held, 0)
        roughness = missed.reshape(count, n).sum(axis=0) * size**2 * count
        defect = moments.defect.reshape(count, n).sum(axis=0) * size
        if self.term.kind == "flux":
            inverse = simplex.inverse_jacobians(vertices)
            flux = weighted.reshape(self._block, grid.dim, -1, n)
            pulled = np.einsum("ijc,kjpc->kipc", inverse, flux).reshape(self._block, -1, n)
            tests = parts.gradients().transpose(3, 1, 2, 0)
            elements = -tests.reshape(len(tests), -1) @ pulled
            slope = np.sqrt(np.einsum("ijc,ijc->c", inverse, inverse))
            extras = [0 * defect, defect * slope, roughness * slope**2]
        else:
            tests = parts.values(basis.nodes @ pieces).T
            elements = tests.reshape(len(tests), -1) @ weighted
            # A mollifier is smooth, and its scaling cancels the error of its integral.
            extras = [defect * (self.term.kind != "point"), 0 * defect, roughness]
        return np.vstack([(elements * size).transpose(1, 0, 2).reshape(-1, n), extras]).T


def component_of(term: Term, name: str, shape: tuple[int, ...]) -> int:
    """The component that a term names; 0 for a scalar."""
    if not shape:
        if term.component is not None:
            raise InputError(f"{name} names a component, but the solution is a scalar")
        return 0
    if term.component is None:
        raise InputError(f"{name} must name a component of the vector solution, with component=")
    return integer(f"{name}: component", term.component, 0, shape[0] - 1)


def checked_mass(mass: float, term: Term, name: str) -> float:
    """The integral of a mean's weight, which must be positive."""
    if mass > 0:
        return mass
    if term.centre is None:
        raise InputError(f"{name} averages over a region that the starting mesh does not see")
    raise InputError(
        f"{name} misses the domain: no cell lies within {term.radius:g} of {place(term.centre)}"
    )


def ball_of(term: Term, name: str, grid: Grid) -> Ball:
    """The support of a mean round a point."""
    centre = np.array(term.centre)
    height = grid.origin.mesh.geometry.x[:1, 2].tolist()
    is_off = len(centre) == 3 > grid.dim and centre[2] not in (0, *grid.comm.allreduce(height))
    if len(centre) < grid.dim or len(centre) > 3 or is_off:
        raise InputError(f"the point of {name} must have {grid.dim} coordinates, not {len(centre)}")
    if term.radius < (least := 1e-9 * np.abs(grid.box()).max()):
        raise InputError(f"the radius of {name} must be at least {least:g} on this mesh")
    return Ball(centre[: grid.dim], term.radius)


def bump(x: Floats, ball: Ball) -> Floats:
    """Its weight."""
    gap = 1 - np.sum(((x[: len(ball.centre)] - ball.centre[:, None]) / ball.radius) ** 2, axis=0)
    return np.exp(-1 / np.maximum(gap, 1e-2)) * (gap > 1e-2)  # e^-100 is as good as 0

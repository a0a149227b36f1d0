"""The integrals of one term of a functional, cell by cell."""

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
from .detail import Subdivision
from .forms import assemble_vector, called_once, quadrature_error, templates
from .quadrature import Ball, Integrand
from .space import Space

#: The two defects and the roughness of a cell; see `LoadVectors`.
EXTRAS = 3
_BATCH = 16_384


class FormTerm:
    """A term given as a UFL form. All is collective."""

    def __init__(self, term: Term, name: str, grid: Grid, shape: tuple[int, ...]) -> None:
        self.term, build = term, called_once(term.data)
        self._template = templates(build, name, grid)
        self._gap = templates(lambda v: quadrature_error(build(v)), name, grid)
        # The Functions in the form must be known before the grid is refined.
        self._template((simplex.element(grid.dim, 1, shape),))

    def vector(self, space: Space) -> Floats:
        """This rank's cells' share, over owned and ghost unknowns."""
        template = self._template((space.function_space.ufl_element(),))
        return self.term.weight * assemble_vector(template.bind(space.grid, [space.function_space]))

    def extras(self, space: Space) -> Floats:
        """(EXTRAS, cells), from the gap between the form's quadrature and a much finer one."""
        grid = space.grid
        element = simplex.element(grid.dim, space.basis.degree, space.shape, broken=True)
        broken = grid.function_space(element)
        gaps = assemble_vector(self._gap((element,)).bind(grid, [broken])).reshape(-1, space.block)
        # The finer rule is not exact either: hence 2.
        gaps = 2 * self.term.weight * gaps[broken.dofmap.list]
        whole = np.abs(gaps).sum(axis=(1, 2))
        return np.array([np.abs(gaps.sum(axis=1)).sum(axis=1), whole / 2, whole**2])


class DataTerm:
    """A term given as data. It needs adaptive quadrature, which no compiled form has."""

    def __init__(self, term: Term, name: str, grid: Grid, shape: tuple[int, ...]) -> None:
        self.term, self._name = term, name
        self._block = math.prod(shape)
        self._part: BoundaryPart | None = None
        if term.kind.startswith("boundary"):
            known = isinstance(term.on, BoundaryPart)
            self._part = term.on if known else BoundaryPart(term.on, name, grid)
        data, ball = term.data, None
        if term.kind in ("point", "boundary_mean"):
            direction = _direction(term.component, name, shape)
            data = direction
            if term.kind == "point":
                ball = _ball(term, name, grid)
                data = lambda x: np.multiply.outer(direction, _bump(x, ball))  # noqa: E731
        label = f"the {term.kind} of {name}" if term.kind in ("density", "flux") else name
        data_shape = (*shape, grid.dim) if term.kind == "flux" else shape
        function = SpatialFunction(data, label, grid, data_shape)
        with collective(grid.comm):
            varies = ball is None and function.constant is None
            values = function(self.probes(grid)) if varies else np.zeros(0)
        scale = 0.3 if ball else 0.01 * largest(grid.comm, values)
        self.integrand = Integrand(function, scale, ball)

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
        corners = np.array([facet_corners(grid.dim, f) for f in range(grid.dim + 1)])
        inside = corners @ simplex.near_corners(grid.dim, 1e-3)
        x = simplex.positions(inside[sides] @ grid.vertices[cells], reference)
        return Points(grid, cells, x)

    def factor(self, grid: Grid, elements: Floats) -> float:
        """The weight; a mean is scaled to give 1 for v = 1 on this very grid. Collective."""
        if self.term.kind not in ("point", "boundary_mean"):
            return self.term.weight
        mass = grid.comm.allreduce(float(elements.sum()))
        if mass <= 0:
            raise InputError(
                f"{self._name} misses the domain: no cell lies within {self.term.radius:g} "
                f"of {place(self.term.data)}"
            )
        return self.term.weight / mass

    def integrate(self, grid: Grid, cells: Ints, parts: Subdivision, order: Ints | None) -> Floats:
        """For each of `cells`, the element vectors of X and Y, then the `EXTRAS`."""
        functions = parts.values(parts.children[0]).shape[-1]
        result = np.zeros((len(cells), functions * self._block + EXTRAS))
        turn = None if order is None else order[cells]
        vertices = rotated(grid.vertices[cells], turn)
        if self._part is None:
            jobs = [(np.arange(len(cells)), parts.children)]
        else:
            facets = rotated(self._part.facets(grid)[cells], turn)
            halves, sides = simplex.REGULAR[grid.dim - 1], range(grid.dim + 1)
            jobs = [(facets[:, f].nonzero()[0], halves @ facet_corners(grid.dim, f)) for f in sides]
        for chosen, pieces in jobs:
            for start in range(0, len(chosen), _BATCH):
                rows = chosen[start : start + _BATCH]
                result[rows] += self._on_pieces(grid, cells[rows], vertices[rows], pieces, parts)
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


def _direction(component: int | None, name: str, shape: tuple[int, ...]) -> Floats:
    if not shape:
        if component is not None:
            raise InputError(f"{name} names a component, but the solution is a scalar")
        return np.array(1.0)
    if component is None:
        raise InputError(f"{name} must name a component of the vector solution")
    return np.eye(shape[0])[integer(f"{name}: component", component, 0, shape[0] - 1)]


def _ball(term: Term, name: str, grid: Grid) -> Ball:
    centre = np.array(term.data)
    if len(centre) < grid.dim or len(centre) > 3 or centre[grid.dim :].any():
        raise InputError(f"the point of {name} must have {grid.dim} coordinates, not {len(centre)}")
    if term.radius < (least := 1e-9 * np.abs(grid.box()).max()):
        raise InputError(f"the radius of {name} must be at least {least:g} on this mesh")
    return Ball(centre[: grid.dim], term.radius)


def _bump(x: Floats, ball: Ball) -> Floats:
    gap = 1 - np.sum(((x[: len(ball.centre)] - ball.centre[:, None]) / ball.radius) ** 2, axis=0)
    return np.exp(-1 / np.maximum(gap, 1e-2)) * (gap > 1e-2)  # e^-100 is as good as 0

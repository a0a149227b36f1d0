"""A functional's vectors on a space and its detail space."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from ..arrays import Floats, Ints
from ..errors import InputError, integer, place
from ..parallel import collective
from . import simplex
from .boundary import BoundaryPart, facet_corners
from .detail import Detail, Subdivision, rotated
from .forms import FormTemplate, assemble_vector
from .functional import Term
from .functions import Points, SpatialFunction
from .grid import Grid
from .quadrature import Ball, Integrand, subdivided
from .refinement import CellCache
from .space import CellPolynomials, Space

# The last columns of a term's cell integrals; see `LoadVectors`.
_EXTRAS = 3
_BATCH = 16_384


@dataclass
class LoadVectors:
    """This rank's cells' share of L_m(v), by parameter m; L_0 is there always."""

    coarse: dict[int, Floats]
    detail: dict[int, Floats]
    #: By cell, the quadrature error per unit of v, and per unit of its variation over the cell.
    defects: Floats
    #: By cell, |T| times the squared L2 norm of what its children's polynomials miss of the data.
    roughness: Floats

    def centred(self, means: Sequence[float]) -> "LoadVectors":
        """The same functional in the factors y_m - means[m - 1]."""

        def shifted(vectors: dict[int, Floats]) -> dict[int, Floats]:
            return {**vectors, 0: vectors[0] + sum(means[m - 1] * vectors[m] for m in vectors if m)}

        return replace(self, coarse=shifted(self.coarse), detail=shifted(self.detail))


class Load:
    """A functional checked against a grid, ready for it and its refinements. Collective."""

    def __init__(
        self, terms: Sequence[Term], name: str, grid: Grid, shape: tuple[int, ...]
    ) -> None:
        self.name, self._grid = name, grid
        self._forms = [term for term in terms if term.kind == "form"]
        integrals = [_Integral(t, name, grid, shape) for t in terms if t.kind != "form"]
        self._integrals = [term for term in integrals if not term.integrand.function.is_zero]
        self._templates: dict[tuple[int, Any], FormTemplate] = {}
        #: The parameters whose L_m is there, with 0.
        self.parameters = sorted({0, *(term.parameter for term in terms)})
        self.has_forms = bool(self._forms)
        self.is_zero = not (self._forms or self._integrals)
        for position in range(len(self._forms)):  # the Functions in them must be known from now on
            self._template(position, simplex.element(grid.dim, 1, shape))

    def _template(self, position: int | None, element: Any, data: Any = None) -> FormTemplate:
        key = (-1 if position is None else position, element)
        if key not in self._templates:
            build = _density_form if position is None else self._forms[position].data
            self._templates[key] = FormTemplate(build, self.name, self._grid, [element], data)
        return self._templates[key]

    def assemble(
        self, space: Space, detail: Detail | None, parts: Subdivision, cache: CellCache
    ) -> LoadVectors:
        """The vectors on `space` and, if given, `detail`. Collective."""
        grid, size, block = space.grid, space.basis.size, space.block
        order = None if detail is None else detail.order
        with collective(grid.comm):
            arrays = cache.get(
                self._integrals,
                lambda terms, cells: [term.integrate(grid, cells, parts, order) for term in terms],
            )
        layouts = [space] if detail is None else [space, detail.layout]
        vectors = [{m: np.zeros(layout.halo.size) for m in self.parameters} for layout in layouts]
        extras = np.zeros((_EXTRAS, grid.num_cells))
        for term, array in zip(self._integrals, arrays, strict=True):
            elements = array[:, :-_EXTRAS].reshape(
                len(array), (array.shape[1] - _EXTRAS) // block, block
            )
            factor = term.factor(grid, elements[:, :size])
            vectors[0][term.parameter] += factor * self._coarse_vector(space, elements[:, :size])
            if detail is not None:
                vectors[1][term.parameter] += factor * detail.layout.add_up(elements[:, size:])
            extras += array[:, -_EXTRAS:].T * np.abs([[factor], [factor], [factor**2]])
        for position, form in enumerate(self._forms):
            for layout, by_parameter in zip(layouts, vectors, strict=True):
                assert isinstance(layout, Space)  # `Scheme` sees to it
                template = self._template(position, layout.function_space.ufl_element())
                by_parameter[form.parameter] += form.weight * assemble_vector(
                    template.bind([layout])
                )
        with collective(grid.comm):
            if not all(np.isfinite(v).all() for each in vectors for v in each.values()):
                raise InputError(f"{self.name} is not finite")
        return LoadVectors(vectors[0], vectors[-1], extras[:2], extras[2])

    def _coarse_vector(self, space: Space, elements: Floats) -> Floats:
        """Assemble the polynomial density that has these moments on each cell."""
        grid = space.grid
        element = simplex.element(grid.dim, space.basis.degree, space.shape, broken=True)
        values = np.tensordot(elements, space.basis.inverse_mass, (1, 0)).transpose(0, 2, 1)
        density = CellPolynomials(grid, element).set(values / grid.volumes[:, None, None])
        template = self._template(None, space.function_space.ufl_element(), element)
        return assemble_vector(template.bind([space], density))

    def check_seen(self, vectors: LoadVectors, *, required: bool) -> None:
        """Complain of data that vanishes at every quadrature point. Collective."""
        comm = self._grid.comm
        arrays = [*vectors.coarse.values(), *vectors.detail.values(), vectors.roughness]
        if comm.allreduce(any(array.any() for array in arrays), op=MPI.LOR):
            return
        message = (
            f"{self.name} is zero at every quadrature point: its support misses the domain, "
            "or is too small for the starting mesh to see"
        )
        if required:
            raise InputError(message)
        if not self.is_zero and comm.rank == 0:
            warnings.warn(message, stacklevel=2)


def _density_form(density: Any, v: Any) -> ufl.Form:
    return ufl.inner(density, v) * ufl.dx


class _Integral:
    """A term given as data. It needs adaptive quadrature, which no compiled form has."""

    def __init__(self, term: Term, name: str, grid: Grid, shape: tuple[int, ...]) -> None:
        self.parameter, self._term, self._name = term.parameter, term, name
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
        function = SpatialFunction(
            data, label, grid, (*shape, grid.dim) if term.kind == "flux" else shape
        )
        scale = 0.3 if ball else 0.0 if self._part else 0.01 * _largest(function, grid)
        self.integrand = Integrand(function, scale, ball)

    def factor(self, grid: Grid, elements: Floats) -> float:
        """The weight; a mean is scaled to give 1 for v = 1 on this very grid. Collective."""
        if self._term.kind not in ("point", "boundary_mean"):
            return self._term.weight
        mass = grid.comm.allreduce(float(elements.sum()))
        if mass <= 0:
            raise InputError(
                f"{self._name} misses the domain: no cell lies within {self._term.radius:g} "
                f"of {place(self._term.data)}"
            )
        return self._term.weight / mass

    def integrate(self, grid: Grid, cells: Ints, parts: Subdivision, order: Ints | None) -> Floats:
        """For each of `cells`, the element vectors of X and Y, then the `_EXTRAS`."""
        functions = parts.values(parts.children[0]).shape[-1]
        result = np.zeros((len(cells), functions * self._block + _EXTRAS))
        turn = None if order is None else order[cells]
        vertices = rotated(grid.vertices[cells], turn)
        if self._part is None:
            jobs = [(np.arange(len(cells)), parts.children)]
        else:
            facets = rotated(self._part.facets(grid)[cells], turn)
            jobs = [
                (
                    np.flatnonzero(facets[:, f]),
                    simplex.REGULAR[grid.dim - 1] @ facet_corners(grid.dim, f),
                )
                for f in range(grid.dim + 1)
            ]
        for chosen, pieces in jobs:
            for start in range(0, len(chosen), _BATCH):
                rows = chosen[start : start + _BATCH]
                result[rows] += self._on_pieces(grid, cells[rows], vertices[rows], pieces, parts)
        if turn is not None:
            back = (2 * turn[:, :1] + np.arange(3)) % 3
            result[:, :3], result[:, 3:6] = (
                rotated(result[:, :3], back),
                rotated(result[:, 3:6], back),
            )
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
        if self._term.kind == "flux":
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
            extras = [defect * (self._term.kind != "point"), 0 * defect, roughness]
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


def _largest(function: SpatialFunction, grid: Grid) -> float:
    """The largest size of the data at the centres of the cells. Collective."""
    x = simplex.positions(grid.vertices, np.full((1, grid.dim + 1), 1 / (grid.dim + 1)))
    with collective(grid.comm):
        values = function(Points(grid, np.arange(grid.num_cells), x))
    return grid.comm.allreduce(float(np.abs(values).max(initial=0)), op=MPI.MAX)

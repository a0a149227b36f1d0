"""The terms of a load that are given as data, integrated cell by cell with adaptive quadrature.

A *load* is a source or a goal. With f a function of space, the kinds of term here are:

    density        the integral of f v
    flux           the integral of -f . grad v
    boundary       the integral of f v over some facets
    boundary_mean  the mean of a component of v over some facets
    point          the mean of a component of v, weighted by a bump round a point

Each is wanted for the basis functions of the space X and of its detail space Y. Those are
polynomials on the children of a cell, so the moments of f on the children give all the integrals.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .. import fitted
from ..arrays import Floats, Ints
from ..data.boundary import BoundaryPart
from ..data.functional import Term
from ..data.functions import Data, Points, SpatialFunction
from ..errors import InputError, integer
from ..mesh import simplex
from ..mesh.grid import Grid
from ..mesh.refinement import CellCache
from ..mesh.simplex import facet_corners, rotated, subdivided
from ..parallel import collective, largest
from ..stochastic.monomials import Monomial
from .averages import ball_of, bump, checked_mass
from .detail import Subdivision
from .load_errors import LoadErrors
from .load_terms import AssembledTerm, AssemblyContext
from .quadrature import Ball, Integrand, Moments
from .space import Space

#: The kinds of term that are scaled to give 1 for v = 1.
_MEANS = ("point", "boundary_mean")
#: The cells that are integrated at once, which bounds the memory.
_BATCH = 16_384
#: The fraction of a mean square below which a difference of mean squares is rounding.
_ROUNDING = 1e-10
#: How far the probes lie from the corners toward the centre, and inside a facet. Stored
#: fingerprints depend on both.
_PROBE_DISTANCES = (0.13, 0.43, 0.77)
_PROBE_DEPTH = 1e-3


class _CellIntegrals(NamedTuple):
    """A term's integrals over some cells."""

    #: (cells, functions * components): first for the functions of X, then for those of Y.
    element_vectors: Floats
    errors: LoadErrors

    def as_rows(self) -> Floats:
        """One row of numbers for each cell, as a `CellCache` keeps them."""
        errors = self.errors
        columns = [errors.value_defect, errors.variation_defect, errors.roughness]
        return np.vstack([*columns, self.element_vectors.T]).T

    @staticmethod
    def from_rows(rows: Floats) -> "_CellIntegrals":
        """The inverse of `as_rows`. Its arrays are views of `rows`."""
        errors = LoadErrors(
            value_defect=rows[:, 0], variation_defect=rows[:, 1], roughness=rows[:, 2]
        )
        return _CellIntegrals(element_vectors=rows[:, 3:], errors=errors)

    @staticmethod
    def zero_rows(num_cells: int, element_size: int) -> Floats:
        """The rows of a term that is zero."""
        return np.zeros((num_cells, 3 + element_size))


class _Region(NamedTuple):
    """A part of the reference cell to integrate over: all of it, or one facet."""

    #: The equally large simplices that it is cut into, (pieces, corners, dim + 1), barycentric.
    pieces: Floats
    #: For each cell, the factor with which this part of it counts; 0 if it does not.
    weights: Floats


class DataTerm:
    """A `LoadTerm` that is given as data. Making one is collective.

    Args:
        term: The term as the user stated it, with data that holds no parameter.
        monomial: The product of raw parameters y_m that multiplies it.
        name: What messages call it.
        grid: The starting grid.
        shape: The shape of the solution's values.
    """

    def __init__(
        self, term: Term, monomial: Monomial, name: str, grid: Grid, shape: tuple[int, ...]
    ) -> None:
        self.term = term
        self.monomial = monomial
        self._name = name
        self._num_components = math.prod(shape)
        self._boundary_part: BoundaryPart | None = term.on

        data, ball = _data_and_support(term, name=name, grid=grid, shape=shape)
        label = f"the {term.kind} of {name}" if term.kind in ("density", "flux") else name
        data_shape = (*shape, grid.dim) if term.kind == "flux" else shape
        function = SpatialFunction(data, label, grid, shape=data_shape)
        if self._boundary_part is not None:
            self._boundary_part.check_one_value(function, label, grid)
        self.integrand = Integrand(
            function,
            scale=self._scale_of(function, grid) if ball is None else fitted.WEIGHT_SCALE,
            support=ball,
            role="flux" if term.kind == "flux" else "density",
        )

    def _scale_of(self, function: SpatialFunction, grid: Grid) -> float:
        """The size below which quadrature need not follow the data's own size. Collective."""
        if function.constant is not None:
            return 0.0
        with collective(grid.comm):
            values = function(self.probes(grid))
        return fitted.DATA_SCALE * largest(grid.comm, values)

    def probes(self, grid: Grid) -> Points:
        """Fixed points in the term's cells, or a hair inside its boundary facets.

        Stored fingerprints use them, so they must never change.
        """
        if self._boundary_part is None:
            x = simplex.positions(grid.vertices, _reference_probes(grid.dim))
            return Points(grid, np.arange(grid.num_cells), x)
        cells, sides = np.nonzero(self._boundary_part.facets(grid))
        # On the boundary itself, data that vanishes there is rounding noise, which has no scale.
        inner_facets = facet_corners(grid.dim) @ simplex.near_corners(grid.dim, _PROBE_DEPTH)
        corners = inner_facets[sides] @ grid.vertices[cells]
        return Points(grid, cells, simplex.positions(corners, _reference_probes(grid.dim - 1)))

    def bind(self, space: Space, cache: CellCache) -> "DataTerm":
        """The term itself, since nothing in it is tied to one grid."""
        return self

    def assemble(self, context: AssemblyContext) -> AssembledTerm:
        """The vectors on X and Y, and their errors. Only new cells are integrated. Collective."""
        space = context.space
        grid = space.grid
        with collective(grid.comm):
            (rows,) = context.cache.get([self], lambda _, cells: [self._integrate(context, cells)])
        integrals = _CellIntegrals.from_rows(rows)

        num_functions = integrals.element_vectors.shape[1] // space.block
        elements = integrals.element_vectors.reshape(len(rows), num_functions, space.block)
        elements_of_space = elements[:, : space.basis.size]
        elements_of_detail = elements[:, space.basis.size :]
        factor = self._factor(grid, elements_of_space)
        on_detail = None
        if context.detail is not None:
            on_detail = factor * context.detail.layout.add_up(elements_of_detail)
        return AssembledTerm(
            on_space=factor * space.add_up(elements_of_space),
            on_detail=on_detail,
            errors=integrals.errors.scaled(factor),
        )

    def _factor(self, grid: Grid, elements_of_space: Floats) -> float:
        """The term's weight; a mean is scaled to give 1 for v = 1 on this very grid. Collective."""
        if self.term.kind not in _MEANS:
            return self.term.weight
        mass = grid.comm.allreduce(float(elements_of_space.sum()))
        return self.term.weight / checked_mass(mass, self.term, self._name)

    def _integrate(self, context: AssemblyContext, cells: Ints) -> Floats:
        """The `_CellIntegrals` of `cells`, as rows. Raises on this rank alone."""
        grid = context.space.grid
        subdivision = context.subdivision
        # Bisection numbers each triangle's vertices from the one opposite its longest edge.
        order = None
        if context.detail is not None and context.detail.order is not None:
            order = context.detail.order[cells]
        vertices = rotated(grid.vertices[cells], order)

        element_size = subdivision.num_functions * self._num_components
        rows = _CellIntegrals.zero_rows(len(cells), element_size)
        for region in self._regions(grid, cells, subdivision=subdivision, order=order):
            counted = np.flatnonzero(region.weights)
            for start in range(0, len(counted), _BATCH):
                batch = counted[start : start + _BATCH]
                integrals = self._on_pieces(
                    grid,
                    cells=cells[batch],
                    vertices=vertices[batch],
                    pieces=region.pieces,
                    subdivision=subdivision,
                )
                rows[batch] += region.weights[batch, None] * integrals.as_rows()
        if order is not None:
            _rotate_back(_CellIntegrals.from_rows(rows).element_vectors, order)
        return rows

    def _regions(
        self, grid: Grid, cells: Ints, subdivision: Subdivision, order: Ints | None
    ) -> Iterator[_Region]:
        """The whole cell; or, for a term on the boundary, each of its facets in turn."""
        if self._boundary_part is None:
            yield _Region(pieces=subdivision.children, weights=np.ones(len(cells)))
            return
        # A facet inside the domain is met from both its cells, so it counts half each time.
        fractions = np.where(grid.data["exterior"][cells], 1.0, 0.5)
        is_in_part = self._boundary_part.facets(grid)[cells]
        weights = rotated(np.where(is_in_part, fractions, 0.0), order)
        for facet, corners in enumerate(facet_corners(grid.dim)):
            yield _Region(pieces=simplex.REGULAR[grid.dim - 1] @ corners, weights=weights[:, facet])

    def _on_pieces(
        self, grid: Grid, cells: Ints, vertices: Floats, pieces: Floats, subdivision: Subdivision
    ) -> _CellIntegrals:
        """The integrals over the reference `pieces` of cells with `vertices` (cells, dim + 1, dim).

        On a piece S, a test function v is sum_i v(x_i) l_i, with the Lagrange functions l_i of S.
        So the integral of f v is |S| sum_i v(x_i) mean_S(f l_i); likewise with grad v for a flux.
        """
        num_pieces, num_corners, _ = pieces.shape
        num_cells = len(cells)
        basis = simplex.basis(num_corners - 1, subdivision.degree)
        simplices = subdivided(vertices, pieces)  # the first piece of all cells, then the second
        moments = self.integrand.moments(
            grid, np.tile(cells, num_pieces), simplices=simplices, degree=subdivision.degree
        )
        piece_size = simplex.measures(simplices[:num_cells])
        # (components of f, nodes * pieces, cells)
        weighted = moments.weighted.reshape(-1, basis.size * num_pieces, num_cells)

        missed = _missed_mean_squares(moments, basis).reshape(num_pieces, num_cells)
        roughness = missed.sum(axis=0) * piece_size**2 * num_pieces
        defect = moments.defect.reshape(num_pieces, num_cells).sum(axis=0) * piece_size
        zeros = np.zeros(num_cells)

        if self.term.kind == "flux":
            # f . grad v = (J^-1 f) . (the gradient of v on the reference cell)
            inverse = simplex.inverse_jacobians(vertices)
            flux = weighted.reshape(self._num_components, grid.dim, -1, num_cells)
            reference_flux = np.einsum("ijc,kjpc->kipc", inverse, flux)
            weighted = reference_flux.reshape(self._num_components, -1, num_cells)
            tests = -subdivision.gradients().transpose(3, 1, 2, 0)  # (function, dim, node, piece)
            slope = np.sqrt(np.einsum("ijc,ijc->c", inverse, inverse))  # of a v that varies by 1
            errors = LoadErrors(
                value_defect=zeros, variation_defect=defect * slope, roughness=roughness * slope**2
            )
        else:
            tests = subdivision.values(basis.nodes @ pieces).T  # (function, node, piece)
            if self.term.kind == "point":
                defect = zeros  # a bump is smooth, and its scaling cancels its integral's error
            errors = LoadErrors(value_defect=defect, variation_defect=zeros, roughness=roughness)

        # (components of v, functions, cells)
        elements = (tests.reshape(len(tests), -1) @ weighted) * piece_size
        return _CellIntegrals(elements.transpose(1, 0, 2).reshape(-1, num_cells).T, errors)


def component_of(term: Term, name: str, shape: tuple[int, ...]) -> int:
    """The component that a term names, checked against the solution's shape; 0 for a scalar."""
    if not shape:
        if term.component is not None:
            raise InputError(f"{name} names a component, but the solution is a scalar")
        return 0
    if term.component is None:
        raise InputError(f"{name} must name a component of the vector solution, with component=")
    return integer(f"{name}: component", term.component, 0, shape[0] - 1)


def _data_and_support(
    term: Term, name: str, grid: Grid, shape: tuple[int, ...]
) -> tuple[Data, Ball | None]:
    """The function f that a term integrates, and the ball outside which it is known to vanish."""
    if term.kind not in _MEANS:
        return term.data, None
    unit_vector = np.eye(math.prod(shape))[component_of(term, name, shape)].reshape(shape)
    if term.kind == "boundary_mean":
        return unit_vector, None
    ball = ball_of(term, name, grid)

    def directed_bump(x: Floats) -> Floats:
        return np.multiply.outer(unit_vector, bump(x, ball))

    return directed_bump, ball


def _reference_probes(dim: int) -> Floats:
    """Three points near each corner of the reference simplex, in barycentric coordinates."""
    return np.vstack([simplex.near_corners(dim, distance) for distance in _PROBE_DISTANCES])


def _missed_mean_squares(moments: Moments, basis: simplex.Basis) -> Floats:
    """By simplex, mean |f - P f|^2 = mean |f|^2 - mean |P f|^2, where P projects on `basis`."""
    projection = basis.inverse_mass @ moments.weighted
    projected_square = np.einsum("knc,knc->c", projection, moments.weighted)
    missed = moments.square - projected_square
    return np.where(missed > _ROUNDING * projected_square, missed, 0)


def _rotate_back(element_vectors: Floats, order: Ints) -> None:
    """Undo, in place, the rotation `order` (cells, 3) of triangles' vertices and edges.

    The element vectors (cells, 6) have an entry for each vertex, and then one for each edge.
    """
    shift = order[:, :1]  # order[c, i] is (shift[c] + i) mod 3
    inverse_order = (np.arange(3) - shift) % 3
    at_vertices = slice(0, 3)
    at_edges = slice(3, 6)
    for entries in (at_vertices, at_edges):
        element_vectors[:, entries] = rotated(element_vectors[:, entries], inverse_order)

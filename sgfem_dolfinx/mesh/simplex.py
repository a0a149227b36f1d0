"""Reference simplices and the geometry of arrays of simplices.

Reference points are barycentric. An array of simplices has shape (simplices, vertices, dim).
"""

import functools
import math
from typing import Any

import basix
import basix.ufl
import numpy as np

from ..arrays import Floats, Ints

_CELLS = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


@functools.cache
def edges(dim: int) -> Ints:
    """The two local vertices of each local edge, in DOLFINx's order."""
    return np.array(basix.topology(_CELLS[dim])[1])


def _pieces(dim: int, spelling: str) -> Floats:
    # A vertex "02" is the midpoint of vertices 0 and 2.
    corners = np.eye(dim + 1)
    pieces = [piece.split() for piece in spelling.split(",")]
    return np.array([[corners[list(map(int, v))].mean(axis=0) for v in piece] for piece in pieces])


#: The regular subdivision: (children, vertices, dim + 1).
REGULAR = {
    1: _pieces(1, "0 01, 01 1"),
    2: _pieces(2, "0 01 02, 01 1 12, 02 12 2, 12 02 01"),
    3: _pieces(
        3,
        "0 01 02 03, 01 1 12 13, 02 12 2 23, 03 13 23 3,"
        "01 02 03 13, 01 02 12 13, 02 12 13 23, 02 03 13 23",
    ),
}
#: Three bisections of a triangle whose longest edge lies opposite vertex 0.
BISECTED = _pieces(2, "0 01 12, 01 1 12, 0 12 02, 02 12 2")


@functools.cache
def rule(dim: int, degree: int) -> tuple[Floats, Floats]:
    """Interior quadrature points, and positive weights that sum to 1."""
    kind = basix.QuadratureType.gauss_jacobi if dim == 1 else basix.QuadratureType.xiao_gimbutas
    points, weights = basix.make_quadrature(_CELLS[dim], degree, rule=kind)
    return barycentric(points), weights / weights.sum()


def near_corners(dim: int, distance: float) -> Floats:
    """Points just inside the vertices, where data that jumps between cells is unambiguous."""
    return np.eye(dim + 1) * (1 - distance) + distance / (dim + 1)


def barycentric(points: Floats) -> Floats:
    """Reference coordinates (..., dim) as barycentric ones (..., dim + 1)."""
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)


@functools.cache
def element(dim: int, degree: int, shape: tuple[int, ...] = (), broken: bool = False) -> Any:
    """A UFL Lagrange element, continuous unless `broken`."""
    broken = broken or degree == 0
    return basix.ufl.element("P", _CELLS[dim], degree, discontinuous=broken, shape=shape or None)


class Basis:
    """The scalar nodal basis of `element(dim, degree)`."""

    def __init__(self, dim: int, degree: int) -> None:
        self._element = element(dim, degree).basix_element
        self.dim, self.degree = dim, degree
        self.nodes = barycentric(self._element.points)
        self.size = len(self.nodes)

    def _tabulate(self, points: Floats, derivatives: int) -> Floats:
        flat = np.ascontiguousarray(points.reshape(-1, self.dim + 1)[:, 1:], dtype=np.float64)
        if len(flat) == 0:
            return np.zeros((self.dim + 1, *points.shape[:-1], self.size))
        return self._element.tabulate(derivatives, flat).reshape(-1, *points.shape[:-1], self.size)

    def values(self, points: Floats) -> Floats:
        """The basis at points (..., dim + 1), with shape (..., size)."""
        return self._tabulate(points, 0)[0]

    def gradients(self, points: Floats) -> Floats:
        """Its reference gradients, with shape (dim, ..., size)."""
        return self._tabulate(points, 1)[1:]

    @functools.cached_property
    def inverse_mass(self) -> Floats:
        """The inverse of the mass matrix on a simplex of measure 1."""
        points, weights = rule(self.dim, max(2 * self.degree, 1))
        values = self.values(points)
        return np.linalg.inv(values.T @ (weights[:, None] * values))


@functools.cache
def basis(dim: int, degree: int) -> Basis:
    """The shared `Basis` of an element."""
    return Basis(dim, degree)


def basis_of_size(dim: int, size: int) -> Basis:
    """The Lagrange basis with `size` functions."""
    return basis(dim, next(k for k in range(size) if math.comb(dim + k, k) == size))


def positions(simplices: Floats, points: Floats) -> Floats:
    """Reference points (q, vertices) mapped into each simplex, with shape (3, q, simplices)."""
    x = np.zeros((3, len(points), len(simplices)))
    np.matmul(points, np.ascontiguousarray(simplices.T), out=x[: simplices.shape[2]])
    return x


def _sides(simplices: Floats) -> Floats:
    # Simplices run along the last axis, where NumPy is fast: (sides, dim, simplices).
    vertices = np.ascontiguousarray(simplices.transpose(1, 2, 0))
    return vertices[1:] - vertices[0]


def measures(simplices: Floats) -> Floats:
    """Lengths, areas or volumes."""
    sides = _sides(simplices)
    if len(sides) == 1:
        return np.linalg.norm(sides[0], axis=0)
    if sides.shape[1] == 2:
        return np.abs(sides[0, 0] * sides[1, 1] - sides[0, 1] * sides[1, 0]) / 2
    normal = np.cross(sides[0], sides[1], axis=0)
    if len(sides) == 2:
        return np.linalg.norm(normal, axis=0) / 2
    return np.abs(np.sum(normal * sides[2], axis=0)) / 6


def inverse_jacobians(cells: Floats) -> Floats:
    """d(reference coordinate i) / d(x_j), with shape (i, j, cells)."""
    sides = _sides(cells)
    if len(sides) == 2:
        rows = np.array([[sides[1, 1], -sides[1, 0]], [-sides[0, 1], sides[0, 0]]])
    else:
        rows = np.array([np.cross(sides[i - 2], sides[i - 1], axis=0) for i in range(3)])
    return rows / np.sum(rows[0] * sides[0], axis=0)


def stretches(cells: Floats) -> Floats:
    """The longest edge over the least height: 2 for half a square."""
    gradients = inverse_jacobians(cells)
    gradients = np.concatenate([gradients, gradients.sum(axis=0, keepdims=True)])
    return np.sqrt(squared_lengths(cells).max(axis=0) * np.sum(gradients**2, axis=1).max(axis=0))


def coordinates_in(cells: Floats, x: Floats) -> Floats:
    """The inverse of `positions`: x of shape (dim or 3, q, cells) as (q, cells, dim + 1)."""
    offsets = x[: cells.shape[2]] - cells[:, 0].T[:, None]
    return barycentric(np.einsum("ijc,jqc->qci", inverse_jacobians(cells), offsets))


def squared_lengths(simplices: Floats) -> Floats:
    """Those of the edges, with shape (edges, simplices)."""
    vertices = np.ascontiguousarray(simplices.transpose(1, 2, 0))
    start, end = edges(len(vertices) - 1).T
    return np.sum((vertices[start] - vertices[end]) ** 2, axis=1)


def longest_edge_first(triangles: Floats) -> Ints:
    """For each triangle, its vertex numbers starting opposite the longest edge."""
    turns = np.array([[0, 1, 2], [1, 2, 0], [2, 0, 1]])
    return turns[squared_lengths(triangles).argmax(axis=0)]


def rotated(values: Floats, order: Ints | None) -> Floats:
    """Values for each vertex, edge or facet of each cell, (cells, 3, ...), in the given order."""
    if order is None:
        return values
    flat = values.reshape(-1, *values.shape[2:])
    return np.take(flat, order + np.arange(0, order.size, 3)[:, None], axis=0)


def subdivided(simplices: Floats, pieces: Floats) -> Floats:
    """The reference `pieces` of all simplices: first all the first pieces, and so on."""
    count, width, _ = pieces.shape
    x = pieces.reshape(count * width, -1) @ np.ascontiguousarray(simplices.T)
    dim = simplices.shape[2]
    return x.reshape(dim, count, width, -1).transpose(1, 3, 2, 0).reshape(-1, width, dim)


def facet_corners(dim: int) -> Floats:
    """The vertices of each local facet, which lies opposite the vertex of the same number."""
    return np.array([np.delete(np.eye(dim + 1), facet, axis=0) for facet in range(dim + 1)])

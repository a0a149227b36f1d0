"""Reference simplices and the geometry of arrays of simplices.

Reference points are barycentric. An array of simplices has shape (simplices, vertices, dim).
Facet i of a simplex lies opposite its vertex i. Nothing here is collective.
"""

import functools
import math

import basix
import basix.ufl
import numpy as np
import ufl

from ..arrays import Floats, Ints, Mask

_CELLS = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


@functools.cache
def edges(dim: int) -> Ints:
    """The two local vertices of each local edge, in DOLFINx's order."""
    vertices_by_entity_dim = basix.topology(_CELLS[dim])
    return np.array(vertices_by_entity_dim[1])


def _pieces(dim: int, spelling: str) -> Floats:
    """Parts of the reference simplex, (pieces, vertices, dim + 1), from a short spelling.

    Commas part the pieces, and blanks their vertices. "0" is vertex 0 of the whole simplex, and
    "02" is the midpoint of its vertices 0 and 2.
    """
    corners = np.eye(dim + 1)

    def point(digits: str) -> Floats:
        return corners[[int(digit) for digit in digits]].mean(axis=0)

    return np.array([list(map(point, piece.split())) for piece in spelling.split(",")])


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
    """A quadrature rule: interior points (q, dim + 1), and positive weights that sum to 1."""
    kind = basix.QuadratureType.gauss_jacobi if dim == 1 else basix.QuadratureType.xiao_gimbutas
    points, weights = basix.make_quadrature(_CELLS[dim], degree, rule=kind)
    return barycentric(points), weights / weights.sum()


def near_corners(dim: int, distance: float) -> Floats:
    """Points just inside the vertices, where data that jumps between cells is unambiguous.

    Each lies the fraction `distance` of the way from its vertex to the centre.
    """
    return np.eye(dim + 1) * (1 - distance) + distance / (dim + 1)


def just_inside(nodes: Floats) -> Floats:
    """A cell's nodes, moved a little toward their centre, so that no jump at a facet is met."""
    return nodes + 1e-10 * (nodes.mean(axis=0) - nodes)


def barycentric(points: Floats) -> Floats:
    """Reference coordinates (..., dim) as barycentric ones (..., dim + 1)."""
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)


@functools.cache
def element(
    dim: int, degree: int, shape: tuple[int, ...] = (), broken: bool = False
) -> ufl.AbstractFiniteElement:
    """A UFL Lagrange element, continuous unless `broken`."""
    is_discontinuous = broken or degree == 0
    value_shape = shape if shape else None
    return basix.ufl.element(
        "P", _CELLS[dim], degree, discontinuous=is_discontinuous, shape=value_shape
    )


class Basis:
    """The scalar nodal basis of `element(dim, degree)`."""

    def __init__(self, dim: int, degree: int) -> None:
        self._element = element(dim, degree).basix_element
        self.dim = dim
        self.degree = degree
        #: The nodes, barycentric: (size, dim + 1).
        self.nodes = barycentric(self._element.points)
        #: The number of basis functions.
        self.size = len(self.nodes)

    def _tabulate(self, points: Floats, derivatives: int) -> Floats:
        """Basix's table, (1 or 1 + dim, ..., size): the values, then any first derivatives."""
        flat = np.ascontiguousarray(points.reshape(-1, self.dim + 1)[:, 1:], dtype=np.float64)
        if len(flat) == 0:
            return np.zeros((self.dim + 1, *points.shape[:-1], self.size))
        return self._element.tabulate(derivatives, flat).reshape(-1, *points.shape[:-1], self.size)

    def values(self, points: Floats) -> Floats:
        """The basis at points (..., dim + 1), with shape (..., size)."""
        return self._tabulate(points, 0)[0]

    def gradients(self, points: Floats) -> Floats:
        """The basis's reference gradients at points (..., dim + 1), with shape (dim, ..., size)."""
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
    degree = next(k for k in range(size) if math.comb(dim + k, k) == size)
    return basis(dim, degree)


def positions(simplices: Floats, points: Floats) -> Floats:
    """Reference points (q, vertices) mapped into each simplex, with shape (3, q, simplices)."""
    x = np.zeros((3, len(points), len(simplices)))
    np.matmul(points, np.ascontiguousarray(simplices.T), out=x[: simplices.shape[2]])
    return x


def _sides(simplices: Floats) -> Floats:
    """The vectors from vertex 0 to each other vertex: (sides, dim, simplices).

    Simplices run along the last axis, where NumPy is fast.
    """
    vertices = np.ascontiguousarray(simplices.transpose(1, 2, 0))
    return vertices[1:] - vertices[0]


def measures(simplices: Floats) -> Floats:
    """Lengths, areas or volumes."""
    sides = _sides(simplices)
    if len(sides) == 1:  # segments
        return np.linalg.norm(sides[0], axis=0)
    if sides.shape[1] == 2:  # triangles in the plane
        return np.abs(sides[0, 0] * sides[1, 1] - sides[0, 1] * sides[1, 0]) / 2
    normal = np.cross(sides[0], sides[1], axis=0)
    if len(sides) == 2:  # triangles in space
        return np.linalg.norm(normal, axis=0) / 2
    return np.abs(np.sum(normal * sides[2], axis=0)) / 6


def inverse_jacobians(cells: Floats) -> Floats:
    """d(reference coordinate i) / d(x_j), with shape (i, j, cells)."""
    sides = _sides(cells)
    if len(sides) == 2:
        adjugates = np.array([[sides[1, 1], -sides[1, 0]], [-sides[0, 1], sides[0, 0]]])
    else:
        cyclic_pairs = ((1, 2), (2, 0), (0, 1))
        adjugates = np.array([np.cross(sides[i], sides[j], axis=0) for i, j in cyclic_pairs])
    determinants = np.sum(adjugates[0] * sides[0], axis=0)
    return adjugates / determinants


def barycentric_gradients(cells: Floats) -> Floats:
    """The gradient of each vertex's barycentric coordinate: (dim + 1, dim, cells).

    It is the inner normal of the opposite facet, over the cell's height above that facet.
    """
    gradients = inverse_jacobians(cells)
    return np.concatenate([-gradients.sum(axis=0, keepdims=True), gradients])


def stretches(cells: Floats) -> Floats:
    """The longest edge over the least height: 2 for half a square."""
    inverse_squared_heights = np.sum(barycentric_gradients(cells) ** 2, axis=1)
    return np.sqrt(squared_lengths(cells).max(axis=0) * inverse_squared_heights.max(axis=0))


def coordinates_in(cells: Floats, x: Floats) -> Floats:
    """The inverse of `positions`: x of shape (dim or 3, q, cells) as (q, cells, dim + 1)."""
    offsets = x[: cells.shape[2]] - cells[:, 0].T[:, None]
    return barycentric(np.einsum("ijc,jqc->qci", inverse_jacobians(cells), offsets))


def squared_lengths(simplices: Floats) -> Floats:
    """The squared lengths of the edges, with shape (edges, simplices)."""
    vertices = np.ascontiguousarray(simplices.transpose(1, 2, 0))
    start, end = edges(len(vertices) - 1).T
    return np.sum((vertices[start] - vertices[end]) ** 2, axis=1)


def longest_edge_first(triangles: Floats) -> Ints:
    """For each triangle, its vertex numbers starting opposite the longest edge."""
    turns = np.array([[0, 1, 2], [1, 2, 0], [2, 0, 1]])
    return turns[squared_lengths(triangles).argmax(axis=0)]


def rotated(values: Floats, order: Ints | None) -> Floats:
    """Values for each vertex, edge or facet of each cell, (cells, 3, ...), in another order.

    Entry (c, i) is values[c, order[c, i]]. With no order, the values stay as they are.
    """
    if order is None:
        return values
    flat = values.reshape(-1, *values.shape[2:])
    first_of_cell = np.arange(0, order.size, 3)
    return np.take(flat, order + first_of_cell[:, None], axis=0)


def subdivided(simplices: Floats, pieces: Floats) -> Floats:
    """Cut simplices into `pieces`, which are barycentric: (pieces, vertices, dim + 1).

    The resulting array of simplices has the first piece of each, then the second, and so on.
    """
    num_pieces, num_vertices, _ = pieces.shape
    dim = simplices.shape[2]
    x = pieces.reshape(num_pieces * num_vertices, -1) @ np.ascontiguousarray(simplices.T)
    x = x.reshape(dim, num_pieces, num_vertices, -1)
    return x.transpose(1, 3, 2, 0).reshape(-1, num_vertices, dim)


def facet_corners(dim: int) -> Floats:
    """The vertices of each local facet, barycentric in the cell: (facets, dim, dim + 1)."""
    return np.array([np.delete(np.eye(dim + 1), facet, axis=0) for facet in range(dim + 1)])


def on_facets(points: Floats) -> Mask:
    """Which barycentric points lie on each facet i, where coordinate i is 0: (facets, points)."""
    return np.abs(points.T) < 1e-12

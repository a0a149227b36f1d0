"""Finds where a mesh's boundary is a polygon that stands for a curve, and how far off that is.

A *ridge* is where two facets meet: a vertex in 2D, and an edge in 3D. The boundary *turns* there by
the angle between the facets' normals. A ridge is *shallow* if that is neither flat nor sharp, and
three shallow ridges in a row are taken for a curve.

Arrays here run over this rank's boundary facets, and then over the `dim` ridges of each.
"""

import itertools

import numpy as np

from .. import fitted
from ..arrays import Floats, Ints, Mask
from ..parallel import Halo
from . import simplex
from .grid import Grid, entities_of_cells

#: The key of `gaps` in `Grid.data`.
GAPS = "gaps"


class _Boundary:
    """This rank's boundary facets and their ridges. Making one is collective."""

    def __init__(self, grid: Grid) -> None:
        dim = grid.dim
        #: Each facet's cell, and its number in that cell, which is that of the opposite vertex.
        self.cells, self.local_facets = np.nonzero(grid.data["exterior"])
        # The facet's vertices, by their numbers in the cell. Its ridge r is the one without the
        # vertex r of this list.
        local_vertices = (self.local_facets[:, None] + np.arange(1, dim + 1)) % (dim + 1)
        local_ridges = _ridge_without(dim)[self.local_facets[:, None], local_vertices]
        cells = self.cells[:, None]
        #: The facets' vertices: (facets, dim, dim).
        self.facet_vertices = grid.vertices[cells, local_vertices]
        #: The ridges' vertices: (facets, ridges, dim - 1, dim).
        self.ridge_vertices = grid.vertices[cells[:, None], _vertices_of_ridges(dim)[local_ridges]]
        self._ridges = entities_of_cells(grid.straight, dim - 2)[cells, local_ridges]
        self._halo = Halo(grid.comm, grid.straight.topology.index_map(dim - 2))

    def across(self, values: Floats) -> Floats:
        """At each ridge of each facet, the sum of the values of the other facets there. Collective.

        The values broadcast to (facets, ridges), and so does the result.
        """
        values = np.broadcast_to(values, self._ridges.shape).astype(np.float64)
        on_this_rank = np.bincount(self._ridges.ravel(), values.ravel(), self._halo.size)
        return self._halo.summed(on_this_rank)[self._ridges] - values


def gaps(grid: Grid) -> Floats | None:
    """About how far the boundary is from the smooth curve that it stands for. Collective.

    An arc over a width w whose ends turn by an angle t bulges by w t / 8.

    Returns:
        A quadratic on each cell, by its Lagrange values (cells, nodes, 1). It is that bulge at the
        midpoints of the edges of the curve's facets, and 0 at all other nodes. None, on all ranks,
        if there is no such curve.
    """
    boundary = _Boundary(grid)
    turns = _turns(grid, boundary)
    is_shallow = (turns > fitted.FLAT_ANGLE) & (turns < fitted.SHARP_ANGLE)
    is_on_curve = _facets_on_curves(boundary, is_shallow, turns <= fitted.FLAT_ANGLE, grid.dim)
    if not grid.comm.allreduce(np.count_nonzero(is_on_curve)):
        return None

    # A facet's bulge is the mean of what its shallow ridges say.
    by_ridge = np.where(is_shallow, _widths(boundary, grid.dim) * turns / 8, 0)
    bulges = by_ridge.sum(axis=1) / np.maximum(is_shallow.sum(axis=1), 1)
    bulges[~is_on_curve] = 0

    nodes = simplex.basis(grid.dim, 2).nodes  # barycentric
    is_midpoint = nodes.max(axis=1) < 1
    is_on_facet = simplex.on_facets(nodes)[boundary.local_facets]  # (facets, nodes)
    by_facet = np.where(is_midpoint & is_on_facet, bulges[:, None], 0)
    by_cell = np.zeros((grid.num_cells, len(nodes)))
    np.maximum.at(by_cell, boundary.cells, by_facet)
    return by_cell[:, :, None]


def _vertices_of_ridges(dim: int) -> Ints:
    """The vertices of each ridge of a cell, by their numbers in it: (ridges, dim - 1)."""
    return np.arange(3)[:, None] if dim == 2 else simplex.edges(3)


def _ridge_without(dim: int) -> Ints:
    """A table whose entry (i, j) is the ridge of a cell that has neither vertex i nor vertex j."""
    table = np.zeros((dim + 1, dim + 1), dtype=int)
    for pair in itertools.permutations(range(dim + 1), 2):
        has_one_of_pair = np.isin(_vertices_of_ridges(dim), pair).any(axis=1)
        table[pair] = np.flatnonzero(~has_one_of_pair).item()
    return table


def _turns(grid: Grid, boundary: _Boundary) -> Floats:
    """|n - n'| for the unit normals of the two facets at each ridge. Collective.

    That is about their angle. It is infinite where more than two facets meet.
    """
    midpoints = boundary.ridge_vertices.mean(axis=2)
    normals = _normals(grid, boundary.cells, boundary.local_facets, midpoints)
    jumps = [component - boundary.across(component) for component in normals.transpose(2, 0, 1)]
    has_one_neighbour = boundary.across(np.ones(1)) == 1
    return np.where(has_one_neighbour, np.linalg.norm(jumps, axis=0), np.inf)


def _facets_on_curves(boundary: _Boundary, is_shallow: Mask, is_flat: Mask, dim: int) -> Mask:
    """Which facets are part of a curve, given two masks (facets, ridges). Collective."""
    num_shallow = is_shallow.sum(axis=1, keepdims=True)
    if dim == 3:  # two triangles make one face of a cylinder
        of_flat_neighbours = np.where(is_flat, boundary.across(num_shallow), 0)
        num_shallow = num_shallow + of_flat_neighbours.sum(axis=1, keepdims=True)
    # A shallow ridge is the middle one of three if the facets on both sides have a further one.
    is_middle = is_shallow & (num_shallow > 1) & (boundary.across(num_shallow) > 1)
    has_middle = is_middle.any(axis=1)
    neighbour_has_middle = boundary.across(has_middle[:, None]) > 0
    return has_middle | (is_shallow & neighbour_has_middle).any(axis=1)


def _widths(boundary: _Boundary, dim: int) -> Floats:
    """How far each facet reaches from each ridge: a segment's length, or a triangle's height."""
    measures = simplex.measures(boundary.facet_vertices)[:, None]
    if dim == 2:
        return measures
    ends = boundary.ridge_vertices
    return 2 * measures / np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)


def _normals(grid: Grid, cells: Ints, local_facets: Ints, x: Floats) -> Floats:
    """The inner unit normals of facets, at their points x of shape (facets, points, dim)."""
    # The barycentric coordinate of the opposite vertex grows inward.
    gradients = simplex.barycentric_gradients(grid.vertices[cells])
    straight_normals = gradients[local_facets, :, np.arange(len(cells))]
    normals = np.repeat(straight_normals[:, None], x.shape[1], axis=1)
    if grid.curvature is not None:
        inverse_jacobians = np.linalg.inv(grid.curvature.jacobians(cells, x.T))
        normals = np.einsum("cqi,qcij->cqj", normals, inverse_jacobians)
    return normals / np.linalg.norm(normals, axis=2, keepdims=True)

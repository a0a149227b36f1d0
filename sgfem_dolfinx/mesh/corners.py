"""Finds the boundary's shallow corners that are plainly a curve's, and how far off that is."""

import itertools

import numpy as np

from ..arrays import Floats, Ints
from ..parallel import Halo
from . import simplex
from .grid import Grid, entities_of_cells

#: The key of `gaps` in `Grid.data`.
GAPS = "gaps"
_FLAT, _SHARP = 2e-4, 0.6  # in radians; a polygon of 11 sides or more is a curve


def gaps(grid: Grid) -> Floats | None:
    """A quadratic on each cell that is about the distance to the smooth curve on its boundary
    facets; None if there is no such curve. Collective.

    A *ridge* is where two facets meet. A curve has three shallow ones in a row, at least. An arc
    over a width w whose ends turn by an angle t bulges by w t / 8.
    """
    dim, (cells, sides) = grid.dim, np.nonzero(grid.data["exterior"])
    # By facet and ridge: the vertex of the facet that the ridge lacks, and the ridge's number.
    apexes = (sides[:, None] + np.arange(1, dim + 1)) % (dim + 1)
    local = np.zeros((dim + 1, dim + 1), dtype=int)
    corners = np.arange(3)[:, None] if dim == 2 else simplex.edges(3)
    for side, apex in itertools.permutations(range(dim + 1), 2):
        local[side, apex] = np.isin(corners, [side, apex]).any(axis=1).argmin()
    local = local[sides[:, None], apexes]
    ridges = entities_of_cells(grid.straight, dim - 2)[cells[:, None], local]
    halo = Halo(grid.comm, grid.straight.topology.index_map(dim - 2))

    def across(values: Floats) -> Floats:
        """The sum of the other facets' values at each ridge of each facet."""
        values = np.broadcast_to(values, ridges.shape) + 0.0
        return halo.summed(np.bincount(ridges.ravel(), values.ravel(), halo.size))[ridges] - values

    vertices = grid.vertices[cells]
    ends = vertices[np.arange(len(cells))[:, None, None], corners[local]]
    normals = _normals(grid, cells, sides, ends.mean(axis=2))
    turns = np.linalg.norm([own - across(own) for own in normals.transpose(2, 0, 1)], axis=0)
    turns = np.where(across(np.ones(1)) == 1, turns, np.inf)
    shallow = (turns > _FLAT) & (turns < _SHARP)
    counts = shallow.sum(axis=1, keepdims=True)
    if dim == 3:  # two triangles make one face of a cylinder
        counts = counts + (across(counts) * (turns <= _FLAT)).sum(axis=1, keepdims=True)
    is_curve = (shallow & (counts > 1) & (across(counts) > 1)).any(axis=1, keepdims=True)
    is_curve = is_curve[:, 0] | (shallow & (across(is_curve) > 0)).any(axis=1)
    if not grid.comm.allreduce(np.count_nonzero(is_curve)):
        return None
    facets = vertices[np.arange(len(cells))[:, None], apexes]
    lengths = 1.0 if dim == 2 else np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)
    widths = (dim - 1) * simplex.measures(facets)[:, None] / lengths
    bulges = is_curve * np.where(shallow, widths * turns / 8, 0).sum(axis=1)
    bulges /= np.maximum(shallow.sum(axis=1), 1)
    nodes, result = (
        simplex.basis(dim, 2).nodes,
        np.zeros((grid.num_cells, len(corners) + dim + 1, 1)),
    )
    on_edges = (nodes.max(axis=1) < 1) & (nodes.T[sides] < 1e-12)
    np.maximum.at(result[..., 0], cells, bulges[:, None] * on_edges)
    return result


def _normals(grid: Grid, cells: Ints, sides: Ints, x: Floats) -> Floats:
    """The inner unit normals of facets, at their points x of shape (facets, points, dim)."""
    slopes = simplex.inverse_jacobians(grid.vertices[cells]).transpose(2, 0, 1)
    slopes = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)
    normals = np.repeat(slopes[np.arange(len(cells)), sides][:, None], x.shape[1], axis=1)
    if grid.curvature:
        inverses = np.linalg.inv(grid.curvature.jacobians(cells, x.T))
        normals = np.einsum("cqi,qcij->cqj", normals, inverses)
    return normals / np.linalg.norm(normals, axis=2, keepdims=True)

"""Finds where materials meet so that the solution is nearly discontinuous.

A *ridge* is a vertex of a triangle mesh, or an edge of a tetrahedral one. At the distance r from it
the solution is like r^lambda f(angle), where lambda^2 is the least positive eigenvalue of
-(a f')' = lambda^2 a f round the ridge, with f = 0 on Dirichlet facets. We solve that with linear
elements, one for each cell at the ridge. A checkerboard of contrast c has lambda = 4 / pi
arctan(c^-1/2).

The vertices of tetrahedra need no look: halving the cells there finds half of the error at least.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..parallel import Halo, largest
from . import simplex
from .grid import Grid, entities_of_cells

#: The exponent of the L-shape's corner. Milder ones are no junctions.
MILD = 2 / 3
# Up to this mean of a times mean of 1 / a, round a ridge, the materials count as one.
_EVEN = 1.1
_NULL = 1e-13  # eigenvalues up to this belong to constants


class Junctions(NamedTuple):
    """This rank's cells that have a ridge with an exponent below `MILD`."""

    cells: Ints
    #: For each of them its least exponent, and the middle of that ridge: (cells, dim).
    exponents: Floats
    places: Floats


_WEDGE = np.dtype(
    [
        ("ridge", np.int64),  # its global number
        ("sides", np.int64, 2),  # the cell's two facets there, by the vertex that each adds
        ("held", bool, 2),  # whether they are Dirichlet facets
        ("angle", float),
        ("stiffness", float),
    ]
)


def junctions(grid: Grid, stiffness: Floats, held: Sequence[Mask]) -> Junctions | None:
    """None, on all ranks, if there are none. Collective.

    Args:
        grid: The cells.
        stiffness: The value of a on each cell.
        held: For each component of the solution, its Dirichlet facets: (cells, dim + 1).
    """
    comm = grid.comm
    stiffness = np.maximum(stiffness / (largest(comm, stiffness) or 1), 1e-12)
    if largest(comm, 1 / stiffness) < 2:
        return None
    of_cells = entities_of_cells(grid.straight, grid.dim - 2)
    ridges = Halo(comm, grid.straight.topology.index_map(grid.dim - 2))
    cells, positions = np.nonzero(_is_uneven(ridges, of_cells, stiffness)[of_cells])
    if not comm.allreduce(len(cells)):
        return None
    local = of_cells[cells, positions]
    apexes = _apexes(grid.dim)[positions]
    wedges = np.zeros(len(cells), _WEDGE)
    wedges["ridge"], wedges["stiffness"] = ridges.numbers[local], stiffness[cells]
    wedges["sides"] = _vertex_numbers(grid)[cells[:, None], apexes]
    wedges["angle"] = _angles(grid.vertices[cells], apexes)
    exponents = np.full(len(cells), np.inf)
    for facets in held:
        # The facet with one apex lies opposite the other.
        wedges["held"] = facets[cells[:, None], apexes[:, ::-1]]
        shared = comm.allgather(wedges[ridges.shared()[local]])
        foreign = np.concatenate([wedges[:0], *shared[: comm.rank], *shared[comm.rank + 1 :]])
        whole = np.append(wedges, foreign[np.isin(foreign["ridge"], wedges["ridge"])])
        exponents = np.minimum(exponents, _exponents(whole)[: len(cells)])
    order = np.argsort(exponents, kind="stable")
    order = order[exponents[order] < MILD]
    if not comm.allreduce(len(order)):
        return None
    worst = order[np.unique(cells[order], return_index=True)[1]]
    cells = cells[worst]
    off_ridge = grid.vertices[cells[:, None], apexes[worst]].sum(axis=1)
    places = (grid.vertices[cells].sum(axis=1) - off_ridge) / (grid.dim - 1)
    return Junctions(cells, exponents[worst], places)


def _is_uneven(ridges: Halo, of_cells: Ints, stiffness: Floats) -> Mask:
    """Which local ridges have cells of quite different stiffness."""
    weights = np.repeat(stiffness, of_cells.shape[1])
    sums = [np.bincount(of_cells.ravel(), w, ridges.size) for w in (None, weights, 1 / weights)]
    count, of_values, of_reciprocals = ridges.summed(np.array(sums))
    return of_values * of_reciprocals > _EVEN * count**2


def _apexes(dim: int) -> Ints:
    """For each local ridge, the cell's two vertices that are not on it."""
    return simplex.edges(2) if dim == 2 else simplex.edges(3)[::-1]


def _vertex_numbers(grid: Grid) -> Ints:
    """The global ones: (cells, dim + 1)."""
    vertices = Halo(grid.comm, grid.straight.topology.index_map(0))
    return vertices.numbers[entities_of_cells(grid.straight, 0)]


def _angles(cells: Floats, apexes: Ints) -> Floats:
    """Those between the facets opposite two vertices of each simplex."""
    gradients = simplex.inverse_jacobians(cells)
    normals = np.concatenate([-gradients.sum(axis=0, keepdims=True), gradients])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    first, second = normals[apexes.T, :, np.arange(len(cells))]
    return np.arccos(np.clip(-np.sum(first * second, axis=1), -1, 1 - 1e-15))


def _exponents(wedges: np.ndarray) -> Floats:
    """For each wedge, the exponent of its ridge. All wedges of that ridge must be there."""
    if not len(wedges):
        return np.zeros(0)
    ridge = np.unique(wedges["ridge"], return_inverse=True)[1]
    stride = wedges["sides"].max() + 1
    keys, nodes = np.unique(stride * ridge[:, None] + wedges["sides"], return_inverse=True)
    sizes = np.bincount(keys // stride)
    nodes = nodes.reshape(-1, 2) - (np.cumsum(sizes) - sizes)[ridge, None]
    result = np.empty(len(wedges))
    for size in np.unique(sizes).tolist():
        chosen = np.flatnonzero(sizes[ridge] == size)
        problems = np.unique(ridge[chosen], return_inverse=True)[1]
        result[chosen] = _least_exponents(wedges[chosen], problems, nodes[chosen], size)[problems]
    return result


def _least_exponents(wedges: np.ndarray, problems: Ints, nodes: Ints, size: int) -> Floats:
    """Those of some ridges with `size` facets each; wedge i joins `nodes[i]` of `problems[i]`."""
    stiffness, mass = np.zeros((2, problems.max() + 1, size, size))
    entries = (problems[:, None, None], nodes[:, :, None], nodes[:, None, :])
    a, angle = wedges["stiffness"], wedges["angle"]
    np.add.at(stiffness, entries, np.multiply.outer(a / angle, [[1, -1], [-1, 1]]))
    np.add.at(mass, entries, np.multiply.outer(a * angle / 6, [[2, 1], [1, 2]]))
    # A held node gets a problem of its own, with the eigenvalue 1.
    rows, sides = np.nonzero(wedges["held"])
    problem, node = problems[rows], nodes[rows, sides]
    for matrix in (stiffness, mass):
        matrix[problem, node] = 0
        matrix[problem, :, node] = 0
        matrix[problem, node, node] = 1
    inverse = np.linalg.inv(np.linalg.cholesky(mass))
    values = np.linalg.eigvalsh(inverse @ stiffness @ inverse.transpose(0, 2, 1))
    return np.sqrt(np.where(values > _NULL, values, 1).min(axis=1))

"""Finds where materials meet so that the solution is nearly discontinuous.

A *ridge* is a vertex of a triangle mesh, or an edge of a tetrahedral one. At the distance r from it
the solution is like r^lambda f(angle), where lambda^2 is the least positive eigenvalue of
-(a f')' = lambda^2 a f round the ridge, with f = 0 on Dirichlet facets. We solve that with linear
elements. Each cell at the ridge is one element, a *wedge*, and its two facets there are the nodes.
A checkerboard of contrast c has lambda = 4 / pi arctan(c^-1/2).

The vertices of tetrahedra need no look: halving the cells there finds half of the error at least.
"""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .. import fitted
from ..arrays import Floats, Ints, Mask
from ..parallel import Halo, largest
from . import simplex
from .grid import Grid, entities_of_cells

#: Eigenvalues up to this belong to constants.
_NULL = 1e-13
#: The least stiffness, over the largest, that keeps the mass matrices positive definite.
_SOFTEST = 1e-12


class Junctions(NamedTuple):
    """This rank's cells that have a ridge with an exponent below `JUNCTION_EXPONENT`."""

    cells: Ints
    #: The least exponent of each of them.
    exponents: Floats
    #: The middle of the ridge that has that exponent: (cells, dim).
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
    """The cells at junctions; None, on all ranks, if there are none. Collective.

    Args:
        grid: The cells.
        stiffness: The value of a on each cell.
        held: For each component of the solution, its Dirichlet facets: (cells, dim + 1).
    """
    comm = grid.comm
    stiffest = largest(comm, stiffness)
    if stiffest != 0:
        stiffness = stiffness / stiffest
    stiffness = np.maximum(stiffness, _SOFTEST)
    if largest(comm, 1 / stiffness) < fitted.JUNCTION_LEAST_CONTRAST:
        return None
    cell_ridges = entities_of_cells(grid.straight, grid.dim - 2)
    ridges = Halo(comm, grid.straight.topology.index_map(grid.dim - 2))

    # From here on, arrays run over this rank's wedges at ridges with several materials.
    cells, local_ridges = np.nonzero(_is_uneven(ridges, cell_ridges, stiffness)[cell_ridges])
    if not comm.allreduce(len(cells)):
        return None
    wedge_ridges = cell_ridges[cells, local_ridges]
    apexes = _apexes(grid.dim)[local_ridges]
    wedges = np.zeros(len(cells), _WEDGE)
    wedges["ridge"] = ridges.numbers[wedge_ridges]
    wedges["stiffness"] = stiffness[cells]
    wedges["sides"] = _vertex_numbers(grid)[cells[:, None], apexes]
    wedges["angle"] = _angles(grid.vertices[cells], apexes)
    exponents = np.full(len(cells), np.inf)
    for facets in held:
        # The facet with one apex lies opposite the other.
        wedges["held"] = facets[cells[:, None], apexes[:, ::-1]]
        completed = _with_other_ranks(comm, wedges, is_shared=ridges.shared()[wedge_ridges])
        exponents = np.minimum(exponents, _exponents(completed)[: len(cells)])

    by_exponent = np.argsort(exponents, kind="stable")
    singular = by_exponent[exponents[by_exponent] < fitted.JUNCTION_EXPONENT]
    if not comm.allreduce(len(singular)):
        return None
    junction_cells, first_of_cell = np.unique(cells[singular], return_index=True)
    worst = singular[first_of_cell]
    # The vertices of a ridge are those of its cell, without the apexes.
    apex_sums = grid.vertices[junction_cells[:, None], apexes[worst]].sum(axis=1)
    places = (grid.vertices[junction_cells].sum(axis=1) - apex_sums) / (grid.dim - 1)
    return Junctions(junction_cells, exponents[worst], places)


def _with_other_ranks(comm: MPI.Comm, wedges: np.ndarray, is_shared: Mask) -> np.ndarray:
    """This rank's wedges, and then those that other ranks have at the same ridges. Collective."""
    shared_by_rank = comm.allgather(wedges[is_shared])
    completed = [wedges]
    for rank, shared in enumerate(shared_by_rank):
        if rank != comm.rank:
            completed.append(shared[np.isin(shared["ridge"], wedges["ridge"])])
    return np.concatenate(completed)


def _is_uneven(ridges: Halo, cell_ridges: Ints, stiffness: Floats) -> Mask:
    """Which local ridges have cells of quite different stiffness a. Collective.

    The measure is the mean of a times the mean of 1 / a, which is 1 only if all are equal.
    """
    a = np.repeat(stiffness, cell_ridges.shape[1])
    sums = [np.bincount(cell_ridges.ravel(), weights, ridges.size) for weights in (None, a, 1 / a)]
    count, sum_of_values, sum_of_reciprocals = ridges.summed(np.array(sums))
    return sum_of_values * sum_of_reciprocals > fitted.JUNCTION_EVENNESS * count**2


def _apexes(dim: int) -> Ints:
    """For each local ridge, the cell's two vertices that are not on it."""
    return simplex.edges(2) if dim == 2 else simplex.edges(3)[::-1]


def _vertex_numbers(grid: Grid) -> Ints:
    """The global numbers of each cell's vertices: (cells, dim + 1). Collective."""
    vertices = Halo(grid.comm, grid.straight.topology.index_map(0))
    return vertices.numbers[entities_of_cells(grid.straight, 0)]


def _angles(cells: Floats, apexes: Ints) -> Floats:
    """For each simplex, the angle between the facets that lie opposite its two `apexes`."""
    normals = simplex.barycentric_gradients(cells)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    first, second = normals[apexes.T, :, np.arange(len(cells))]
    return np.arccos(np.clip(-np.sum(first * second, axis=1), -1, 1 - 1e-15))


def _exponents(wedges: np.ndarray) -> Floats:
    """For each wedge, the exponent of its ridge. All wedges of that ridge must be there."""
    if not len(wedges):
        return np.zeros(0)
    _, ridge = np.unique(wedges["ridge"], return_inverse=True)
    # A node of a ridge's problem is a pair of that ridge and a side, packed into one integer.
    stride = wedges["sides"].max() + 1
    pairs, nodes = np.unique(stride * ridge[:, None] + wedges["sides"], return_inverse=True)
    sizes = np.bincount(pairs // stride)
    first_nodes = np.cumsum(sizes) - sizes
    nodes = nodes.reshape(-1, 2) - first_nodes[ridge, None]  # now from 0 in each problem
    exponents = np.empty(len(wedges))
    for size in np.unique(sizes).tolist():  # problems of one size are solved together
        chosen = np.flatnonzero(sizes[ridge] == size)
        _, problems = np.unique(ridge[chosen], return_inverse=True)
        by_problem = _least_exponents(wedges[chosen], problems, nodes[chosen], size)
        exponents[chosen] = by_problem[problems]
    return exponents


def _least_exponents(wedges: np.ndarray, problems: Ints, nodes: Ints, size: int) -> Floats:
    """The least lambda > 0 with K f = lambda^2 M f, for some ridges with `size` facets each.

    Wedge i joins the two `nodes[i]` of problem number `problems[i]`. It adds a / angle
    [[1, -1], [-1, 1]] to the stiffness matrix K, and a angle / 6 [[2, 1], [1, 2]] to the mass M.
    """
    stiffness = np.zeros((problems.max() + 1, size, size))
    mass = np.zeros_like(stiffness)
    entries = (problems[:, None, None], nodes[:, :, None], nodes[:, None, :])
    a = wedges["stiffness"]
    angle = wedges["angle"]
    np.add.at(stiffness, entries, np.multiply.outer(a / angle, [[1, -1], [-1, 1]]))
    np.add.at(mass, entries, np.multiply.outer(a * angle / 6, [[2, 1], [1, 2]]))
    # A held node gets a problem of its own, with the eigenvalue 1.
    rows, sides = np.nonzero(wedges["held"])
    problem = problems[rows]
    node = nodes[rows, sides]
    for matrix in (stiffness, mass):
        matrix[problem, node] = 0
        matrix[problem, :, node] = 0
        matrix[problem, node, node] = 1
    inverse = np.linalg.inv(np.linalg.cholesky(mass))
    values = np.linalg.eigvalsh(inverse @ stiffness @ inverse.transpose(0, 2, 1))
    return np.sqrt(np.where(values > _NULL, values, 1).min(axis=1))

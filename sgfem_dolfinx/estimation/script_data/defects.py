"""Guesses the *defect* of a script's Function: the data that was meant, minus its interpolant.

This file hands the Function's values, on the cells or on some facets, to `Recovery`. All is
collective.
"""

import numpy as np
import ufl
from dolfinx import fem

from ...arrays import Floats, Ints, Mask
from ...assembly.space import Space
from ...data.functions import Points
from ...mesh import simplex
from ...mesh.grid import Grid
from ...parallel import largest
from .recovery import Pieces, Recovery, recovered_degree

# The rounding of a Function's values, as a share of the largest: so many units in the last place of
# their type, and at least what the callable and the fits may lose.
_ROUNDING_UNITS = 30
_LEAST_ROUNDING = 1e-10


def basis_of(grid: Grid, function: fem.Function) -> simplex.Basis:
    """The Lagrange basis in which the grid holds this Function's values."""
    _, nodes, _ = grid.data[function].shape
    return simplex.basis_of_size(grid.dim, nodes)


def cell_defects(grid: Grid, function: fem.Function) -> Floats | None:
    """The defect as polynomials of a higher degree, (cells, nodes, components); None if it is zero.

    It is zero on the cells where a discontinuous Function jumps.
    """
    basis = basis_of(grid, function)
    richer = simplex.basis(grid.dim, recovered_degree(basis.degree))
    cells = np.flatnonzero(~_has_jump(grid, function))
    recovery = _recovery(
        grid, function, cells, corners=np.arange(grid.dim + 1), nodes=np.arange(basis.size)
    )
    shape = (len(cells), richer.size, basis.size)
    interpolation = np.broadcast_to(basis.values(richer.nodes), shape)
    defects = recovery.defects(_coordinates(grid, richer.nodes)[cells], interpolation)
    if defects is None:
        return None
    in_all_cells = np.zeros((grid.num_cells, *defects.shape[1:]))
    in_all_cells[cells] = defects
    return in_all_cells


def facet_defects(grid: Grid, function: fem.Function, facets: Mask, degree: int) -> Floats | None:
    """The defect at the facets' nodes of a `degree`, (facets, nodes, 1); None if it is zero.

    `facets` is (cells, sides of a cell). Only the values on those count, as a script need not set
    the others.
    """
    basis = basis_of(grid, function)
    richer = simplex.basis(grid.dim, degree)
    cells, sides = np.nonzero(facets)
    vertices = np.eye(grid.dim + 1)  # in barycentric coordinates
    corners = _nodes_by_side(vertices)[sides]
    nodes = _nodes_by_side(basis.nodes)[sides]
    richer_nodes = _nodes_by_side(richer.nodes)[sides]
    interpolation = basis.values(richer.nodes)[richer_nodes[:, :, None], nodes[:, None]]
    x = _coordinates(grid, richer.nodes)[cells[:, None], richer_nodes]
    recovery = _recovery(grid, function, cells, corners=corners, nodes=nodes)
    return recovery.defects(x, interpolation)


def _recovery(
    grid: Grid, function: fem.Function, cells: Ints, corners: Ints, nodes: Ints
) -> Recovery:
    """The `Recovery` of a Function on one piece of each of these cells: the cell, or a facet.

    `corners` and `nodes` are the piece's, by their positions in its cell. They have a row for each
    piece, or one row for all.
    """
    basis = basis_of(grid, function)
    vertex_space = Space(grid, simplex.basis(grid.dim, 1), ())
    node_space = Space(grid, basis, ())
    local_vertices = vertex_space.cell_nodes[cells[:, None], corners]
    local_nodes = node_space.cell_nodes[cells[:, None], nodes]
    pieces = Pieces(
        vertices=vertex_space.halo.numbers[local_vertices],
        nodes=node_space.halo.numbers[local_nodes],
        x=_coordinates(grid, basis.nodes)[cells[:, None], nodes],
        values=grid.data[function][cells[:, None], nodes],
    )
    return Recovery(
        pieces,
        inverse_jacobians=simplex.inverse_jacobians(grid.vertices[cells]).transpose(2, 0, 1),
        local_vertices=local_vertices,
        halo=vertex_space.halo,
        degree=basis.degree,
        precision=_precision(function),
    )


def _has_jump(grid: Grid, function: fem.Function) -> Mask:
    """Which cells have a node where another cell has another value; none, for constants."""
    basis = basis_of(grid, function)
    if basis.degree == 0 or function.ufl_element() in ufl.H1:
        return np.zeros(grid.num_cells, dtype=bool)
    values = grid.data[function]  # (cells, nodes, components)
    continuous = Space(grid, basis, ())
    cells_at_node = continuous.halo.summed(continuous.add_up(np.ones(values.shape[:2])))
    sums_here = [continuous.add_up(component) for component in values.transpose(2, 0, 1)]
    means_at_node = continuous.halo.summed(np.array(sums_here)) / cells_at_node
    means = means_at_node.T[continuous.cell_nodes]
    rounding = _precision(function) * largest(grid.comm, values)
    return (np.abs(values - means) > rounding).any(axis=(1, 2))


def _coordinates(grid: Grid, reference: Floats) -> Floats:
    """Where these barycentric points lie in each cell: (cells, points, dim)."""
    points = Points(grid, np.arange(grid.num_cells), simplex.positions(grid.vertices, reference))
    return points.x[: grid.dim].T


def _nodes_by_side(nodes: Floats) -> Ints:
    """For each side of the reference cell, the positions of the barycentric `nodes` on it."""
    return np.array([np.flatnonzero(is_on_side) for is_on_side in simplex.on_facets(nodes)])


def _precision(function: fem.Function) -> float:
    """The share of the Function's size that may be rounding."""
    epsilon = float(np.finfo(function.x.array.dtype).eps)
    return max(_ROUNDING_UNITS * epsilon, _LEAST_ROUNDING)

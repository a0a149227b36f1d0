"""Refinement by DOLFINx, and what the new cells inherit from their parents."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field

from mpi4py import MPI

import dolfinx
import numpy as np

from .. import compat, fitted
from ..arrays import Floats, Ints, Mask
from ..errors import LimitError, place
from ..parallel import Exchange, collective, first_row
from . import simplex
from .grid import CellSource, Grid
from .tags import UNTAGGED

#: The mesh is repartitioned if a rank would get more than so many times the mean number of cells.
_IMBALANCE = 1.1
#: With fewer cells than this for each rank, repartitioning is not worth its cost.
_CELLS_WORTH_SHARING = 20
#: The least size of a cell, over the coordinates; rounding then takes the size's fourth digit.
_SMALLEST = 1e-12

# In 3D DOLFINx settles equal edge lengths by vertex numbers, which depend on the partition.
# Measured after this slight shear, no two sides of a face are equal.
_SHEAR = np.eye(3) + 1e-6 * np.sqrt([[2.0, 3.0, 5.0], [0.0, 7.0, 11.0], [0.0, 0.0, 13.0]])


def closure(grid: Grid, marked: Mask) -> Mask:
    """The owned edges that `refine` bisects if it is asked for the `marked` ones. Collective.

    To keep the mesh conforming, a triangle with a bisected edge has its longest edge bisected too.
    In 3D that holds for each face of a tetrahedron.
    """
    if grid.dim == 2:
        lengths = simplex.squared_lengths(grid.vertices)
        local_faces = [np.arange(3)]
    else:
        lengths = simplex.squared_lengths(grid.vertices @ _SHEAR)
        # The edges of a face are those that lack the opposite vertex.
        local_faces = [np.flatnonzero((simplex.edges(3) != v).all(axis=1)) for v in range(4)]
    face_edges = np.concatenate([grid.cell_edges[:, face] for face in local_faces])  # (faces, 3)
    longest_in_face = np.concatenate([lengths[face].argmax(axis=0) for face in local_faces])
    longest_edges = face_edges[np.arange(len(face_edges)), longest_in_face]
    # Bisecting edges[i] entails bisecting entailed_edges[i].
    edges = face_edges.ravel()
    entailed_edges = np.repeat(longest_edges, 3)

    is_bisected = grid.edges.spread(marked.astype(np.float64)) > 0
    while True:
        has_grown = _add_entailed(is_bisected, edges, entailed_edges)
        if not grid.comm.allreduce(has_grown, op=MPI.LOR):
            return is_bisected[: grid.edges.owned]
        is_bisected = grid.edges.summed(is_bisected) > 0


def _add_entailed(is_bisected: Mask, edges: Ints, entailed_edges: Ints) -> bool:
    """Mark in place all that the marked edges entail on this rank. Returns whether any was new."""
    has_grown = False
    while True:
        needed = entailed_edges[is_bisected[edges]]
        if is_bisected[needed].all():
            return has_grown
        is_bisected[needed] = True
        has_grown = True


class Lineage:
    """How the cells of a refined grid descend from the coarse cells. Making one is collective.

    Args:
        parents: Fetches, for each new cell, the row of its parent from the rank that has it.
        coarse: The vertices of this rank's coarse cells: (cells, dim + 1, dim).
        fine: The vertices of this rank's new cells.
    """

    def __init__(self, parents: Exchange, coarse: Floats, fine: Floats) -> None:
        #: Turns an array over the coarse cells into one over the new cells. Collective.
        self.inherit = parents.pull
        parent_vertices = self.inherit(coarse)
        num_cells, num_vertices, _ = fine.shape
        #: The new cells that are only a part of their parent.
        self.split: Ints = np.flatnonzero((parent_vertices != fine).any(axis=(1, 2)))
        #: The new cells' vertices, barycentric in their parents: (cells, dim + 1, dim + 1).
        self.corners = np.tile(np.eye(num_vertices), (num_cells, 1, 1))
        computed = simplex.coordinates_in(parent_vertices[self.split], fine[self.split].T)
        # A vertex is one of the parent's, or an edge's midpoint: its coordinates are 0, 1/2 or 1.
        self.corners[self.split] = np.round(2 * computed.transpose(1, 0, 2)) / 2

    def transfer(self, values: Floats) -> Floats:
        """An array of `Grid.data`, on the new cells. Collective.

        Its number of axes tells whether it has a value for each cell, a value for each facet of
        each cell, or a polynomial on each cell.
        """
        inherited = self.inherit(values)
        if values.ndim == 2:
            self._restrict_facet_values(inherited)
        elif values.ndim > 2:
            self._restrict_polynomials(inherited)
        return inherited

    def _restrict_facet_values(self, values: Floats) -> None:
        """Turn in place the parents' tags or masks, (cells, dim + 1), into the children's."""
        nothing = False if values.dtype == bool else UNTAGGED
        cells = np.unique(np.flatnonzero(values != nothing) // values.shape[1])
        corners = self.corners[cells]
        of_parents = values[cells]
        # Facet f of a child lies in facet j of the parent if no vertex but f has coordinate j.
        is_within = corners == corners.sum(axis=1, keepdims=True)
        row, facet, parent_facet = np.nonzero(is_within)
        values[cells] = nothing
        values[cells[row], facet] = of_parents[row, parent_facet]

    def _restrict_polynomials(self, values: Floats) -> None:
        """Turn in place the parents' Lagrange values, (cells, nodes, any), into the children's."""
        dim = self.corners.shape[1] - 1
        basis = simplex.basis_of_size(dim, values.shape[1])
        nodes_in_parents = basis.nodes @ self.corners[self.split]
        values[self.split] = basis.values(nodes_in_parents) @ values[self.split]


def expected_cells(grid: Grid, bisected: Mask) -> int:
    """About how many cells this rank has after refinement (exactly, in 2D). Collective."""
    bisections = grid.edges.spread(bisected.astype(np.float64))[grid.cell_edges].sum()
    cells_per_bisection = 1 if grid.dim == 2 else fitted.TETRAHEDRA_PER_BISECTION
    return grid.num_cells + int(bisections * cells_per_bisection)


def least_size(grid: Grid) -> float:
    """The size below which cells are not split. Collective."""
    return _SMALLEST * float(np.abs(grid.box()).max())


def place_without_offset(x: Floats, least: float) -> str:
    """How messages name a point, without the digits in which cells of the `least` size differ."""
    unit = 1e3 * least
    return place(np.round(x / unit) * unit)


def check_divisible(grid: Grid, bisected: Mask) -> None:
    """Raise `LimitError` if a cell that is to be split is too small for that. Collective."""
    least = least_size(grid)
    is_bisected = grid.edges.spread(bisected.astype(np.float64))
    with collective(grid.comm):
        tiny_cells = np.flatnonzero(grid.volumes < least**grid.dim)
        is_split = is_bisected[grid.cell_edges[tiny_cells]].any(axis=1)
        if is_split.any():
            vertex = grid.vertices[tiny_cells[is_split][0], 0]
            # Rounded to a thousand such cells, it is the singular point itself.
            where = place_without_offset(vertex, least)
            raise LimitError(
                f"the cells at {where} are too small to split. The solution may have infinite "
                "energy there, as it has where Dirichlet data jumps; or materials of high contrast "
                "meet there corner to corner"
            )


def refine(grid: Grid, bisected: Mask) -> tuple[Grid, Lineage]:
    """Bisect the given owned edges; repartition if a rank would get too many cells. Collective."""
    comm = grid.comm
    partitioner = compat.partitioner() if _would_be_unbalanced(grid, bisected) else None
    coarse_vertices = grid.vertices
    x = grid.straight.geometry.x
    true_x = x.copy()
    try:
        if grid.dim == 3:
            x[:] = true_x @ _SHEAR
            coarse_vertices = x[compat.geometry_dofmap(grid.straight)]
        mesh, local_parents, _ = dolfinx.mesh.refine(
            grid.straight,
            np.flatnonzero(bisected).astype(np.int32),
            partitioner=partitioner,
            option=dolfinx.mesh.RefinementOption.parent_cell,
        )
    finally:
        x[:] = true_x
    parents = Exchange(comm, grid.num_cells, _global_parents(grid, mesh, local_parents))
    refined = Grid(mesh, comm, grid.groups, data={})
    refined.readings = grid.readings
    lineage = Lineage(parents, coarse_vertices, refined.vertices)
    if grid.dim == 3:  # undo the shear, without rounding
        refined.vertices = lineage.corners @ lineage.inherit(grid.vertices)
        mesh.geometry.x[compat.geometry_dofmap(mesh)] = refined.vertices
    refined.data = {key: lineage.transfer(values) for key, values in grid.data.items()}
    for key, values in refined.data.items():
        if isinstance(key, CellSource):
            with collective(comm):
                values[lineage.split] = key.values(refined, lineage.split)
    return refined, lineage


def _would_be_unbalanced(grid: Grid, bisected: Mask) -> bool:
    """Whether refinement would leave one rank with too many cells. Collective."""
    cells_by_rank = grid.comm.allgather(expected_cells(grid, bisected))
    mean = np.mean(cells_by_rank)
    return bool(mean >= _CELLS_WORTH_SHARING and max(cells_by_rank) > _IMBALANCE * mean)


def _global_parents(coarse: Grid, fine: dolfinx.mesh.Mesh, local_parents: Ints | None) -> Ints:
    """The global number of the parent of each of this rank's new cells. Collective.

    DOLFINx lists the `local_parents` as they were before the new mesh moved and renumbered cells.
    """
    parents = np.asarray([] if local_parents is None else local_parents, dtype=np.int64)
    to_new_order = Exchange(coarse.comm, len(parents), fine.topology.original_cell_index)
    return to_new_order.pull(parents + first_row(coarse.comm, coarse.num_cells))


@dataclass
class CellCache:
    """Integrals over cells, which a cell keeps for as long as it is not split."""

    num_cells: int
    #: Each has a row for each cell.
    arrays: dict[Hashable, Floats] = field(default_factory=dict)
    #: For the arrays that a coarser grid handed down, the cells whose rows are out of date.
    stale: dict[Hashable, Ints] = field(default_factory=dict)

    def get(
        self, keys: Sequence[Hashable], compute: Callable[[list, Ints], list[Floats]]
    ) -> list[Floats]:
        """The arrays of `keys`; `compute(keys, cells)` gives the rows that are missing."""
        stale_keys = [key for key in keys if key in self.stale]
        if stale_keys:
            cells = self.stale[stale_keys[0]]  # all lack the same cells, those that were split
            for key, rows in zip(stale_keys, compute(stale_keys, cells), strict=True):
                self.arrays[key][cells] = rows
                del self.stale[key]
        new_keys = [key for key in keys if key not in self.arrays]
        if new_keys:
            new_arrays = compute(new_keys, np.arange(self.num_cells))
            self.arrays.update(zip(new_keys, new_arrays, strict=True))
        return [self.arrays[key] for key in keys]

    def refined(self, lineage: Lineage) -> "CellCache":
        """The cache of the refined grid. Collective."""
        cache = CellCache(num_cells=len(lineage.corners))
        for key, values in self.arrays.items():
            if key not in self.stale:  # an array that this level never asked for is dropped
                cache.arrays[key] = lineage.inherit(values)
                cache.stale[key] = lineage.split
        return cache

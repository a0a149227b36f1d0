"""Refinement by DOLFINx, and what the new cells inherit from their parents."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field

from mpi4py import MPI

import dolfinx
import numpy as np

from .. import compat
from ..arrays import Floats, Ints, Mask
from ..errors import LimitError, place
from ..parallel import Exchange, collective, first_row
from . import simplex
from .grid import CellSource, Grid
from .tags import UNTAGGED

_IMBALANCE = 1.1
_SMALLEST = 1e-12  # of the coordinates; rounding then takes the fourth digit of a cell's size
_CELLS_WORTH_SHARING = 20  # for each rank

# In 3D DOLFINx settles equal edge lengths by vertex numbers, which depend on the partition.
# Measured after this slight shear, no two sides of a face are equal.
_SHEAR = np.eye(3) + 1e-6 * np.sqrt([[2.0, 3.0, 5.0], [0.0, 7.0, 11.0], [0.0, 0.0, 13.0]])


def closure(grid: Grid, marked: Mask) -> Mask:
    """All owned edges that `refine` bisects: with an edge, its faces' longest ones. Collective."""
    lengths = simplex.squared_lengths(grid.vertices if grid.dim == 2 else grid.vertices @ _SHEAR)
    faces = [[0, 1, 2]]
    if grid.dim == 3:
        faces = [np.flatnonzero((simplex.edges(3) != v).all(axis=1)).tolist() for v in range(4)]
    sides = np.concatenate([grid.cell_edges[:, face] for face in faces])
    longest = np.concatenate([lengths[face].argmax(axis=0) for face in faces])
    needed = np.repeat(sides[np.arange(len(sides)), longest], 3)
    sides = sides.ravel()
    bisected = grid.edges.spread(marked.astype(np.float64)) > 0
    while True:
        changed = False
        while not bisected[found := needed[bisected[sides]]].all():
            bisected[found] = changed = True
        if not grid.comm.allreduce(changed, op=MPI.LOR):
            return bisected[: grid.edges.owned]
        bisected = grid.edges.summed(bisected) > 0


class Lineage:
    """How the cells of a refined grid descend from those of the coarse one."""

    def __init__(self, parents: Exchange, coarse: Floats, fine: Floats) -> None:
        #: Turns an array over the coarse cells into one over the new cells. Collective.
        self.inherit = parents.pull
        outer = self.inherit(coarse)
        width = fine.shape[1]
        #: The new cells that are only a part of their parent.
        self.split: Ints = np.flatnonzero((outer != fine).any(axis=(1, 2)))
        #: The new cells' vertices, barycentric in their parents: (cells, dim + 1, dim + 1).
        self.corners = np.tile(np.eye(width), (len(fine), 1, 1))
        corners = simplex.coordinates_in(outer[self.split], fine[self.split].T)
        self.corners[self.split] = np.round(2 * corners.transpose(1, 0, 2)) / 2

    def transfer(self, values: Floats) -> Floats:
        """An array of `Grid.data`, on the new cells. Collective."""
        result = self.inherit(values)
        if values.ndim == 1:
            return result
        if values.ndim == 2:
            nothing = False if values.dtype == bool else UNTAGGED
            cells = np.unique(np.flatnonzero(result != nothing) // values.shape[1])
            corners, outer = self.corners[cells], result[cells]
            # Facet f of a child lies in facet j of the parent if no other vertex has weight j.
            cell, facet, parent_facet = np.nonzero(corners == corners.sum(axis=1, keepdims=True))
            result[cells] = nothing
            result[cells[cell], facet] = outer[cell, parent_facet]
        else:
            basis = simplex.basis_of_size(self.corners.shape[1] - 1, values.shape[1])
            inner = basis.values(basis.nodes @ self.corners[self.split])
            result[self.split] = inner @ result[self.split]
        return result


def expected_cells(grid: Grid, bisected: Mask) -> int:
    """About how many cells this rank has after refinement (exactly, in 2D). Collective."""
    cuts = grid.edges.spread(bisected.astype(np.float64))[grid.cell_edges].sum()
    return grid.num_cells + int(cuts * (1 if grid.dim == 2 else 7 / 6))


def least_size(grid: Grid) -> float:
    """The size below which cells are not split. Collective."""
    return _SMALLEST * float(np.abs(grid.box()).max())


def check_divisible(grid: Grid, bisected: Mask) -> None:
    """Raise `LimitError` if a cell that is to be split is too small for that. Collective."""
    least = least_size(grid)
    cut = grid.edges.spread(bisected.astype(np.float64))
    with collective(grid.comm):
        tiny = np.flatnonzero(grid.volumes < least**grid.dim)
        if len(tiny := tiny[cut[grid.cell_edges[tiny]].any(axis=1)]):
            where = place(np.round(grid.vertices[tiny[0], 0] / (1e3 * least)) * 1e3 * least)
            raise LimitError(
                f"the cells at {where} are too small to split. The solution may have infinite "
                "energy there, as it has where Dirichlet data jumps; or materials of high contrast "
                "meet there corner to corner"
            )


def refine(grid: Grid, bisected: Mask) -> tuple[Grid, Lineage]:
    """Bisect the given owned edges; repartition if a rank would get too many cells. Collective."""
    comm, coarse = grid.comm, grid.vertices
    loads = comm.allgather(expected_cells(grid, bisected))
    rebalance = np.mean(loads) >= _CELLS_WORTH_SHARING and max(loads) > _IMBALANCE * np.mean(loads)
    x = grid.straight.geometry.x
    exact = x.copy()
    try:
        if grid.dim == 3:
            x[:] = exact @ _SHEAR
            coarse = x[compat.geometry_dofmap(grid.straight)]
        mesh, parents, _ = dolfinx.mesh.refine(
            grid.straight,
            np.flatnonzero(bisected).astype(np.int32),
            partitioner=compat.partitioner() if rebalance else None,
            option=dolfinx.mesh.RefinementOption.parent_cell,
        )
    finally:
        x[:] = exact
    # The parents are listed in the order before the new mesh moved and renumbered its cells.
    parents = np.asarray(parents if parents is not None else [], dtype=np.int64)
    moved = Exchange(comm, len(parents), mesh.topology.original_cell_index)
    parents = moved.pull(parents + first_row(comm, grid.num_cells))
    refined = Grid(mesh, comm, grid.groups, {})
    refined.readings = grid.readings
    lineage = Lineage(Exchange(comm, grid.num_cells, parents), coarse, refined.vertices)
    if grid.dim == 3:
        refined.vertices = lineage.corners @ lineage.inherit(grid.vertices)
        mesh.geometry.x[compat.geometry_dofmap(mesh)] = refined.vertices
    refined.data = {key: lineage.transfer(values) for key, values in grid.data.items()}
    for key, values in refined.data.items():
        if isinstance(key, CellSource):
            with collective(comm):
                values[lineage.split] = key.values(refined, lineage.split)
    return refined, lineage


@dataclass
class CellCache:
    """Integrals over cells, which a cell keeps for as long as it is not split."""

    num_cells: int
    arrays: dict[Hashable, Floats] = field(default_factory=dict)
    #: For the arrays that a coarser grid handed down, the cells whose rows are out of date.
    stale: dict[Hashable, Ints] = field(default_factory=dict)

    def get(
        self, keys: Sequence[Hashable], compute: Callable[[list, Ints], list[Floats]]
    ) -> list[Floats]:
        """The arrays of `keys`; `compute(keys, cells)` gives the rows that are missing."""
        if stale := [key for key in keys if key in self.stale]:
            cells = self.stale[stale[0]]
            for key, rows in zip(stale, compute(stale, cells), strict=True):
                self.arrays[key][cells] = rows
                del self.stale[key]
        if new := [key for key in keys if key not in self.arrays]:
            self.arrays.update(zip(new, compute(new, np.arange(self.num_cells)), strict=True))
        return [self.arrays[key] for key in keys]

    def refined(self, lineage: Lineage) -> "CellCache":
        """The cache of the refined grid. Collective."""
        result = CellCache(len(lineage.corners))
        for key, values in self.arrays.items():
            if key not in self.stale:
                result.arrays[key], result.stale[key] = lineage.inherit(values), lineage.split
        return result

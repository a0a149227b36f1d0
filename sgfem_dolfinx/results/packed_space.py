"""A space as plain arrays, which hold no communicator."""

import weakref
from collections.abc import Hashable
from typing import NamedTuple, TypeVar

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem

from .. import compat
from ..arrays import Ints
from ..assembly.space import Space
from ..mesh.grid import Grid
from ..mesh.tags import TaggedMesh

T = TypeVar("T")


class _PackedMap(NamedTuple):
    """A DOLFINx index map."""

    owned: int
    ghosts: Ints
    ghost_owners: Ints

    @staticmethod
    def of(index_map: dolfinx.common.IndexMap) -> "_PackedMap":
        ghosts, owners = np.array(index_map.ghosts), np.array(index_map.owners)
        return _PackedMap(index_map.size_local, ghosts, owners)

    def unpacked(self, comm: MPI.Comm) -> dolfinx.common.IndexMap:
        """Collective."""
        is_source = np.isin(np.arange(comm.size), self.ghost_owners)
        is_destination = comm.alltoall(is_source.tolist())
        # DOLFINx calls this argument dest_src, but takes the sources first.
        ranks = [np.flatnonzero(mask).astype(np.int32) for mask in (is_source, is_destination)]
        return dolfinx.common.IndexMap(comm, self.owned, ranks, self.ghosts, self.ghost_owners)


class _PackedMesh:
    """A first-order mesh, with its partition and its numbering.

    All arrays are copies, as a view would keep the mesh alive.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        topology, geometry, dim = mesh.topology, mesh.geometry, mesh.topology.dim
        self._maps = [
            _PackedMap.of(index_map)
            for index_map in (topology.index_map(0), topology.index_map(dim), geometry.index_map())
        ]
        self._cell_vertices = np.array(topology.connectivity(dim, 0).array).reshape(-1, dim + 1)
        self._cell_nodes = np.array(compat.geometry_dofmap(mesh))
        self._points = np.array(geometry.x[:, :dim], order="C")
        self._input_cells = np.array(topology.original_cell_index)
        self._input_nodes = np.array(geometry.input_global_indices)

    def unpacked(self, comm: MPI.Comm) -> dolfinx.mesh.Mesh:
        """Collective."""
        vertex_map, cell_map, node_map = (packed.unpacked(comm) for packed in self._maps)
        cells = (self._cell_vertices, self._input_cells)
        topology = compat.numbered_topology(comm, vertex_map, cell_map, *cells)
        nodes = (self._cell_nodes, self._points, self._input_nodes)
        return compat.numbered_mesh(comm, topology, node_map, *nodes)


class PackedSpace:
    """What `unpacked` needs to make the same space again. Making one is not collective.

    DOLFINx's objects are held weakly. Those that the user still has are used again, so that
    Functions from before and after go together.
    """

    def __init__(self, space: Space) -> None:
        grid = space.grid
        self._comm, self._basis, self._shape = grid.comm, space.basis, space.shape
        self._arrays = _PackedMesh(grid.straight)
        self._groups, self._origin_cells = grid.groups, grid.origin_cells
        self._data = [(_weak_key(key), values) for key, values in grid.data.items()]
        self._uncertain = [weakref.ref(key) for key in grid.readings.uncertain]
        self._straight = weakref.ref(grid.straight)
        self._mesh = weakref.ref(grid.mesh)
        self._origin = weakref.ref(grid.origin.mesh)
        self._function_space = weakref.ref(space.function_space)

    def unpacked(self) -> Space:
        """The space, with the same unknowns in the same order on each rank. Collective."""
        straight = self._still_held(self._straight) or self._arrays.unpacked(self._comm)
        grid = Grid(straight, self._comm, self._groups, {})
        for position, (key, values) in enumerate(self._data):
            if isinstance(key, weakref.ref):
                key = key()
            grid.data[position if key is None else key] = values
        grid.readings.uncertain = {reference() for reference in self._uncertain} - {None}
        if (mesh := self._still_held(self._mesh)) is not None:
            grid.mesh = mesh
        if (origin := self._still_held(self._origin)) is not None and origin is not grid.mesh:
            grid.origin, grid.origin_cells = TaggedMesh(origin), self._origin_cells
        space = Space(grid, self._basis, self._shape)
        if (function_space := self._still_held(self._function_space)) is not None:
            space.function_space = function_space
        return space

    def _still_held(self, reference: weakref.ref[T]) -> T | None:
        """The object, if all ranks have it. Collective."""
        value = reference()
        return value if self._comm.allreduce(value is not None, op=MPI.LAND) else None


def _weak_key(key: Hashable) -> str | weakref.ref | None:
    """A key of `Grid.data` that keeps no mesh alive; None if only its position matters."""
    if isinstance(key, fem.Function):
        return weakref.ref(key)
    return key if isinstance(key, str) else None

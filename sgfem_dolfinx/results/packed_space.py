"""A space as plain arrays, which hold no communicator.

MPI has few communicators, and each DOLFINx mesh and space takes some. To *pack* an object is to
copy what defines it into arrays, from which `unpacked` makes it again with the same numbering.
"""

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
    """A DOLFINx index map: the number of owned entries, and the ghosts' numbers and owners."""

    owned: int
    ghosts: Ints
    ghost_owners: Ints

    @staticmethod
    def of(index_map: dolfinx.common.IndexMap) -> "_PackedMap":
        return _PackedMap(
            owned=index_map.size_local,
            ghosts=np.array(index_map.ghosts),
            ghost_owners=np.array(index_map.owners),
        )

    def unpacked(self, comm: MPI.Comm) -> dolfinx.common.IndexMap:
        """The index map again. Collective."""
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
        topology = mesh.topology
        geometry = mesh.geometry
        dim = topology.dim
        self._vertex_map = _PackedMap.of(topology.index_map(0))
        self._cell_map = _PackedMap.of(topology.index_map(dim))
        self._node_map = _PackedMap.of(geometry.index_map())
        self._cell_vertices = np.array(topology.connectivity(dim, 0).array).reshape(-1, dim + 1)
        self._cell_nodes = np.array(compat.geometry_dofmap(mesh))
        self._points = np.array(geometry.x[:, :dim], order="C")
        self._input_cells = np.array(topology.original_cell_index)
        self._input_nodes = np.array(geometry.input_global_indices)

    def unpacked(self, comm: MPI.Comm) -> dolfinx.mesh.Mesh:
        """The mesh again. Collective."""
        topology = compat.numbered_topology(
            comm,
            vertex_map=self._vertex_map.unpacked(comm),
            cell_map=self._cell_map.unpacked(comm),
            cells=self._cell_vertices,
            input_cells=self._input_cells,
        )
        return compat.numbered_mesh(
            comm,
            topology,
            node_map=self._node_map.unpacked(comm),
            cell_nodes=self._cell_nodes,
            x=self._points,
            input_nodes=self._input_nodes,
        )


class PackedSpace:
    """What `unpacked` needs to make the same space again. Making one is not collective.

    DOLFINx's objects are held weakly. Those that the user still has are used again, so that
    Functions from before and after go together.
    """

    def __init__(self, space: Space) -> None:
        grid = space.grid
        self._comm = grid.comm
        self._basis = space.basis
        self._shape = space.shape
        self._packed_mesh = _PackedMesh(grid.straight)
        self._groups = grid.groups
        self._origin_cells = grid.origin_cells
        self._data = [(_weak_key(key), values) for key, values in grid.data.items()]
        self._uncertain = [weakref.ref(key) for key in grid.readings.uncertain]
        self._straight = weakref.ref(grid.straight)
        self._mesh = weakref.ref(grid.mesh)
        self._origin = weakref.ref(grid.origin.mesh)
        self._function_space = weakref.ref(space.function_space)

    def unpacked(self) -> Space:
        """The space, with the same unknowns in the same order on each rank. Collective."""
        space = Space(self._unpacked_grid(), self._basis, self._shape)
        function_space = self._still_held(self._function_space)
        if function_space is not None:
            space.function_space = function_space
        return space

    def _unpacked_grid(self) -> Grid:
        """The grid, with those of its meshes and Functions that are still alive. Collective."""
        straight = self._still_held(self._straight)
        if straight is None:
            straight = self._packed_mesh.unpacked(self._comm)
        grid = Grid(straight, self._comm, self._groups, {})
        for position, (key, values) in enumerate(self._data):
            if isinstance(key, weakref.ref):
                key = key()
            grid.data[position if key is None else key] = values
        grid.readings.uncertain = {reference() for reference in self._uncertain} - {None}
        mesh = self._still_held(self._mesh)
        if mesh is not None:
            grid.mesh = mesh
        origin = self._still_held(self._origin)
        if origin is not None and origin is not grid.mesh:
            grid.origin = TaggedMesh(origin)
            grid.origin_cells = self._origin_cells
        return grid

    def _still_held(self, reference: weakref.ref[T]) -> T | None:
        """The object, if all ranks have it. Collective."""
        value = reference()
        return value if self._comm.allreduce(value is not None, op=MPI.LAND) else None


def _weak_key(key: Hashable) -> str | weakref.ref | None:
    """A key of `Grid.data` that keeps no mesh alive; None if only its position matters."""
    if isinstance(key, fem.Function):
        return weakref.ref(key)
    return key if isinstance(key, str) else None

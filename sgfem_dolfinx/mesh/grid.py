"""The working mesh: unghosted, with data that follows its cells through refinement."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from .. import compat
from ..arrays import Floats, Ints, Mask
from ..errors import InputError, LimitError, place
from ..parallel import Halo, collective, first_row, lasting
from . import simplex
from .curvature import Curvature, bent_cells
from .readings import Readings
from .tags import UNTAGGED, Groups, Tag, TaggedMesh, groups_of, look_up

MAX_STARTING_CELLS = 10_000_000
#: The keys that `Grid.data` starts with, in the order in which checkpoints store them.
CELL_DATA = ("cell_tag", "facet_tag", "exterior", "stretch")
#: The key that follows them on a curved mesh: the cells' second-order nodes.
NODES = "nodes"

CellData = dict[Hashable, Floats]

EXPORT_HINT = (
    "export triangles or tetrahedra of first or second order "
    "(in Gmsh: Mesh.ElementOrder = 1 or 2, Mesh.RecombineAll = 0, no Recombine)"
)


class CellSource(ABC):
    """A key of `Grid.data` whose array a split cell does not inherit, but takes anew."""

    @abstractmethod
    def values(self, grid: "Grid", cells: Ints) -> Floats:
        """The array's rows for these cells. Raises on this rank alone."""


class Grid:
    """An unghosted simplex mesh and its cell data.

    An array in `data` holds a value for each cell (cells,), one for each facet of each cell
    (cells, dim + 1), or a polynomial by its Lagrange values (cells, nodes, components).
    Tags live there too: DOLFINx's own transfer of tags cannot follow cells that change rank.
    """

    def __init__(
        self, mesh: dolfinx.mesh.Mesh, comm: MPI.Comm, groups: dict[str, Groups], data: CellData
    ) -> None:
        #: The mesh of the cells' vertices, which DOLFINx can refine.
        self.straight = mesh
        self.comm, self.groups, self.data = comm, groups, data
        self.dim: int = mesh.topology.dim
        self.num_cells: int = mesh.topology.index_map(self.dim).size_local
        self.global_cells: int = mesh.topology.index_map(self.dim).size_global
        #: For each cell here, its number in `origin`.
        self.origin_cells: Ints | slice = slice(None)
        #: The warnings about data that was checked against this grid.
        self.warnings: list[str] = []
        #: The user's Constants and Functions, as they were when that data was read.
        self.readings = Readings()
        self._spaces: dict[Any, dolfinx.fem.FunctionSpace] = {}

    @cached_property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The true one, with the topology of `straight`. Collective on first use."""
        is_curved = NODES in self.data
        return compat.second_order(self.straight, self.data[NODES]) if is_curved else self.straight

    @cached_property
    def origin(self) -> TaggedMesh:
        """The mesh that the user gave; for a refined grid, its own."""
        return TaggedMesh(self.mesh)

    @cached_property
    def curvature(self) -> Curvature | None:
        """The map from `straight` to `mesh`, unless they are one."""
        return Curvature(self.vertices, self.data[NODES]) if NODES in self.data else None

    def with_data(self, data: Mapping[Hashable, Floats]) -> "Grid":
        """The same mesh, with these arrays in place of its own. Collective, as `mesh` is."""
        twin = copy.copy(self)
        twin.mesh, twin.data = self.mesh, {**self.data, **data}
        return twin

    def function_space(self, element: Any) -> dolfinx.fem.FunctionSpace:
        """The space of a UFL element. Collective on first use."""
        if element not in self._spaces:
            self._spaces[element] = dolfinx.fem.functionspace(self.mesh, element)
        return self._spaces[element]

    @cached_property
    def vertices(self) -> Floats:
        """The cells' vertices, with shape (cells, dim + 1, dim)."""
        x = np.ascontiguousarray(self.straight.geometry.x[:, : self.dim])
        return np.take(x, compat.geometry_dofmap(self.straight), axis=0)

    @cached_property
    def volumes(self) -> Floats:
        """The straight cells' areas or volumes."""
        return simplex.measures(self.vertices)

    @cached_property
    def cell_edges(self) -> Ints:
        """The local edge numbers of each cell. Collective on first use."""
        return entities_of_cells(self.straight, 1)

    @cached_property
    def edges(self) -> Halo:
        """The distribution of the edges. Collective on first use."""
        self.straight.topology.create_entities(1)
        return Halo(self.comm, self.straight.topology.index_map(1))

    def sum_on_edges(self, values: Floats) -> Floats:
        """Sum values given for each edge of each cell, for the owned edges. Collective."""
        weights = np.broadcast_to(values, self.cell_edges.shape).ravel()
        sums = np.bincount(self.cell_edges.ravel(), weights, minlength=self.edges.size)
        return self.edges.collect(sums.astype(np.float64, copy=False))

    def edge_shares(self, values: Floats) -> Floats:
        """Share values (rows, owned edges) among each edge's cells: (rows, cells). Collective."""
        shares = self.edges.spread(values / self.sum_on_edges(np.ones(1)))
        return np.array([row[self.cell_edges.T].sum(axis=0) for row in shares])

    def tagged(self, kind: str, tag: Tag, cells: Ints | slice = slice(None)) -> Mask:
        """Which cells, or which facets of them, carry `tag`; `kind` is "cell" or "facet"."""
        return np.isin(self.data[f"{kind}_tag"][cells], look_up(self.groups[kind], tag, kind))

    def values_of(self, tags: Any, kind: str, name: str) -> Ints:
        """Those of MeshTags on the user's mesh, for each cell or each of its facets. Collective."""
        dim = self.dim - (kind == "facet")
        return tag_values(self.origin.mesh, self.comm, tags, dim, name)[self.origin_cells]

    def box(self) -> Floats:
        """The lower and upper corner of the mesh. Collective."""
        return bounding_box(self.comm, self.mesh.geometry.x[:, : self.dim])


def bounding_box(comm: MPI.Comm, x: Floats) -> Floats:
    """The lower and upper corner of all ranks' points (n, dim). Collective."""
    corners = np.array(comm.allgather([x.min(0, initial=np.inf), x.max(0, initial=-np.inf)]))
    return np.array([corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)])


def entities_of_cells(mesh: dolfinx.mesh.Mesh, dim: int) -> Ints:
    """The local numbers of each owned cell's edges or facets. Collective."""
    topology = mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    width = len(simplex.edges(topology.dim)) if dim == 1 else topology.dim + 1
    entities = topology.connectivity(topology.dim, dim).array.reshape(-1, width)
    return entities[: topology.index_map(topology.dim).size_local]


def starting_grid(given: dolfinx.mesh.Mesh | TaggedMesh) -> Grid:
    """Check a user's mesh and make the grid for it. Collective."""
    tagged = given if isinstance(given, TaggedMesh) else TaggedMesh(given)
    mesh = tagged.mesh
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise InputError(f"the mesh must be a DOLFINx mesh or a TaggedMesh, not {mesh!r:.60}")
    comm, dim = lasting(mesh.comm), mesh.topology.dim
    check_cells(mesh, comm)
    data = _cell_data(tagged, comm)
    groups = {}
    for kind, names in (("cell", tagged.cell_names), ("facet", tagged.facet_names)):
        present = comm.allreduce(np.unique(data[f"{kind}_tag"]).tolist())
        groups[kind] = groups_of(set(present), getattr(tagged, f"{kind}_tags"), names)
    cell_map = mesh.topology.index_map(dim)
    order = np.arange(cell_map.size_local)
    ghosted = comm.allreduce(cell_map.num_ghosts) > 0
    nodes = mesh.geometry.x[compat.geometry_dofmap(mesh)[order], :dim].astype(np.float64)
    is_higher = comm.allreduce(nodes.shape[1], op=MPI.MAX) > dim + 1
    if is_higher or ghosted or mesh.geometry.dim != dim or mesh.geometry.x.dtype != np.float64:
        mesh = compat.create_mesh(comm, *mesh_arrays(mesh, comm), distribute=False)
        order = mesh.topology.original_cell_index - cell_map.local_range[0]
    grid = Grid(mesh, comm, groups, {key: data[key][order] for key in CELL_DATA if key in data})
    grid.origin, grid.origin_cells, grid.warnings = tagged, order, list(tagged.warnings)
    with collective(comm):
        sizes = simplex.squared_lengths(grid.vertices).max(axis=0) ** (dim / 2)
        if (flat := ~(grid.volumes > 1e-13 * sizes)).any():
            raise InputError(f"the cell at {place(grid.vertices[flat][0].mean(0))} is degenerate")
    grid.data["stretch"] = simplex.stretches(grid.vertices)  # refined cells keep their ancestor's
    if is_higher and comm.allreduce(np.count_nonzero(bent_cells(nodes))):
        grid.data[NODES] = nodes[order]
        _check_untangled(grid)
    return grid


def _check_untangled(grid: Grid) -> None:
    assert grid.curvature is not None
    cells = np.flatnonzero(grid.curvature.is_bent)
    x = simplex.positions(grid.vertices[cells], simplex.basis(grid.dim, 2 * grid.dim).nodes)
    with collective(grid.comm):
        if (folded := (np.linalg.det(grid.curvature.jacobians(cells, x)) <= 0).any(axis=0)).any():
            raise InputError(
                f"the curved cell at {place(grid.vertices[cells[folded][0]].mean(0))} folds over "
                "itself; use smaller cells there (in Gmsh also: Mesh.HighOrderOptimize = 1)"
            )


def mesh_arrays(mesh: dolfinx.mesh.Mesh, comm: MPI.Comm) -> tuple[Ints, Floats]:
    """The owned cells by global vertex numbers, and the owned vertices. Collective."""
    dim, nodes = mesh.topology.dim, Halo(comm, mesh.geometry.index_map())
    corners = compat.geometry_dofmap(mesh)[:, : dim + 1]
    is_vertex = nodes.collect(np.bincount(corners.ravel(), minlength=nodes.size) + 0.0) > 0
    numbers = nodes.spread(first_row(comm, int(is_vertex.sum())) + np.cumsum(is_vertex) - 1)
    cells = corners[: mesh.topology.index_map(dim).size_local]
    return numbers[cells], mesh.geometry.x[: nodes.owned][is_vertex, :dim].astype(np.float64)


def check_cells(mesh: dolfinx.mesh.Mesh, comm: MPI.Comm) -> None:
    """Refuse a mesh that cannot be refined. Collective."""
    dim, name = mesh.topology.dim, mesh.topology.cell_name()
    if dim < 2:
        raise InputError("the mesh must have two or three dimensions")
    if name not in ("triangle", "tetrahedron"):
        raise InputError(f"the mesh has {name} cells; {EXPORT_HINT}")
    if comm.allreduce(compat.geometry_dofmap(mesh).shape[1], op=MPI.MAX) > math.comb(dim + 2, 2):
        raise InputError(f"the mesh has cells of an order above 2; {EXPORT_HINT}")
    check_size(mesh.topology.index_map(dim).size_global)
    check_flat(bounding_box(comm, mesh.geometry.x), dim)


def check_size(cells: float) -> None:
    """Refuse a starting mesh without cells or with too many."""
    if cells == 0:
        raise InputError("the mesh has no cells")
    if cells > MAX_STARTING_CELLS:
        raise LimitError(
            f"the starting mesh would have {cells:.3g} cells; the limit is {MAX_STARTING_CELLS:,}"
        )


def check_flat(box: Floats, dim: int) -> None:
    """Refuse triangles that leave a plane z = constant, given the corners of their box."""
    extent = box[1] - box[0]
    if not np.isfinite(extent).all():
        raise InputError("the mesh has coordinates that are not finite")
    if extent[dim:].sum() > 1e-10 * extent.max():
        raise InputError(
            "the triangles do not lie in a plane z = constant. For a solid, export its volume mesh "
            "(in Gmsh: mesh in 3D and add a Physical Volume)"
        )


def _cell_data(tagged: TaggedMesh, comm: MPI.Comm) -> CellData:
    mesh, dim = tagged.mesh, tagged.mesh.topology.dim
    return {
        "cell_tag": tag_values(mesh, comm, tagged.cell_tags, dim, "cell_tags"),
        "facet_tag": tag_values(mesh, comm, tagged.facet_tags, dim - 1, "facet_tags"),
        "exterior": exterior_facets(mesh, comm),
    }


def exterior_facets(mesh: dolfinx.mesh.Mesh, comm: MPI.Comm) -> Mask:
    """Which facets of each owned cell lie on the boundary. Collective."""
    dim = mesh.topology.dim
    cell_facets = entities_of_cells(mesh, dim - 1)
    facets = Halo(comm, mesh.topology.index_map(dim - 1))
    sides = facets.summed(np.bincount(cell_facets.ravel(), minlength=facets.size))
    return sides[cell_facets] == 1


def tag_values(mesh: dolfinx.mesh.Mesh, comm: MPI.Comm, tags: Any, dim: int, name: str) -> Ints:
    """The values of MeshTags, or None, for each owned cell or each of its facets. Collective."""
    is_cell = dim == mesh.topology.dim
    cell_facets = entities_of_cells(mesh, mesh.topology.dim - 1)
    halo = Halo(comm, mesh.topology.index_map(dim))
    sums = np.zeros((2, halo.size))
    with collective(comm):
        if tags is not None:
            if tags.dim != dim or np.any((tags.indices >= halo.size) | (tags.indices < 0)):
                raise InputError(f"{name} must tag this mesh's entities of dimension {dim}")
            sums[0, tags.indices], sums[1, tags.indices] = tags.values, 1
    # An entity may be tagged on only one of the ranks that have it.
    values, counts = halo.summed(sums)
    found = np.where(counts > 0, values / np.maximum(counts, 1), UNTAGGED).astype(np.int32)
    return found[: len(cell_facets)] if is_cell else found[cell_facets]

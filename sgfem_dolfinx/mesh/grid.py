"""The working mesh: unghosted, with data that follows its cells through refinement.

A `Grid` is a DOLFINx mesh without ghost cells, together with arrays over its cells. `starting_grid`
checks a user's mesh and makes the first one; refinement.py makes the later ones.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from functools import cached_property

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx.mesh import MeshTags

from .. import compat
from ..arrays import Floats, Ints, Mask
from ..errors import InputError, LimitError, place
from ..parallel import Halo, collective, distinct_values, first_row, lasting
from . import simplex
from .curvature import Curvature, bent_cells
from .readings import Readings
from .tags import UNTAGGED, Groups, Tag, TaggedMesh, groups_of, look_up

#: A larger starting mesh is refused before it can fill the memory.
MAX_STARTING_CELLS = 10_000_000
#: The keys that `Grid.data` starts with, in the order in which checkpoints store them.
CELL_DATA = ("cell_tag", "facet_tag", "exterior", "stretch")
#: The key that follows them on a curved mesh: the cells' second-order nodes.
NODES = "nodes"

#: A cell is degenerate if its volume is below this fraction of its longest edge's square or cube.
_DEGENERATE = 1e-13
#: Triangles lie in a plane if they leave it by less than this fraction of their extent.
_PLANAR = 1e-10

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

    Args:
        mesh: A first-order mesh without ghost cells.
        comm: A communicator of the same ranks that outlives the mesh.
        groups: For "cell" and for "facet", the usable tags and the values that each stands for.
        data: The arrays over this rank's cells.
    """

    def __init__(
        self, mesh: dolfinx.mesh.Mesh, comm: MPI.Comm, groups: dict[str, Groups], data: CellData
    ) -> None:
        #: The mesh of the cells' vertices, which DOLFINx can refine.
        self.straight = mesh
        self.comm = comm
        self.groups = groups
        self.data = data
        self.dim: int = mesh.topology.dim
        #: The number of cells on this rank.
        self.num_cells: int = mesh.topology.index_map(self.dim).size_local
        #: The number of cells on all ranks together.
        self.global_cells: int = mesh.topology.index_map(self.dim).size_global
        #: For each cell here, its number in `origin`.
        self.origin_cells: Ints | slice = slice(None)
        #: The warnings about data that was checked against this grid.
        self.warnings: list[str] = []
        #: The user's Constants and Functions, as they were when that data was read.
        self.readings = Readings()
        self._spaces: dict[ufl.AbstractFiniteElement, dolfinx.fem.FunctionSpace] = {}

    @cached_property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The true mesh, with the topology of `straight`. Collective on first use."""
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
        twin.mesh = self.mesh
        twin.data = {**self.data, **data}
        return twin

    def function_space(self, element: ufl.AbstractFiniteElement) -> dolfinx.fem.FunctionSpace:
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

    def spread_to_edges(self, by_cell: Floats) -> Floats:
        """Give each cell's value in equal parts to its edges: (owned edges,). Collective."""
        _, edges_per_cell = self.cell_edges.shape
        return self.sum_on_edges(by_cell[:, None] / edges_per_cell)

    def edge_shares(self, values: Floats) -> Floats:
        """Divide each edge's values equally among its cells, and sum them by cell. Collective.

        The values have the shape (rows, owned edges), and the result (rows, cells).
        """
        cells_at_edges = self.sum_on_edges(np.ones(1))
        shares = self.edges.spread(values / cells_at_edges)
        return np.array([row[self.cell_edges.T].sum(axis=0) for row in shares])

    def tagged(self, kind: str, tag: Tag, cells: Ints | slice = slice(None)) -> Mask:
        """Which cells, or which facets of them, carry `tag`; `kind` is "cell" or "facet"."""
        return np.isin(self.data[f"{kind}_tag"][cells], look_up(self.groups[kind], tag, kind))

    def values_of(self, tags: MeshTags | None, kind: str, name: str) -> Ints:
        """The values of MeshTags, for each cell or for each facet of each cell. Collective.

        Args:
            tags: Tags of the mesh that the user gave.
            kind: "cell" or "facet".
            name: What messages call the tags.
        """
        dim = self.dim - 1 if kind == "facet" else self.dim
        return tag_values(self.origin.mesh, self.comm, tags, dim, name)[self.origin_cells]

    def box(self) -> Floats:
        """The lower and upper corner of the mesh. Collective."""
        return bounding_box(self.comm, self.mesh.geometry.x[:, : self.dim])


def bounding_box(comm: MPI.Comm, x: Floats) -> Floats:
    """The lower and upper corner of all ranks' points (n, dim). Collective."""
    lower = x.min(axis=0, initial=np.inf)
    upper = x.max(axis=0, initial=-np.inf)
    lowers, uppers = zip(*comm.allgather((lower, upper)), strict=True)
    return np.array([np.min(lowers, axis=0), np.max(uppers, axis=0)])


def entities_of_cells(mesh: dolfinx.mesh.Mesh, dim: int) -> Ints:
    """The local numbers of each owned cell's vertices, edges or facets, by `dim`. Collective."""
    topology = mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    per_cell = len(basix.topology(mesh.basix_cell())[dim])
    entities = topology.connectivity(topology.dim, dim).array.reshape(-1, per_cell)
    return entities[: topology.index_map(topology.dim).size_local]


def starting_grid(given: dolfinx.mesh.Mesh | TaggedMesh) -> Grid:
    """Check a user's mesh and make the grid for it. Collective."""
    tagged = given if isinstance(given, TaggedMesh) else TaggedMesh(given)
    mesh = tagged.mesh
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise InputError(f"the mesh must be a DOLFINx mesh or a TaggedMesh, not {mesh!r:.60}")
    comm = lasting(mesh.comm)
    dim = mesh.topology.dim
    check_cells(mesh, comm)

    cell_tags = tag_values(mesh, comm, tagged.cell_tags, dim, "cell_tags")
    facet_tags = tag_values(mesh, comm, tagged.facet_tags, dim - 1, "facet_tags")
    is_exterior = exterior_facets(mesh, comm)
    groups = {
        "cell": groups_of(distinct_values(comm, cell_tags), tagged.cell_tags, tagged.cell_names),
        "facet": groups_of(
            distinct_values(comm, facet_tags), tagged.facet_tags, tagged.facet_names
        ),
    }
    num_cells = mesh.topology.index_map(dim).size_local
    nodes = mesh.geometry.x[compat.geometry_dofmap(mesh)[:num_cells], :dim].astype(np.float64)
    is_second_order = comm.allreduce(nodes.shape[1], op=MPI.MAX) > dim + 1

    straight, origin_cells = _refinable(mesh, comm, is_second_order)
    data: CellData = {
        "cell_tag": cell_tags[origin_cells],
        "facet_tag": facet_tags[origin_cells],
        "exterior": is_exterior[origin_cells],
    }
    grid = Grid(straight, comm, groups, data)
    grid.origin = tagged
    grid.origin_cells = origin_cells
    grid.warnings = list(tagged.warnings)
    _check_not_degenerate(grid)
    grid.data["stretch"] = simplex.stretches(grid.vertices)  # refined cells keep their ancestor's
    if is_second_order and comm.allreduce(np.count_nonzero(bent_cells(nodes))):
        grid.data[NODES] = nodes[origin_cells]
        _check_untangled(grid)
    return grid


def _refinable(
    mesh: dolfinx.mesh.Mesh, comm: MPI.Comm, is_second_order: bool
) -> tuple[dolfinx.mesh.Mesh, Ints]:
    """The mesh, or a copy, as a `Grid` needs it; and each cell's number in `mesh`. Collective.

    A grid needs first order, no ghost cells, double precision, and no spare coordinate. In a copy
    each cell stays on its rank.
    """
    dim = mesh.topology.dim
    cell_map = mesh.topology.index_map(dim)
    has_ghosts = comm.allreduce(cell_map.num_ghosts) > 0
    has_plain_geometry = mesh.geometry.dim == dim and mesh.geometry.x.dtype == np.float64
    if has_plain_geometry and not is_second_order and not has_ghosts:
        return mesh, np.arange(cell_map.size_local)
    cells, vertices = mesh_arrays(mesh, comm)
    straight = compat.create_mesh(comm, cells, vertices, distribute=False)
    first_cell, _ = cell_map.local_range
    return straight, straight.topology.original_cell_index - first_cell


def _check_not_degenerate(grid: Grid) -> None:
    """Refuse a cell without volume. Collective."""
    with collective(grid.comm):
        cubes = simplex.squared_lengths(grid.vertices).max(axis=0) ** (grid.dim / 2)
        has_volume = grid.volumes > _DEGENERATE * cubes
        if not has_volume.all():
            centre = grid.vertices[~has_volume][0].mean(axis=0)
            raise InputError(f"the cell at {place(centre)} is degenerate")


def _check_untangled(grid: Grid) -> None:
    """Refuse a curved cell whose map's determinant is not positive at some probe. Collective."""
    assert grid.curvature is not None
    cells = np.flatnonzero(grid.curvature.is_bent)
    x = simplex.positions(grid.vertices[cells], simplex.basis(grid.dim, 2 * grid.dim).nodes)
    with collective(grid.comm):
        determinants = np.linalg.det(grid.curvature.jacobians(cells, x))
        folded_cells = cells[(determinants <= 0).any(axis=0)]
        if len(folded_cells):
            centre = grid.vertices[folded_cells[0]].mean(axis=0)
            raise InputError(
                f"the curved cell at {place(centre)} folds over itself; use smaller cells there "
                "(in Gmsh also: Mesh.HighOrderOptimize = 1)"
            )


def mesh_arrays(mesh: dolfinx.mesh.Mesh, comm: MPI.Comm) -> tuple[Ints, Floats]:
    """The owned cells by global vertex numbers, and the owned vertices. Collective.

    The further nodes of second-order cells are left out; the vertices' numbers have no gaps.
    """
    dim = mesh.topology.dim
    nodes = Halo(comm, mesh.geometry.index_map())
    vertex_nodes = compat.geometry_dofmap(mesh)[:, : dim + 1]
    uses_as_vertex = np.bincount(vertex_nodes.ravel(), minlength=nodes.size).astype(np.float64)
    is_vertex = nodes.collect(uses_as_vertex) > 0  # for the owned nodes
    first_number = first_row(comm, int(np.count_nonzero(is_vertex)))
    numbers = nodes.spread(first_number + np.cumsum(is_vertex) - 1)
    cells = numbers[vertex_nodes[: mesh.topology.index_map(dim).size_local]]
    vertices = mesh.geometry.x[: nodes.owned][is_vertex, :dim].astype(np.float64)
    return cells, vertices


def check_cells(mesh: dolfinx.mesh.Mesh, comm: MPI.Comm) -> None:
    """Refuse a mesh that cannot be refined. Collective."""
    dim = mesh.topology.dim
    name = mesh.topology.cell_name()
    if dim < 2:
        raise InputError("the mesh must have two or three dimensions")
    if name not in ("triangle", "tetrahedron"):
        raise InputError(f"the mesh has {name} cells; {EXPORT_HINT}")
    nodes_per_cell = comm.allreduce(compat.geometry_dofmap(mesh).shape[1], op=MPI.MAX)
    nodes_of_second_order = math.comb(dim + 2, 2)
    if nodes_per_cell > nodes_of_second_order:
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
    lower, upper = box
    extent = upper - lower
    if not np.isfinite(extent).all():
        raise InputError("the mesh has coordinates that are not finite")
    if extent[dim:].sum() > _PLANAR * extent.max():
        raise InputError(
            "the triangles do not lie in a plane z = constant. For a solid, export its volume mesh "
            "(in Gmsh: mesh in 3D and add a Physical Volume)"
        )


def exterior_facets(mesh: dolfinx.mesh.Mesh, comm: MPI.Comm) -> Mask:
    """Which facets of each owned cell lie on the boundary. Collective."""
    dim = mesh.topology.dim
    cell_facets = entities_of_cells(mesh, dim - 1)
    facets = Halo(comm, mesh.topology.index_map(dim - 1))
    cells_at_facets = facets.summed(np.bincount(cell_facets.ravel(), minlength=facets.size))
    return cells_at_facets[cell_facets] == 1


def tag_values(
    mesh: dolfinx.mesh.Mesh, comm: MPI.Comm, tags: MeshTags | None, dim: int, name: str
) -> Ints:
    """The tag of each owned cell, (cells,), or of its facets, (cells, dim + 1). Collective.

    Args:
        mesh: The mesh.
        comm: A communicator of its ranks.
        tags: Its tags. What they do not list, and everything if they are None, gets `UNTAGGED`.
        dim: The dimension of its cells or of its facets, whichever the tags must be for.
        name: What messages call the tags.
    """
    cell_facets = entities_of_cells(mesh, mesh.topology.dim - 1)
    halo = Halo(comm, mesh.topology.index_map(dim))
    local_values = np.zeros(halo.size)
    local_counts = np.zeros(halo.size)
    with collective(comm):
        if tags is not None:
            if tags.dim != dim or np.any((tags.indices >= halo.size) | (tags.indices < 0)):
                raise InputError(f"{name} must tag this mesh's entities of dimension {dim}")
            local_values[tags.indices] = tags.values
            local_counts[tags.indices] = 1
    # An entity may be tagged on only some of the ranks that have it, so take the mean over those.
    sums, counts = halo.summed(np.array([local_values, local_counts]))
    by_entity = np.where(counts > 0, sums / np.maximum(counts, 1), UNTAGGED).astype(np.int32)
    if dim == mesh.topology.dim:
        return by_entity[: len(cell_facets)]
    return by_entity[cell_facets]

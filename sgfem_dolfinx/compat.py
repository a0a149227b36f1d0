"""Finds DOLFINx, and holds every difference between its releases 0.9 and 0.11 and their PETSc."""

import inspect
from collections.abc import Callable
from typing import Any

try:
    from mpi4py import MPI

    import basix.ufl
    import dolfinx
    import numpy as np
    import ufl
    from petsc4py import PETSc
except ImportError as error:
    raise ImportError(
        f"sgfem-dolfinx needs DOLFINx with petsc4py, and importing it failed: {error}. Use the "
        "dolfinx/dolfinx image, conda, Spack or Debian's python3-dolfinx-real; or, on Linux "
        "x86-64 with Python 3.12 or newer, install this package with its extra 'binary'."
    ) from error

if np.dtype(PETSc.ScalarType) != np.float64:
    raise ImportError(
        f"sgfem-dolfinx needs a real, double-precision DOLFINx, not {np.dtype(PETSc.ScalarType)}. "
        "In the official image run 'source dolfinx-real-mode'; with conda install 'petsc=*=real*'."
    )


def geometry_dofmap(mesh: Any) -> Any:
    """The geometry nodes of each cell."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def same_mesh(first: Any, second: Any) -> bool:
    """Whether two Python wrappers stand for one mesh."""
    return first._cpp_object is second._cpp_object


def contains(space: Any, other: Any) -> bool:
    """Whether a function space is this one or a part of it."""
    return space._cpp_object.contains(getattr(other, "_cpp_object", other))


def is_value_of(bc: Any, given: Any) -> bool:
    """Whether a Dirichlet condition has this Constant or Function as its value."""
    value = getattr(bc, "g", None)
    return getattr(value, "_cpp_object", value) is given._cpp_object


def array_of(bc: Any) -> Any:
    """The numbers in the Constant or Function of a Dirichlet condition."""
    return bc.g.value if hasattr(bc.g, "value") else bc.g.x.array


def may_be_source_of(form: ufl.Form, compiled: Any) -> bool:
    """Whether a compiled form has this one's signature, spaces, Constants and Functions.

    False where DOLFINx does not tell.
    """
    inner = compiled._cpp_object
    if compiled.module is None or not hasattr(inner, "constants"):
        return False
    if compiled.module.ffi.string(compiled.ufcx_form.signature).decode() != form.signature():
        return False
    kept = compiled.ufcx_form.original_coefficient_positions
    functions = [form.coefficients()[kept[i]] for i in range(len(inner.coefficients))]
    spaces = [argument.ufl_function_space() for argument in form.arguments()]
    pairs = zip(
        [*spaces, *form.constants(), *functions],
        [*inner.function_spaces, *inner.constants, *inner.coefficients],
        strict=True,
    )
    return all(getattr(symbol, "_cpp_object", None) is held for symbol, held in pairs)


def at_facet_centres(mesh: Any, scalars: list[Any], facets: Any) -> Any:
    """UFL scalars on these rows of (cell, local facet), as (facets, scalars). Collective."""
    dim, dtype = mesh.topology.dim, mesh.geometry.x.dtype
    # With a coordinate in it, an expression of mere numbers knows its mesh too.
    vector = ufl.as_vector([ufl.SpatialCoordinate(mesh)[0], *scalars])
    centre = np.full((1, dim - 1), 1 / dim)
    expression = dolfinx.fem.Expression(vector, centre, comm=mesh.comm, dtype=dtype)
    mesh.topology.create_entity_permutations()
    entities = np.ascontiguousarray(facets, dtype=np.int32)
    if dolfinx.__version__.startswith("0.9"):
        entities = entities.ravel()
    return expression.eval(mesh, entities).reshape(len(facets), 1 + len(scalars))[:, 1:]


def interpolate(target: Any, source: Any) -> None:
    """Interpolate one Function into another; a symmetric tensor too. Collective."""
    if len(source.ufl_shape) < 2:
        target.interpolate(source)
        return
    points = target.function_space.element.interpolation_points
    points = points() if callable(points) else points
    target.interpolate(dolfinx.fem.Expression(source, points, dtype=source.x.array.dtype))


def partitioner() -> Any:
    """DOLFINx's default graph partitioner, without ghost cells."""
    mode = dolfinx.mesh.GhostMode.none
    if "max_facet_to_cell_links" in inspect.signature(dolfinx.mesh.create_mesh).parameters:
        return dolfinx.mesh.create_cell_partitioner(mode, 2)
    return dolfinx.mesh.create_cell_partitioner(mode)


def _stay(comm: MPI.Comm, ranks: int, cell_types: Any, cells: Any) -> Any:
    count = len(cells[0]) // dolfinx.cpp.mesh.cell_num_vertices(cell_types[0])
    graph = dolfinx.graph.adjacencylist(np.full((count, 1), comm.rank, dtype=np.int32))
    return getattr(graph, "_cpp_object", graph)


def _coordinates(dim: int, degree: int) -> Any:
    cell = "triangle" if dim == 2 else "tetrahedron"
    return basix.ufl.element("Lagrange", cell, degree, shape=(dim,))


def second_order(mesh: Any, nodes: Any) -> Any:
    """A mesh of the same topology, with these nodes (cells, nodes, dim). Collective."""
    element = _coordinates(nodes.shape[2], 2)
    dofmap = dolfinx.fem.functionspace(mesh, element.sub_elements[0]).dofmap
    own = dofmap.index_map
    x = np.zeros((own.size_local + own.num_ghosts, nodes.shape[2]))
    x[dofmap.list] = nodes
    numbers = np.append(np.arange(*own.local_range), own.ghosts).astype(np.int64)
    return numbered_mesh(mesh.comm, mesh._cpp_object.topology, own, dofmap.list, x, numbers)


def numbered_topology(
    comm: MPI.Comm, vertex_map: Any, cell_map: Any, cells: Any, input_cells: Any
) -> Any:
    """A C++ topology of simplices with just this numbering; 0.9 cannot take `input_cells`."""
    cpp, dim = dolfinx.cpp, cells.shape[1] - 1
    cell_type = cpp.mesh.CellType.triangle if dim == 2 else cpp.mesh.CellType.tetrahedron
    cell_vertices = cpp.graph.AdjacencyList_int32(cells)
    if not hasattr(cpp.mesh.Topology, "set_index_map"):
        return cpp.mesh.Topology(cell_type, vertex_map, cell_map, cell_vertices, input_cells)
    topology = cpp.mesh.Topology(comm, cell_type)
    vertices = np.arange(vertex_map.size_local + vertex_map.num_ghosts, dtype=np.int32)
    topology.set_index_map(0, vertex_map)
    topology.set_index_map(dim, cell_map)
    topology.set_connectivity(cpp.graph.AdjacencyList_int32(vertices[:, None]), 0, 0)
    topology.set_connectivity(cell_vertices, dim, 0)
    return topology


def numbered_mesh(
    comm: MPI.Comm, topology: Any, node_map: Any, cell_nodes: Any, x: Any, input_nodes: Any
) -> Any:
    """A mesh of order 1 or 2 on a C++ topology, with the nodes x (nodes, dim). Collective."""
    dim = x.shape[1]
    element = _coordinates(dim, 1 if cell_nodes.shape[1] == dim + 1 else 2)
    rule = dolfinx.fem.coordinate_element(element.basix_element)._cpp_object
    # Not `create_geometry`, which in 0.9 wants the element both wrapped and unwrapped.
    geometry = dolfinx.cpp.mesh.Geometry_float64(node_map, cell_nodes, rule, x, input_nodes)
    inner = dolfinx.cpp.mesh.Mesh_float64(comm, topology, geometry)
    return dolfinx.mesh.Mesh(inner, ufl.Mesh(element))


def create_mesh(comm: MPI.Comm, cells: Any, points: Any, *, distribute: bool = True) -> Any:
    """An unghosted simplex mesh of order 1 or 2, from each rank's cells and points. Collective."""
    dim = points.shape[1]
    element = _coordinates(dim, 1 + (cells.shape[1] > dim + 1))
    # Graph partitioners can fail when there are hardly more cells than ranks.
    distribute = distribute and comm.allreduce(len(cells)) >= 4 * comm.size
    rule = None if comm.size == 1 else partitioner() if distribute else _stay
    return dolfinx.mesh.create_mesh(comm, cells, e=ufl.Mesh(element), x=points, partitioner=rule)


def preallocate(matrix: PETSc.Mat, rows: Any, columns: Any) -> Callable[[PETSc.Mat, Any], None]:
    """Give an AIJ matrix the pattern of these global entries, of which any rank may have any.

    Returns `fill(duplicate, values)`, which sums the values into a duplicate. All is collective.
    """
    rows, columns = rows.astype(PETSc.IntType), columns.astype(PETSc.IntType)
    if hasattr(matrix, "setPreallocationCOO"):
        matrix.setPreallocationCOO(rows, columns)
        return PETSc.Mat.setValuesCOO
    order = np.argsort(rows, kind="stable")
    distinct, starts = np.unique(rows[order], return_index=True)
    pattern = (np.append(starts, len(rows)).astype(PETSc.IntType), columns[order])

    def fill(target: PETSc.Mat, values: Any) -> None:
        if len(rows):
            target.setValuesIJV(*pattern, values[order], addv=True, rowmap=distinct)
        target.assemble()

    matrix.setUp()
    fill(matrix, np.zeros(len(rows)))
    return fill

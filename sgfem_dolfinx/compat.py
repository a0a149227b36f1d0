"""Finds DOLFINx, and holds every difference between its releases 0.9 to 0.11 and their PETSc."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

try:
    from mpi4py import MPI

    import basix.ufl
    import dolfinx
    import numpy as np
    import ufl
    from dolfinx.common import IndexMap
    from dolfinx.fem import Constant, DirichletBC, Form, Function, FunctionSpace
    from dolfinx.mesh import Mesh
    from petsc4py import PETSc

    from .arrays import Floats, Ints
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


#: An object of DOLFINx's C++ layer, whose Python type differs between the releases.
CppObject: TypeAlias = Any

#: Graph partitioners can fail with fewer cells for each rank than this.
_LEAST_CELLS_TO_PARTITION = 4


def geometry_dofmap(mesh: Mesh) -> Ints:
    """The geometry nodes of each cell, (cells, nodes)."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def same_mesh(first: Mesh, second: Mesh) -> bool:
    """Whether two Python wrappers stand for one mesh."""
    return first._cpp_object is second._cpp_object


def contains(space: FunctionSpace, other: "FunctionSpace | CppObject") -> bool:
    """Whether the `other` function space is `space` itself or a subspace of it."""
    return space._cpp_object.contains(getattr(other, "_cpp_object", other))


def is_value_of(bc: DirichletBC, given: "Constant | Function") -> bool:
    """Whether a Dirichlet condition has this Constant or Function as its value."""
    value = getattr(bc, "g", None)
    return getattr(value, "_cpp_object", value) is given._cpp_object


def array_of(bc: DirichletBC) -> Floats:
    """The numbers in the Constant or Function of a Dirichlet condition."""
    return bc.g.value if hasattr(bc.g, "value") else bc.g.x.array


def may_be_source_of(form: ufl.Form, compiled: Form) -> bool:
    """Whether a compiled form has this one's signature, spaces, Constants and Functions.

    False where DOLFINx does not tell.
    """
    cpp_object = compiled._cpp_object
    if compiled.module is None or not hasattr(cpp_object, "constants"):
        return False
    if compiled.module.ffi.string(compiled.ufcx_form.signature).decode() != form.signature():
        return False
    positions = compiled.ufcx_form.original_coefficient_positions
    functions = [form.coefficients()[positions[i]] for i in range(len(cpp_object.coefficients))]
    spaces = [argument.ufl_function_space() for argument in form.arguments()]
    pairs = zip(
        [*spaces, *form.constants(), *functions],
        [*cpp_object.function_spaces, *cpp_object.constants, *cpp_object.coefficients],
        strict=True,
    )
    return all(getattr(symbol, "_cpp_object", None) is held for symbol, held in pairs)


def create_form(
    code: "dolfinx.fem.forms.CompiledForm",
    spaces: Sequence[FunctionSpace],
    mesh: Mesh,
    subdomains: "dict[dolfinx.fem.IntegralType, list[tuple[int, Ints]]]",
    values: "Mapping[ufl.Coefficient | ufl.Constant, Function | Constant]",
) -> Form:
    """Bind compiled code to the `values` of its symbols. 0.9 refuses any symbol too many."""
    functions = {symbol: values[symbol] for symbol in code.ufl_form.coefficients()}
    constants = {symbol: values[symbol] for symbol in code.ufl_form.constants()}
    return dolfinx.fem.create_form(code, list(spaces), mesh, subdomains, functions, constants)


def integration_entities(kind: str, mesh: Mesh, entities: Ints) -> Ints:
    """Cells or facets as an integral of this kind takes them: with their cells, in a flat array."""
    compute = dolfinx.fem.compute_integration_domains
    arguments = [getattr(dolfinx.fem.IntegralType, kind), mesh.topology, entities]
    if "dim" in inspect.signature(compute).parameters:
        arguments.append(mesh.topology.dim - (kind != "cell"))
    return compute(*arguments)


class PointEvaluator:
    """Evaluates UFL scalars at the same reference points of any cells, or of any facets.

    Making one is collective. A single scalar may hold a test function.
    """

    def __init__(self, mesh: Mesh, scalars: "list[ufl.core.expr.Expr]", points: Floats) -> None:
        self._mesh = mesh
        self._num_points = len(points)
        self._has_argument = bool(ufl.algorithms.extract_arguments(scalars[0]))
        # With a coordinate in it, an expression of mere numbers knows its mesh too.
        first = [] if self._has_argument else [ufl.SpatialCoordinate(mesh)[0]]
        self._width = len(scalars)
        self._expression = dolfinx.fem.Expression(
            ufl.as_vector([*first, *scalars]), points, comm=mesh.comm, dtype=mesh.geometry.x.dtype
        )
        mesh.topology.create_entity_permutations()

    def __call__(self, entities: Ints) -> Floats:
        """(entities, points, scalars or test functions), for cells or rows (cell, local facet)."""
        if len(entities) == 0:
            return np.zeros((0, self._num_points, self._width))
        rows = np.ascontiguousarray(entities, dtype=np.int32)
        if dolfinx.__version__.startswith("0.9"):
            rows = rows.ravel()
        values = self._expression.eval(self._mesh, rows).reshape(
            len(entities), self._num_points, -1
        )
        return values if self._has_argument else values[:, :, 1:]


def at_facet_centres(mesh: Mesh, scalars: "list[ufl.core.expr.Expr]", facets: Ints) -> Floats:
    """UFL scalars on these rows of (cell, local facet), as (facets, scalars). Collective."""
    dim = mesh.topology.dim
    return PointEvaluator(mesh, scalars, np.full((1, dim - 1), 1 / dim))(facets)[:, 0]


def interpolate(target: Function, source: Function) -> None:
    """Interpolate one Function into another; a symmetric tensor too. Collective."""
    if len(source.ufl_shape) < 2:
        target.interpolate(source)
        return
    points = target.function_space.element.interpolation_points
    points = points() if callable(points) else points
    target.interpolate(dolfinx.fem.Expression(source, points, dtype=source.x.array.dtype))


def partitioner() -> CppObject:
    """DOLFINx's default graph partitioner, without ghost cells."""
    mode = dolfinx.mesh.GhostMode.none
    if "max_facet_to_cell_links" in inspect.signature(dolfinx.mesh.create_mesh).parameters:
        return dolfinx.mesh.create_cell_partitioner(mode, 2)
    return dolfinx.mesh.create_cell_partitioner(mode)


def _keep_cells_here(
    comm: MPI.Comm, ranks: int, cell_types: list[CppObject], cells: list[Ints]
) -> CppObject:
    """A partitioner that leaves each cell on its rank. The lists have one entry, for the one type
    of cell."""
    count = len(cells[0]) // dolfinx.cpp.mesh.cell_num_vertices(cell_types[0])
    graph = dolfinx.graph.adjacencylist(np.full((count, 1), comm.rank, dtype=np.int32))
    return getattr(graph, "_cpp_object", graph)


def _coordinate_element(dim: int, nodes_per_cell: int) -> "ufl.AbstractFiniteElement":
    """The element of a simplex mesh's geometry: of degree 1 if all nodes are vertices, else 2."""
    cell = "triangle" if dim == 2 else "tetrahedron"
    degree = 2 if nodes_per_cell > dim + 1 else 1
    return basix.ufl.element("Lagrange", cell, degree, shape=(dim,))


def second_order(mesh: Mesh, nodes: Floats) -> Mesh:
    """A mesh of the same topology, with these nodes (cells, nodes, dim). Collective."""
    _, nodes_per_cell, dim = nodes.shape
    scalar_element = _coordinate_element(dim, nodes_per_cell).sub_elements[0]
    dofmap = dolfinx.fem.functionspace(mesh, scalar_element).dofmap
    node_map = dofmap.index_map
    x = np.zeros((node_map.size_local + node_map.num_ghosts, dim))
    x[dofmap.list] = nodes
    global_numbers = np.append(np.arange(*node_map.local_range), node_map.ghosts).astype(np.int64)
    return numbered_mesh(
        mesh.comm,
        mesh._cpp_object.topology,
        node_map=node_map,
        cell_nodes=dofmap.list,
        x=x,
        input_nodes=global_numbers,
    )


def numbered_topology(
    comm: MPI.Comm, vertex_map: IndexMap, cell_map: IndexMap, cells: Ints, input_cells: Ints
) -> CppObject:
    """A C++ topology of simplices with just this numbering.

    Args:
        comm: The ranks.
        vertex_map: The layout of the vertices over the ranks.
        cell_map: The layout of the cells.
        cells: The local vertices of each cell, (cells, dim + 1).
        input_cells: Each cell's `original_cell_index`, which DOLFINx 0.9 cannot take.
    """
    cpp = dolfinx.cpp
    dim = cells.shape[1] - 1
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
    comm: MPI.Comm,
    topology: CppObject,
    node_map: IndexMap,
    cell_nodes: Ints,
    x: Floats,
    input_nodes: Ints,
) -> Mesh:
    """A mesh of order 1 or 2 with just this numbering. Collective.

    Args:
        comm: The ranks.
        topology: A C++ topology.
        node_map: The layout of the geometry's nodes over the ranks.
        cell_nodes: The local nodes of each cell, (cells, nodes of a cell).
        x: The positions of the local nodes, (nodes, dim).
        input_nodes: The nodes' `input_global_indices`.
    """
    element = _coordinate_element(dim=x.shape[1], nodes_per_cell=cell_nodes.shape[1])
    cpp_element = dolfinx.fem.coordinate_element(element.basix_element)._cpp_object
    # Not `create_geometry`, which in 0.9 wants the element both wrapped and unwrapped.
    geometry = dolfinx.cpp.mesh.Geometry_float64(node_map, cell_nodes, cpp_element, x, input_nodes)
    cpp_mesh = dolfinx.cpp.mesh.Mesh_float64(comm, topology, geometry)
    return Mesh(cpp_mesh, ufl.Mesh(element))


def create_mesh(
    comm: MPI.Comm,
    cells: Ints,
    points: Floats,
    *,
    distribute: bool = True,
    element: "ufl.AbstractFiniteElement | None" = None,
) -> Mesh:
    """An unghosted mesh, from each rank's cells and points. Collective.

    Unless `distribute` is set, each cell stays on the rank that gives it. Without the `element` of
    its geometry, it has simplices of order 1 or 2.
    """
    if element is None:
        element = _coordinate_element(dim=points.shape[1], nodes_per_cell=cells.shape[1])
    if comm.size == 1:
        chosen = None
    elif distribute and comm.allreduce(len(cells)) >= _LEAST_CELLS_TO_PARTITION * comm.size:
        chosen = partitioner()
    else:
        chosen = _keep_cells_here
    return dolfinx.mesh.create_mesh(comm, cells, e=ufl.Mesh(element), x=points, partitioner=chosen)


def preallocate(
    matrix: PETSc.Mat, rows: Ints, columns: Ints
) -> Callable[[PETSc.Mat, Floats], None]:
    """Give an AIJ matrix the pattern of these global entries, of which any rank may have any.

    Returns `fill(duplicate, values)`, which sums the values into a duplicate. All is collective.
    """
    rows = rows.astype(PETSc.IntType)
    columns = columns.astype(PETSc.IntType)
    if hasattr(matrix, "setPreallocationCOO"):
        matrix.setPreallocationCOO(rows, columns)
        return PETSc.Mat.setValuesCOO
    # An older petsc4py takes the entries as CSR arrays of the distinct rows.
    order = np.argsort(rows, kind="stable")
    distinct, starts = np.unique(rows[order], return_index=True)
    pattern = (np.append(starts, len(rows)).astype(PETSc.IntType), columns[order])

    def fill(target: PETSc.Mat, values: Floats) -> None:
        if len(rows):
            target.setValuesIJV(*pattern, values[order], addv=True, rowmap=distinct)
        target.assemble()

    matrix.setUp()
    fill(matrix, np.zeros(len(rows)))
    return fill


def solve_transposed(ksp: PETSc.KSP, loads: PETSc.Mat, solutions: PETSc.Mat) -> None:
    """solutions = A^-T loads, for dense matrices. Collective."""
    if PETSc.Sys.getVersion() >= (3, 24):
        ksp.matSolveTranspose(loads, solutions)
        return
    # Older releases, as Debian 13's, refuse a block of loads unless the matrix is symmetric.
    solution, load = loads.createVecLeft(), loads.createVecLeft()
    _, num_columns = loads.getSize()
    for column in range(num_columns):
        load.array[:] = loads.getDenseArray()[:, column]
        ksp.solveTranspose(load, solution)
        solutions.getDenseArray()[:, column] = solution.array_r
    load.destroy()
    solution.destroy()

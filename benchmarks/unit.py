"""The unit of time: one deterministic solve with DOLFINx and MUMPS."""

import time

from mpi4py import MPI

import dolfinx.fem.petsc
import ufl
from dolfinx import fem
from petsc4py import PETSc


def walls(space: fem.FunctionSpace) -> fem.DirichletBC:
    """u = 0 on the whole boundary."""
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    facets = dolfinx.mesh.exterior_facet_indices(topology)
    return fem.dirichletbc(0.0, fem.locate_dofs_topological(space, topology.dim - 1, facets), space)


def cholesky(matrix: PETSc.Mat, kind: str = "cholesky") -> PETSc.KSP:
    """A direct solver by MUMPS, or its "lu". The caller destroys it."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.getPC().setType(kind)
    ksp.getPC().setFactorSolverType("mumps")
    return ksp


def unit_seconds() -> float:
    """P1 Poisson on 198 x 198 squares, assembled and solved; mesh and compilation are left out."""
    space = fem.functionspace(dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 198, 198), ("P", 1))
    u, v, bcs = ufl.TrialFunction(space), ufl.TestFunction(space), [walls(space)]
    a, load = fem.form(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx), fem.form(v * ufl.dx)
    return solve_seconds(a, load, bcs)


def solve_seconds(
    a: fem.Form, load: fem.Form, bcs: list[fem.DirichletBC], kind: str = "cholesky"
) -> float:
    """Those of assembling compiled forms with zero boundary values, and solving by MUMPS."""
    start = time.perf_counter()
    matrix = dolfinx.fem.petsc.assemble_matrix(a, bcs)
    matrix.assemble()
    vector = dolfinx.fem.petsc.assemble_vector(load)
    dolfinx.fem.petsc.set_bc(vector, bcs)
    ksp, solution = cholesky(matrix, kind), vector.duplicate()
    ksp.solve(vector, solution)
    seconds = time.perf_counter() - start
    for item in (ksp, matrix, vector, solution):
        item.destroy()
    return seconds

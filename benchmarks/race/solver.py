"""The rivals' deterministic solver: plain DOLFINx and PETSc with P2, tuned for many solves."""

import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..unit import cholesky, walls

# With fewer unknowns PETSc's own Cholesky is quicker than MUMPS: four times, with 300.
_WORTH_MUMPS = 3000
_MINIMUM_FILL = 2  # MUMPS's ordering AMF; at these sizes METIS costs more than it saves


@dataclass(frozen=True)
class Equation:
    """-div(a grad u) = f and a linear goal, where a = constant + y . modes, or its exponential."""

    #: The modes at the points (3, n), as an array (parameters, n).
    modes: Callable[[np.ndarray], np.ndarray]
    #: The forms of the source and the goal, from the test function.
    loads: Callable[[ufl.Argument], list[ufl.Form]]
    #: That of the stiffness matrix.
    quadrature_degree: int
    constant: float = 1.0
    is_exponential: bool = False
    #: Where u = 0.
    condition: Callable[[fem.FunctionSpace], fem.DirichletBC] = walls
    #: What is added to the goal.
    offset: float = 0.0


class Sampler:
    """The goal on one mesh, as a function of y. All that does not depend on y is done once."""

    def __init__(self, mesh: dolfinx.mesh.Mesh, equation: Equation) -> None:
        self._equation, space = equation, fem.functionspace(mesh, ("P", 2))
        points = basix.ufl.quadrature_element("triangle", degree=equation.quadrature_degree)
        self._a = fem.Function(fem.functionspace(mesh, points))
        self._bcs = [equation.condition(space)]
        start = time.perf_counter()
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        self._form = fem.form(self._a * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
        loads = fem.form(equation.loads(v))
        #: The part of the set-up that no race counts.
        self.compiling_seconds = time.perf_counter() - start
        source, self._goal = (fem.assemble_vector(load).array for load in loads)
        self._bcs[0].set(source)
        # DOLFINx fills its own matrix faster than PETSc's, so PETSc only borrows the entries.
        self._csr = csr = fem.create_matrix(self._form)
        self._modes = equation.modes(self._a.function_space.tabulate_dof_coordinates().T)
        if not equation.is_exponential:
            # Adding up the modes' matrices is quicker still.
            self._fixed = self._assemble(equation.constant).copy()
            self._modes = np.array([self._assemble(mode, 0.0).copy() for mode in self._modes])
        pattern = (csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType))
        self._matrix = PETSc.Mat().createAIJWithArrays(
            len(source), (*pattern, csr.data), comm=mesh.comm
        )
        self._source = PETSc.Vec().createWithArray(source, comm=mesh.comm)
        self._ksp, self._u = _direct_solver(self._matrix), self._source.duplicate()

    def _assemble(self, a: np.ndarray | float, diagonal: float = 1.0) -> np.ndarray:
        self._a.x.array[:], self._csr.data[:] = a, 0
        return fem.assemble_matrix(self._csr, self._form, self._bcs, diagonal).data

    def __call__(self, y: np.ndarray) -> float:
        if self._equation.is_exponential:
            self._assemble(np.exp(self._equation.constant + y @ self._modes))
        else:
            np.add(self._fixed, y @ self._modes, out=self._csr.data)
        self._matrix.assemble()  # PETSc then factorises again, with the analysis that it has
        self._ksp.solve(self._source, self._u)
        return self._equation.offset + self._goal @ self._u.array_r

    def close(self) -> None:
        for item in (self._ksp, self._matrix, self._u, self._source):
            item.destroy()


def _direct_solver(matrix: PETSc.Mat) -> PETSc.KSP:
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    ksp = cholesky(matrix)
    factor = ksp.getPC()
    if matrix.size[0] < _WORTH_MUMPS:
        factor.setFactorSolverType("petsc")
        factor.setFactorOrdering("nd")
    else:
        factor.setFactorSetUpSolverType()
        factor.getFactorMatrix().setMumpsIcntl(7, _MINIMUM_FILL)
    return ksp


def goals(mesh: dolfinx.mesh.Mesh, equation: Equation, nodes: np.ndarray) -> np.ndarray:
    """The goal at each row of `nodes`."""
    with closing(Sampler(mesh, equation)) as sampler:
        return np.array([sampler(y) for y in nodes])


def solving_seconds(
    mesh: dolfinx.mesh.Mesh, equation: Equation, nodes: np.ndarray, solves: int | None = None
) -> float:
    """The time of the set-up and the solves at the nodes, scaled up if there are more `solves`."""
    start = time.perf_counter()
    with closing(Sampler(mesh, equation)) as sampler:
        sampler(nodes[0])  # this one includes the symbolic factorisation
        ready = time.perf_counter()
        for y in nodes[1:]:
            sampler(y)
        each = (time.perf_counter() - ready) / max(len(nodes) - 1, 1)
    return ready - start - sampler.compiling_seconds + each * ((solves or len(nodes)) - 1)

"""The rivals' deterministic solver: plain DOLFINx and PETSc with P2, tuned for many solves."""

import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..scripts import Forms
from ..unit import cholesky, walls

# With fewer unknowns PETSc's own Cholesky is quicker than MUMPS: four times, with 300.
_WORTH_MUMPS = 3000
_WORTH_METIS = 40_000  # with fewer, that ordering costs more than it saves
_MINIMUM_FILL = 2  # MUMPS's ordering AMF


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


class _Solver:
    """Solves with a matrix whose `entries` change in place.

    Without `rtol` it factors each matrix, with one analysis. With it, it factors only the first,
    and runs CG or GMRES from that one's solution.
    """

    def __init__(
        self, pattern: Any, entries: np.ndarray, is_symmetric: bool, rtol: float | None
    ) -> None:
        size, comm = len(pattern.indptr) - 1, MPI.COMM_SELF
        arrays = (pattern.indptr.astype(PETSc.IntType), pattern.indices.astype(PETSc.IntType))
        self._matrix = PETSc.Mat().createAIJWithArrays(size, (*arrays, entries), comm=comm)
        self._ksp = _direct_solver(self._matrix, is_symmetric)
        self._u, self._source = self._matrix.createVecs()
        self._is_symmetric, self._rtol = is_symmetric, rtol
        self._first: np.ndarray | None = None

    def __call__(self, source: np.ndarray) -> np.ndarray:
        self._matrix.assemble()  # PETSc then factorises again, with the analysis that it has
        self._source.array[:] = source
        if self._first is not None:
            self._u.array[:] = self._first
        self._ksp.solve(self._source, self._u)
        assert self._ksp.getConvergedReason() > 0
        if self._rtol is not None and self._first is None:
            self._keep_factor()
        return self._u.array_r

    def _keep_factor(self) -> None:
        self._first = self._u.array_r.copy()
        self._ksp.getPC().setReusePreconditioner(True)
        self._ksp.setType("cg" if self._is_symmetric else "gmres")
        kinds = PETSc.KSP.NormType
        self._ksp.setNormType(kinds.NATURAL if self._is_symmetric else kinds.PRECONDITIONED)
        self._ksp.setInitialGuessNonzero(True)
        self._ksp.setTolerances(rtol=self._rtol)

    def close(self) -> None:
        for item in (self._ksp, self._matrix, self._u, self._source):
            item.destroy()


class Sampler:
    """The goal on one mesh, as a function of y. All that does not depend on y is done once.

    With an `rtol`, the one factor is that at the `centre`.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        equation: Equation,
        centre: np.ndarray | None = None,
        rtol: float | None = None,
    ) -> None:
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
        self._source, self._goal = (fem.assemble_vector(load).array for load in loads)
        self._bcs[0].set(self._source)
        # DOLFINx fills its own matrix faster than PETSc's, so PETSc only borrows the entries.
        self._csr = csr = fem.create_matrix(self._form)
        self._modes = equation.modes(self._a.function_space.tabulate_dof_coordinates().T)
        if not equation.is_exponential:
            # Adding up the modes' matrices is quicker still.
            self._fixed = self._assemble(equation.constant).copy()
            self._modes = np.array([self._assemble(mode, 0.0).copy() for mode in self._modes])
        self._solver = _Solver(csr, csr.data, is_symmetric=True, rtol=rtol)
        if rtol is not None:
            self(centre)

    def _assemble(self, a: np.ndarray | float, diagonal: float = 1.0) -> np.ndarray:
        self._a.x.array[:], self._csr.data[:] = a, 0
        return fem.assemble_matrix(self._csr, self._form, self._bcs, diagonal).data

    def __call__(self, y: np.ndarray) -> float:
        if self._equation.is_exponential:
            self._assemble(np.exp(self._equation.constant + y @ self._modes))
        else:
            np.add(self._fixed, y @ self._modes, out=self._csr.data)
        return self._equation.offset + self._goal @ self._solver(self._source)

    def close(self) -> None:
        self._solver.close()


class ScriptSampler:
    """The same for a script. Its matrix is a sum of stored ones, with the script's `factors`."""

    def __init__(self, forms: Forms, rtol: float | None) -> None:
        self._forms = forms
        start = time.perf_counter()
        a, self._source, self._goal = fem.form([forms.a, forms.source, forms.goal])
        self.compiling_seconds = time.perf_counter() - start
        centre = np.array([law.mean() for law in forms.random.values()])
        count = len(forms.factors(centre))
        y = centre * np.random.default_rng(0).uniform(0.7, 1.3, (count, len(centre)))
        matrices = []
        for row in y:
            self._set(row)
            matrices.append(fem.assemble_matrix(a, forms.bcs).to_scipy().tocsr(copy=True))
        self._matrices = np.array([matrix.data for matrix in matrices])
        self._shares = np.linalg.inv([forms.factors(row) for row in y])
        self._entries = self._matrices[0].copy()
        self._fixed = np.flatnonzero(np.all(self._matrices == 1, axis=0))  # Dirichlet rows
        self._solver = _Solver(matrices[0], self._entries, forms.is_symmetric, rtol)
        if rtol is not None:
            self(centre)

    def _set(self, y: np.ndarray) -> None:
        for constant, value in zip(self._forms.random, y, strict=True):
            constant.value = value

    def __call__(self, y: np.ndarray) -> float:
        forms = self._forms
        self._set(y)
        np.dot(forms.factors(y) @ self._shares, self._matrices, out=self._entries)
        self._entries[self._fixed] = 1
        source = fem.assemble_vector(self._source).array
        forms.bcs[0].set(source)
        forms.solution.x.array[:] = self._solver(source)
        return fem.assemble_scalar(self._goal)

    def close(self) -> None:
        self._solver.close()


AnySampler = Sampler | ScriptSampler


def _direct_solver(matrix: PETSc.Mat, is_symmetric: bool) -> PETSc.KSP:
    matrix.setOption(PETSc.Mat.Option.SPD, is_symmetric)
    ksp = cholesky(matrix, "cholesky" if is_symmetric else "lu")
    factor = ksp.getPC()
    if matrix.size[0] < _WORTH_MUMPS:
        factor.setFactorSolverType("petsc")
        factor.setFactorOrdering("nd")
    elif matrix.size[0] < _WORTH_METIS:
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
    """`timed_solves` for a `Sampler` that factors each matrix."""
    return timed_solves(lambda: Sampler(mesh, equation), nodes, solves or len(nodes))


def timed_solves(make: Callable[[], AnySampler], nodes: np.ndarray, solves: int) -> float:
    """The time of the set-up and the solves at the nodes, scaled up if there are more `solves`."""
    start = time.perf_counter()
    with closing(make()) as sampler:
        sampler(nodes[0])  # this one includes the symbolic factorisation
        ready = time.perf_counter()
        for y in nodes[1:]:
            sampler(y)
        each = (time.perf_counter() - ready) / max(len(nodes) - 1, 1)
    return ready - start - sampler.compiling_seconds + each * (solves - 1)

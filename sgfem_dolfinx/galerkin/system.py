"""The Galerkin operator as a PETSc MatNest, and its CG solver."""

from types import TracebackType

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..arrays import Floats
from ..errors import integer
from .discretization import Discretization
from .matrices import Constrainer
from .mean_solver import MeanSolver, check_converged


class _MeanBased:
    """The preconditioner I (x) A_0^-1: one solve for all blocks of a vector."""

    def __init__(self, solver: MeanSolver, shape: tuple[int, int]) -> None:
        self._solver, self._shape = solver, shape

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._solver.solve(x.array_r.reshape(self._shape), y.array_w.reshape(self._shape))


class GalerkinSystem:
    """The operator sum of G_m (x) A_m and its solver, for a look at them.

    Making and destroying one are collective. Use it in a `with` block, or call `destroy`.
    Block (i, j) couples `indices[i]` and `indices[j]`; Dirichlet unknowns have identity rows.
    """

    def __init__(self, discretization: Discretization) -> None:
        self._coupling, blocks = discretization._coupling, discretization._blocks
        parameters, space = discretization.indices.num_parameters, blocks.space
        blocks.check_positive(parameters)
        shares, solver = blocks.stiffness(parameters), blocks.mean_solver
        self._shape = (len(discretization.indices), space.halo.owned)
        constrainer = Constrainer(space.halo, blocks.free, list(shares.values()))
        # Blocks with the same combination of the A_m are one and the same matrix.
        self._distinct: dict[tuple[tuple[int, float], ...], PETSc.Mat] = {}
        terms: dict[tuple[int, int], list[tuple[int, float]]] = {}
        for i, m, j, value in zip(*(a.tolist() for a in self._coupling.entries), strict=True):
            if m in shares:
                terms.setdefault((i, j), []).append((m, value))
        nest: list[list[PETSc.Mat | None]] = [
            [None] * self._shape[0] for _ in range(self._shape[0])
        ]
        for (i, j), combination in terms.items():
            if (key := tuple(combination)) not in self._distinct:
                data = sum(value * shares[m].data for m, value in key)
                self._distinct[key] = constrainer.matrix(np.asarray(data), float(i == j))
            nest[i][j] = self._distinct[key]
        constrainer.destroy()
        #: The operator.
        self.matrix: PETSc.Mat = PETSc.Mat().createNest(nest, comm=blocks.grid.comm)
        #: Conjugate gradients with the mean-based preconditioner.
        self.ksp: PETSc.KSP = PETSc.KSP().create(blocks.grid.comm)
        self.ksp.setOperators(self.matrix)
        self.ksp.setType(PETSc.KSP.Type.CG)
        self.ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        self.ksp.setTolerances(rtol=1e-11, max_it=1000)
        self.ksp.getPC().setType(PETSc.PC.Type.PYTHON)
        self.ksp.getPC().setPythonContext(_MeanBased(solver, self._shape))
        self.ksp.setOptionsPrefix(blocks.options.prefix)
        self._options = blocks.options
        self._configure()

    def _configure(self) -> None:
        with self._options.applied():
            self.ksp.setFromOptions()
            if self.ksp.getType() != PETSc.KSP.Type.CG:
                self.ksp.setNormType(PETSc.KSP.NormType.DEFAULT)
            self.ksp.setUp()

    def stochastic_matrix(self, m: int) -> sparse.csr_array:
        """G_0 = I, or G_m = E[(y_m - E y_m) P_nu P_mu]. Not collective."""
        return self._coupling.matrix(integer("m", m))

    def _solve(self, load: Floats, tolerance: float) -> Floats:
        """The solution for a load (indices, owned unknowns), to an absolute tolerance."""
        if not {"ksp_rtol", "ksp_atol"} & self._options.values.keys():
            self.ksp.setTolerances(atol=max(tolerance, 1e-140) if self._measures_energy else 1e-140)
        result = np.zeros(self._shape)
        vectors = [
            PETSc.Vec().createWithArray(a.ravel(), comm=self.ksp.comm) for a in (load, result)
        ]
        try:
            self.ksp.solve(*vectors)
        finally:
            for vector in vectors:
                vector.destroy()
        check_converged(self.ksp)
        return result

    @property
    def _measures_energy(self) -> bool:
        """Whether the KSP's residual norm is still that of the mean energy."""
        return (
            self.ksp.getType() == PETSc.KSP.Type.CG
            and self.ksp.getNormType() == PETSc.KSP.NormType.NATURAL
            and self.ksp.getPC().getType() == PETSc.PC.Type.PYTHON
        )

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for item in (self.ksp, self.matrix, *self._distinct.values()):
            item.destroy()

    def __enter__(self) -> "GalerkinSystem":
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        self.destroy()

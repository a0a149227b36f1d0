"""The spatial matrices A_m and load vectors of a problem on one grid."""

from functools import cached_property
from typing import Any

from scipy import sparse

from ..arrays import Floats, Mask
from ..problem import Problem
from ..spatial.boundary import fixed_unknowns
from ..spatial.detail import Detail
from ..spatial.grid import Grid
from ..spatial.loads import Load, LoadVectors
from ..spatial.refinement import CellCache, Lineage, refine
from .mean_solver import MeanSolver, mean_solver
from .options import PetscOptions


class Blocks:
    """All that depends on the mesh but not on the indices; it outlives parametric steps.

    Matrices and loads hold this rank's cells' share, over owned and ghost unknowns, without
    boundary conditions. Things are made when first used, and everything is collective.
    """

    def __init__(
        self,
        problem: Problem,
        grid: Grid,
        degree: int,
        options: PetscOptions,
        cache: CellCache | None = None,
    ) -> None:
        self.problem, self.grid, self.options = problem, grid, options
        self.scheme = problem._scheme(degree)
        self.space = self.scheme.space(grid)
        fixed, self.boundary_values = fixed_unknowns(self.space, problem._fixed)
        self.free: Mask = ~fixed
        self.num_free: int = grid.comm.allreduce(int(self.free[: self.space.halo.owned].sum()))
        self._cache = cache or CellCache(grid.num_cells)
        self._stiffness: dict[int, sparse.csr_array] = {}
        self._checked = -1
        self._mean_solver: MeanSolver | None = None

    @cached_property
    def detail(self) -> Detail:
        """The detail space."""
        return self.scheme.detail(self.space)

    @cached_property
    def _assemble(self) -> Any:
        return self.scheme.assembler(self.space, self.space)

    def samples(self, parameters: int) -> list[Floats]:
        """The samples of a_0 and of the modes of the first `parameters` parameters."""
        coefficient = self.problem._coefficient
        modes = coefficient.modes(parameters)
        return [
            a.projected for a in coefficient.samples(self.grid, self.scheme, self._cache, modes)
        ]

    def stiffness(self, parameters: int) -> dict[int, sparse.csr_array]:
        """m -> A_m, for m = 0 and the modes of the first `parameters` parameters."""
        modes = self.problem._coefficient.modes(parameters)
        if modes[-1] not in self._stiffness:
            for m, samples in enumerate(self.samples(parameters)):
                if m not in self._stiffness:
                    self._stiffness[m] = self._assemble(m, samples)
        return {m: self._stiffness[m] for m in modes}

    def weighted_stiffness(self, weight: Floats) -> sparse.csr_array:
        """The matrix of a mode that has one value on each cell."""
        return self._assemble(1, weight[:, None].repeat(self.scheme.projection.shape[1], axis=1))

    def contrast(self, parameters: int) -> Floats:
        """See `Coefficient.contrast`."""
        return self.problem._coefficient.contrast(self.grid, self.scheme, self._cache, parameters)

    def oscillation(self, parameters: int) -> Floats:
        """See `Coefficient.oscillation`."""
        coefficient = self.problem._coefficient
        return coefficient.oscillation(self.grid, self.scheme, self._cache, parameters)

    def check_positive(self, parameters: int) -> None:
        """See `Coefficient.check_positive`."""
        if parameters > self._checked:
            # Modes that the last level had are sampled together, which shares their work.
            self.samples(max([parameters, *(key for key in self._cache if isinstance(key, int))]))
            self.problem._coefficient.check_positive(
                self.grid, self.scheme, self._cache, parameters
            )
            self._checked = parameters

    @cached_property
    def loads(self) -> list[LoadVectors]:
        """The source and, if there is one, the goal, for centred parameters."""
        return [self._load(load) for load in self.problem._loads]

    def _load(self, load: Load) -> LoadVectors:
        vectors = load.assemble(self.space, self.detail, self.scheme.subdivision, self._cache)
        if self.grid is self.problem._grid:
            load.check_seen(vectors, required=load is self.problem._goal)
        return vectors.centred([law.mean() for law in self.problem._distributions(0)])

    @property
    def mean_solver(self) -> MeanSolver:
        """Solves with A_0, for the preconditioner and the parametric estimator."""
        if self._mean_solver is None:
            self._mean_solver = mean_solver(
                self.space, self.stiffness(0)[0], self.free, self.options
            )
        return self._mean_solver

    def release(self) -> None:
        """Free the solver and the matrices; they come back if they are needed again."""
        if self._mean_solver is not None:
            self._mean_solver.destroy()
        self._mean_solver, self._stiffness = None, {}
        for name in ("_assemble", "detail", "loads"):
            self.__dict__.pop(name, None)

    def refined(self, bisected: Mask) -> tuple["Blocks", Lineage]:
        """The blocks after bisecting the given owned edges."""
        self.release()
        grid, lineage = refine(self.grid, bisected)
        cache = self._cache.refined(lineage)
        return Blocks(self.problem, grid, self.space.basis.degree, self.options, cache), lineage

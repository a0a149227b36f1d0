"""The spatial matrices A_m and load vectors of a problem on one grid."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from scipy import sparse

from ..arrays import Floats, Mask
from ..assembly.detail import Detail
from ..assembly.loads import LoadVectors
from ..assembly.space import fixed_unknowns
from ..linalg.cholesky import Cholesky
from ..linalg.mean_solver import Multigrid, mean_solver
from ..linalg.options import PetscOptions
from ..mesh.grid import Grid
from ..mesh.refinement import CellCache
from ..model import Model
from .samples import Sampler


class Blocks:
    """All that depends on the mesh but not on the indices; it outlives parametric steps.

    Matrices and loads hold this rank's cells' share, over owned and ghost unknowns, without
    boundary conditions. Things are made when first used, and everything is collective.
    """

    def __init__(
        self, model: Model, grid: Grid, degree: int, options: PetscOptions, cache: Any = None
    ) -> None:
        self.model, self.grid, self.comm, self.options = model, grid, grid.comm, options
        self.scheme = model.scheme(degree)
        self.space = self.scheme.space(grid)
        fixed, self.boundary_values = fixed_unknowns(self.space, model.fixed)
        self.free: Mask = ~fixed
        self.num_free: int = grid.comm.allreduce(int(self.free[: self.space.halo.owned].sum()))
        self.cache: CellCache = cache or CellCache(grid.num_cells)
        self.samples = Sampler(model.coefficient, grid, self.scheme, self.cache)
        self._stiffness: dict[int, sparse.csr_array] = {}

    @cached_property
    def detail(self) -> Detail:
        """The detail space."""
        return self.scheme.detail(self.space)

    @cached_property
    def assemble(self) -> Callable[[int, Floats], sparse.csr_array]:
        """See `Scheme.assembler`."""
        return self.scheme.assembler(self.space, self.space)

    def stiffness(self, parameters: int) -> dict[int, sparse.csr_array]:
        """m -> A_m, for m = 0 and the modes of the first `parameters` parameters."""
        modes = self.model.coefficient.modes(parameters)
        if modes[-1] not in self._stiffness:
            for m, samples in enumerate(self.samples(parameters)):
                if m not in self._stiffness:
                    self._stiffness[m] = self.assemble(m, samples.projected)
        return {m: self._stiffness[m] for m in modes}

    @cached_property
    def loads(self) -> list[LoadVectors]:
        """The source and, if there is one, the goal, for centred parameters."""
        result = []
        for is_goal, load in enumerate(self.model.loads):
            vectors = load.assemble(self.space, self.detail, self.scheme.subdivision, self.cache)
            if self.grid is self.model.grid:
                load.check_seen(vectors, required=bool(is_goal))
            result.append(vectors.centred(self.model.distributions(0)))
        return result

    @cached_property
    def mean_solver(self) -> Cholesky | Multigrid:
        """Solves with A_0, for the preconditioner and the parametric estimator."""
        return mean_solver(self.space, self.stiffness(0)[0], self.free, self.options)

    def release(self) -> None:
        """Free the solver and the matrices; they come back if they are needed again."""
        if "mean_solver" in vars(self):
            self.mean_solver.destroy()
        self._stiffness = {}
        for name in ("assemble", "detail", "loads", "mean_solver"):
            vars(self).pop(name, None)

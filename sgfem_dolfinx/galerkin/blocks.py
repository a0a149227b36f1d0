"""The spatial matrices A_m and load vectors of a problem on one grid."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Floats, Mask
from ..assembly.detail import Detail
from ..assembly.loads import LoadVectors
from ..assembly.space import Space, fixed_unknowns
from ..errors import InputError, LimitError
from ..linalg.cholesky import NOT_COERCIVE, Cholesky
from ..linalg.kronecker import by_unknown
from ..linalg.mean_solver import Multigrid, mean_solver
from ..linalg.options import PetscOptions
from ..mesh.grid import Grid
from ..mesh.refinement import CellCache
from ..model import Model
from ..parallel import largest, total
from .positivity import Risk, risk_of_zero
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
        #: That of the parameters which `check_positive` has passed.
        self.risk: Risk | None = None
        self._checked = -1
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

    @property
    def assembled(self) -> int:
        """The last mode whose matrix is kept."""
        return max(self._stiffness, default=0)

    def mean_energies(self, local: list[Floats]) -> Floats:
        """u_nu^T A_0 u_nu, (solutions, indices), for arrays (indices, local unknowns)."""
        mean = self.stiffness(0)[0]
        by_index = [np.einsum("nk,nk->k", c, mean @ c) for c in map(by_unknown, local)]
        return total(self.comm, by_index)[:, : len(local[0])]

    def check_positive(self, parameters: int) -> None:
        """Refuse an affine coefficient that these parameters may well bring down to zero."""
        if parameters > self._checked:
            # Modes that the last level had are sampled together, which shares their work.
            self.samples(max([parameters, *(k for k in self.cache.arrays if isinstance(k, int))]))
            if (risk := risk_of_zero(self.samples, parameters)) is not None:
                spectrum = self.model.spectrum
                replace(risk, rest=spectrum.tails(len(risk.laws))[-1]).check()
            self.risk, self._checked = risk, parameters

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
        return self.solver(self.space, self.stiffness(0)[0], self.free)

    def solver(
        self, space: Space, share: sparse.csr_array, free: Mask, careful: bool = False
    ) -> Cholesky | Multigrid:
        """See `mean_solver`. Where rounding alone makes the matrix singular, the error says so."""
        try:
            return mean_solver(space, share, free, self.options, careful)
        except InputError as error:
            if str(error) != NOT_COERCIVE or not (cause := self.extreme_contrast()):
                raise
        # A problem that is singular whatever the coefficient fails again here.
        typical = np.full(self.grid.num_cells, np.prod(self._range() ** 0.5))
        even = self.assemble(0, self.scheme.uniform(typical))
        mean_solver(self.space, even, self.free, self.options).destroy()
        raise LimitError(f"rounding makes the matrix singular: {cause}")

    def _range(self) -> Floats:
        means = self.scheme.means(self.samples(0)[0].projected)
        return np.array([1 / largest(self.comm, 1 / means), largest(self.comm, means)])

    def extreme_contrast(self) -> str | None:
        """If the materials differ so much that rounding matters, a sentence that says so."""
        low, high = self._range()
        if high < 1e6 * low:
            return None
        return (
            f"the coefficient's contrast of {high / low:.1e} is too much for double precision "
            "where a stiff part is held only through soft ones. Lower the stiff part's value: "
            "at 1e6 times its neighbours' it already acts as a perfect conductor or a rigid body"
        )

    @cached_property
    def reciprocal(self) -> sparse.csr_array:
        """The matrix of the mode 1 / a_0."""
        mean = self.scheme.means(self.samples(0)[0].projected)
        return self.assemble(1, self.scheme.uniform(1 / mean))

    def release(self) -> None:
        """Free the solver and the matrices; they come back if they are needed again."""
        if "mean_solver" in vars(self):
            self.mean_solver.destroy()
        self._stiffness = {}
        for name in ("assemble", "detail", "loads", "mean_solver", "reciprocal"):
            vars(self).pop(name, None)

"""The spatial matrices A_t and load vectors of a problem on one grid."""

from collections.abc import Callable, Hashable, Iterator
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np
from scipy import sparse

from ..arrays import Floats, Mask
from ..assembly.assemblers import InputValues, summed
from ..assembly.detail import Detail
from ..assembly.principal_part import BoundPrincipalPart
from ..assembly.space import Space, fixed_unknowns
from ..errors import InputError, LimitError
from ..linalg.cholesky import NOT_COERCIVE, Cholesky
from ..linalg.kronecker import by_unknown
from ..linalg.mean_solver import Multigrid, mean_solver
from ..linalg.options import PetscOptions
from ..mesh.grid import Grid
from ..mesh.junctions import Junctions, junctions
from ..mesh.refinement import CellCache, Lineage, refine
from ..model import Model
from ..parallel import largest, total
from ..stochastic.monomials import Monomial, last
from .loads import LevelLoad
from .margins import Margin, margins
from .samples import Sampler

T = TypeVar("T")


class ParametricSystem:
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
        self.free: Mask = ~fixed_unknowns(self.space, model.fixed)[0]
        self.num_free: int = grid.comm.allreduce(int(self.free[: self.space.halo.owned].sum()))
        self.cache: CellCache = cache or CellCache(grid.num_cells)
        self.samples = Sampler(model, grid, self.scheme, self.cache)
        #: The last parameter whose matrices are kept.
        self.assembled = 0
        self._kept: dict[Hashable, object] = {}
        self._kept_until_release: dict[Hashable, object] = {}
        self._stiffness: dict[Monomial, sparse.csr_array] = {}
        self._reciprocals: dict[int, sparse.csr_array] = {}

    @cached_property
    def detail(self) -> Detail:
        """The detail space."""
        return self.scheme.detail(self.space)

    @cached_property
    def detail_stiffness(self) -> sparse.csr_array:
        """B_0(phi_i, phi_j) on it."""
        return self.detail.stiffness(self.samples.mean)

    @cached_property
    def detail_diagonal(self) -> Floats:
        """The diagonal of that, summed for the owned unknowns; no matrix is kept for it."""
        return self.detail.layout.halo.collect(self.detail.diagonal(self.samples.mean))

    @cached_property
    def assemble(self) -> Callable[[InputValues], sparse.csr_array]:
        """See `Scheme.assembler`."""
        return self.scheme.assembler(self.space, self.space)

    @cached_property
    def mean(self) -> sparse.csr_array:
        """A_0."""
        return self.assemble(self.samples.mean)

    def _assembled(self, parameters: range, keep: bool) -> Iterator[tuple[Monomial, Any]]:
        for term, choices in self.samples.choices(self.model.form.products, parameters, keep):
            yield term, summed(self.assemble, choices)

    def matrices(self, parameters: range, keep: bool = True) -> Iterator[tuple[Monomial, Any]]:
        """Each t and A_t whose last parameter is among these. A log-normal field has none."""
        if keep and parameters.stop > self.assembled + 1:
            self._stiffness.update(
                self._assembled(range(self.assembled + 1, parameters.stop), True)
            )
            self.assembled = parameters.stop - 1
        yield from (pair for pair in self._stiffness.items() if last(pair[0]) in parameters)
        yield from self._assembled(
            range(max(parameters.start, self.assembled + 1), parameters.stop), False
        )

    def stiffness(self, parameters: int) -> dict[Monomial, sparse.csr_array]:
        """t -> A_t, for `()` and the monomials in the first `parameters` parameters."""
        return {(): self.mean, **dict(self.matrices(range(1, parameters + 1)))}

    def mean_energies(self, local: list[Floats]) -> Floats:
        """u_nu^T A_0 u_nu, (solutions, indices), for arrays (indices, local unknowns)."""
        by_index = [np.einsum("nk,nk->k", c, self.mean @ c) for c in map(by_unknown, local)]
        return total(self.comm, by_index)[:, : len(local[0])]

    @cached_property
    def principal_part(self) -> BoundPrincipalPart | None:
        """That of a user's form; None for diffusion."""
        part = self.model.principal_part
        return None if part is None else part.on(self.grid)

    @cached_property
    def cell_stiffness(self) -> Floats:
        """By cell, the coefficient's mean; for a user's form, the trace of the principal part."""
        if self.principal_part is None:
            return self.scheme.means(self.samples.mean.values[0])
        return np.einsum("cii->c", self.principal_part.tensors(self.samples.mean))

    @cached_property
    def junctions(self) -> Junctions | None:
        """Those of the mean's materials."""
        held = np.zeros((self.space.block, self.grid.num_cells, self.grid.dim + 1), dtype=bool)
        for condition in self.model.fixed:
            held[condition.components] |= condition.part.facets(self.grid)
        return junctions(self.grid, self.cell_stiffness, list(held))

    @cached_property
    def margins(self) -> list[Margin]:
        """Those of the form's inputs."""
        return margins(self.samples, self.principal_part)

    @property
    def affine_margins(self) -> list[Margin]:
        """Those that must stay positive; a log-normal field does so anyway."""
        required = (margin for margin in self.margins if margin.must_be_positive)
        return [margin for margin in required if margin.input != self.model.lognormal_input]

    @cached_property
    def loads(self) -> list[LevelLoad]:
        """The source, and then the goals."""
        shared = (self.space, self.detail, self.scheme.subdivision, self.cache, self.model.law)
        result = [LevelLoad(load, *shared, self.samples) for load in self.model.loads]
        for is_goal, load in enumerate(self.model.loads if self.grid is self.model.grid else ()):
            load.check_seen(result[is_goal].found, required=bool(is_goal))
        return result

    @cached_property
    def mean_solver(self) -> Cholesky | Multigrid:
        """Solves with A_0, for the preconditioner and the parametric estimator."""
        return self.solver(self.space, self.mean, self.free)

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
        (k, *_), ends = self._own_inputs, self._range()
        typical = self.scheme.uniform(np.full(self.grid.num_cells, np.prod(ends**0.5)))
        even = self.assemble(InputValues({**self.samples.mean.values, k: typical}))
        mean_solver(self.space, even, self.free, self.options).destroy()
        raise LimitError(f"rounding makes the matrix singular: {cause}")

    @property
    def _own_inputs(self) -> list[int]:
        """The fields that are their own margins."""
        own = (margin.input for margin in self.margins if margin.is_coefficient)
        return [k for k in own if k not in self.model.numbers]

    def _range(self) -> Floats:
        if not self._own_inputs:
            return np.ones(2)
        means = self.scheme.means(self.samples.mean.values[self._own_inputs[0]])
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

    def reciprocal(self, k: int) -> sparse.csr_array:
        """The matrix for a change of field k by 1 over its margin's mean, as by 1 / a_0."""
        if k not in self._reciprocals:
            by_cell = np.zeros(self.grid.num_cells)
            for margin in self.margins:
                if margin.input == k:
                    by_cell[margin.cells] += margin.sign / margin.means(self.samples, 0)[()]
            change = self.scheme.uniform(by_cell)
            self._reciprocals[k] = self.assemble(self.samples.mean.derivative_in({k: change}))
        return self._reciprocals[k]

    def kept(self, key: Hashable, make: Callable[[], T], is_large: bool = True) -> T:
        """What others make once for this mesh; `release` drops it if it `is_large`.

        It must not refer to the system, or the mesh would live until Python looks for cycles.
        """
        store = self._kept_until_release if is_large else self._kept
        if key not in store:
            store[key] = make()
        return cast(T, store[key])

    def refined(self, bisected: Mask, degree: int) -> tuple["ParametricSystem", Lineage]:
        """The system of that degree after bisecting the given owned edges. This one is released."""
        self.release()
        grid, lineage = refine(self.grid, bisected)
        cache = self.cache.refined(lineage) if degree == self.space.basis.degree else None
        return ParametricSystem(self.model, grid, degree, self.options, cache), lineage

    def release(self) -> None:
        """Free the solver and the matrices; they come back if they are needed again."""
        if "mean_solver" in vars(self):
            self.mean_solver.destroy()
        self._stiffness, self._reciprocals, self.assembled = {}, {}, 0
        self._kept_until_release = {}
        details = ("detail", "detail_stiffness", "detail_diagonal")
        for name in ("assemble", "principal_part", "loads", "mean", "mean_solver", *details):
            vars(self).pop(name, None)

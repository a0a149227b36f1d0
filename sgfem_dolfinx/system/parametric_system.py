"""A problem on one grid, as a linear system that depends on the parameters y.

    A(y) u(y) = f(y),    A(y) = A_0 + sum_t t(y) A_t.

A *term* t is a monomial in the centred parameters y_m - E y_m, written as the tuple of its numbers
m; `()` is the constant 1. A_0 is the matrix of the mean form B_0 on the finite element space X. The
*detail space* is a richer one, on which the estimator tests residuals. A *load* is a linear
functional: the source f, or a goal.

If the form is not symmetric, A_0 and the A_t here are those of its symmetric part, by which all
errors are measured. Only `assemble`, and what `System` asks for, have the form itself.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TypeVar, cast

import numpy as np
from scipy import sparse

from ..arrays import Floats, Mask
from ..assembly.assemblers import InputValues, summed
from ..assembly.detail import Detail
from ..assembly.principal_part import BoundPrincipalPart
from ..assembly.space import Space, fixed_unknowns
from ..errors import InputError, LimitError
from ..linalg.cholesky import NOT_COERCIVE, Cholesky
from ..linalg.direct import Direct
from ..linalg.kronecker import by_unknown
from ..linalg.mean_solver import Multigrid, mean_solver
from ..linalg.options import PetscOptions
from ..mesh.grid import Grid
from ..mesh.junctions import Junctions, junctions
from ..mesh.refinement import CellCache, Lineage, refine
from ..model import Model
from ..parallel import total
from ..stochastic.monomials import Monomial, last
from .affine_terms import affine_terms
from .extreme_contrast import explanation, without_contrast
from .grid_expressions import GridExpressions
from .loads import LevelLoad, evaluated
from .margins import Margin, margins
from .provider import AffineTerms, Realisation, System, symmetric_part
from .reciprocal import reciprocal_change
from .samples import Sampler, by_number

T = TypeVar("T")

#: The cached properties that take much memory, and that `release` drops.
_LARGE_PROPERTIES = (
    "assemble",
    "principal_part",
    "mean_tensors",
    "loads",
    "reference_matrix",
    "mean",
    "reference",
    "expressions",
    "detail_expressions",
    "mean_solver",
    "detail",
    "detail_stiffness",
    "detail_diagonal",
)


class ParametricSystem(System):
    """All that depends on the mesh, but not on how a method treats the parameters.

    Matrices and vectors are this rank's contribution, over its owned and ghost unknowns, without
    boundary conditions. Things are made when first used, and everything is collective.

    Args:
        model: The checked problem.
        grid: The model's grid, or a refinement of it.
        degree: The degree of the Lagrange elements.
        options: The user's options for the linear solvers.
        cache: The integrals over cells that a coarser grid has handed down.
    """

    model: Model
    space: Space

    def __init__(
        self,
        model: Model,
        grid: Grid,
        degree: int,
        options: PetscOptions,
        cache: CellCache | None = None,
    ) -> None:
        self.model = model
        self.grid = grid
        self.comm = grid.comm
        self.options = options
        self.scheme = model.scheme(degree)
        #: The space X.
        self.space = self.scheme.space(grid)
        is_fixed, _ = fixed_unknowns(self.space, model.fixed)
        #: Which local unknowns have no Dirichlet condition; and their number on all ranks.
        self.free: Mask = ~is_fixed
        self.num_free: int = grid.comm.allreduce(int(self.free[: self.space.halo.owned].sum()))
        self.cache = CellCache(grid.num_cells) if cache is None else cache
        #: The values of the forms' inputs on the cells.
        self.samples = Sampler(model, grid, self.scheme, self.cache)
        #: A_t for all t other than `()` in the first `_stored_parameters` parameters.
        self._stored_matrices: dict[Monomial, sparse.csr_array] = {}
        self._stored_parameters = 0
        self._kept: dict[Hashable, object] = {}
        self._kept_until_release: dict[Hashable, object] = {}

    # --- The terms A_t ----------------------------------------------------------------------------

    @cached_property
    def assemble(self) -> Callable[[InputValues], sparse.csr_array]:
        """The function that assembles the bilinear form on X, for any values of its inputs."""
        return self.scheme.assembler(self.space, self.space)

    @cached_property
    def reference_matrix(self) -> sparse.csr_array:
        return self.assemble(self.samples.mean)

    @cached_property
    def mean(self) -> sparse.csr_array:
        """A_0, the matrix for the inputs' means."""
        return self._symmetric(self.reference_matrix)

    def _symmetric(self, matrix: sparse.csr_array) -> sparse.csr_array:
        return matrix if self.is_symmetric else symmetric_part(matrix)

    def stiffness(self, parameters: int) -> dict[Monomial, sparse.csr_array]:
        """t -> A_t, for `()` and the terms in the first `parameters` parameters."""
        return {(): self.mean, **dict(self.matrices(range(1, parameters + 1)))}

    def matrices(
        self, parameters: range, keep: bool = True
    ) -> Iterator[tuple[Monomial, sparse.csr_array]]:
        """Each t whose last parameter is among these, with A_t. A log-normal field has none.

        Do not `keep` the matrices if there may be very many: they are then made one by one.
        """
        unstored = range(self._stored_parameters + 1, parameters.stop)
        if keep and len(unstored) > 0:
            self._stored_matrices.update(self._assembled(unstored, keep=True))
            self._stored_parameters = max(unstored)
        for term, matrix in self._stored_matrices.items():
            if last(term) in parameters:
                yield term, matrix
        first_missing = max(parameters.start, self._stored_parameters + 1)
        yield from self._assembled(range(first_missing, parameters.stop), keep=False)

    def _assembled(
        self, parameters: range, *, keep: bool
    ) -> Iterator[tuple[Monomial, sparse.csr_array]]:
        """Assemble A_t for the t whose last parameter is among these; `keep` is for the samples."""
        for term, derivatives in self.samples.derivatives(
            self.model.form.products, parameters, keep
        ):
            yield term, self._symmetric(summed(self.assemble, derivatives))

    def mean_energies(self, local: list[Floats]) -> Floats:
        """v^T A_0 v for each row v of some arrays (rows, local unknowns): (arrays, rows)."""
        contributions = []
        for rows in local:
            columns = by_unknown(rows)  # it may add columns of zeros
            energies = np.einsum("nk,nk->k", columns, self.mean @ columns)
            contributions.append(energies[: len(rows)])
        return total(self.comm, contributions)

    def reciprocal(self, k: int) -> sparse.csr_array:
        """The change of the matrix if field k changes by 1 / a_0, as in `reciprocal_change`."""
        return self.kept(
            (reciprocal_change, k),
            lambda: self.assemble(reciprocal_change(self.samples, self.margins, k)),
        )

    # --- The loads --------------------------------------------------------------------------------

    @cached_property
    def loads(self) -> list[LevelLoad]:
        """The source, and then the goals. On the starting grid, they are checked not to vanish."""
        loads = [
            LevelLoad(
                load,
                self.space,
                detail=self.detail,
                subdivision=self.scheme.subdivision,
                cache=self.cache,
                law=self.model.law,
                samples=self.samples,
            )
            for load in self.model.loads
        ]
        if self.grid is self.model.grid:
            for position, (load, on_grid) in enumerate(zip(self.model.loads, loads, strict=True)):
                is_goal = position > 0
                load.check_seen(on_grid.at_mean, required=is_goal)
        return loads

    @property
    def source(self) -> LevelLoad:
        """The right-hand side of the primal problem, with its Dirichlet values."""
        return self.loads[0]

    @property
    def goals(self) -> list[LevelLoad]:
        """The right-hand sides of the dual problems, in the order of `Model.goals`."""
        return self.loads[1:]

    # --- The rest of `System` ---------------------------------------------------------------------

    @property
    def is_symmetric(self) -> bool:
        return self.model.is_symmetric

    @property
    def is_coercive(self) -> bool:
        """A form that is not is refused, once `mean_solver` is made."""
        return True

    @property
    def boundary_values(self) -> Sequence[Mapping[Monomial, Floats]]:
        return [load.boundary for load in self.loads]

    def affine_terms(self, parameters: int) -> AffineTerms:
        # The stored matrices are symmetric parts. A run that was handed over has them.
        known = {**(self._stored_matrices if self.is_symmetric else {}), (): self.reference_matrix}
        return affine_terms(self.samples, self.assemble, known, self.loads, parameters)

    def inputs_at(self, centred: Floats) -> list[InputValues]:
        return self.samples.realisations(centred)

    def _realised(self, centred: Floats, inputs: InputValues) -> Realisation:
        factors = by_number(centred)
        loads = np.array([load.realised(factors, inputs) for load in self.loads])
        boundary = np.zeros_like(loads)
        for values, load in zip(boundary, self.loads, strict=True):
            values += evaluated(load.boundary, factors)
        # The basis functions add up to v = 1.
        offsets = [
            0.0 if goal.offset is None else goal.offset.realised(factors, inputs).sum()
            for goal in self.goals
        ]
        return Realisation(self.assemble(inputs), loads, boundary, np.array(offsets))

    @cached_property
    def expressions(self) -> GridExpressions | None:
        model = self.model
        if not (model.nonlinear_terms or model.derived.copies):
            return None
        return GridExpressions(model, self.space, self.space.basis.degree, self.cache)

    @cached_property
    def detail_expressions(self) -> GridExpressions:
        """The `expressions` for a solution in the detail space."""
        assert isinstance(self.detail.layout, Space)  # `Scheme` sees to it
        return GridExpressions(self.model, self.detail.layout, self.space.basis.degree, self.cache)

    def check_positive(self, matrix: sparse.csr_array) -> None:
        solver = self.solver(self.space, matrix, self.free)
        solver.destroy()

    # --- The reference solver ---------------------------------------------------------------------

    @cached_property
    def mean_solver(self) -> Cholesky | Multigrid:
        """Solves with A_0, for the preconditioner and the parametric estimator."""
        return self.solver(self.space, self.mean, self.free)

    @cached_property
    def reference(self) -> Cholesky | Multigrid | Direct:
        return self.mean_solver if self.is_symmetric else self.direct_solver(self.reference_matrix)

    def solver(
        self, space: Space, matrix: sparse.csr_array, free: Mask, careful: bool = False
    ) -> Cholesky | Multigrid:
        """A solver like that of A_0 for another matrix. The caller must destroy it.

        Args:
            space: The space that the matrix belongs to.
            matrix: This rank's contribution to it.
            free: Which local unknowns have no Dirichlet condition.
            careful: Whether multigrid may do badly on it.

        Raises:
            LimitError: Rounding alone makes the matrix singular.
        """
        try:
            return mean_solver(space, matrix, free, self.options, careful)
        except InputError as error:
            cause = self.extreme_contrast() if str(error) == NOT_COERCIVE else None
            if cause is None:
                raise
        # A problem that is singular whatever the coefficient fails again here.
        evened_out = self.assemble(without_contrast(self.samples, self.margins))
        mean_solver(self.space, evened_out, self.free, self.options).destroy()
        raise LimitError(f"rounding makes the matrix singular: {cause}")

    def extreme_contrast(self) -> str | None:
        """If the materials differ so much that rounding matters, a sentence that says so."""
        return explanation(self.samples, self.margins)

    # --- The detail space -------------------------------------------------------------------------

    @cached_property
    def detail(self) -> Detail:
        """The detail space, whose basis functions are the phi_j."""
        return self.scheme.detail(self.space)

    @cached_property
    def detail_stiffness(self) -> sparse.csr_array:
        """The matrix B_0(phi_i, phi_j) of the detail space."""
        return self._symmetric(self.detail.stiffness(self.samples.mean))

    @cached_property
    def detail_diagonal(self) -> Floats:
        """B_0(phi_j, phi_j) for the owned unknowns, summed over the ranks."""
        return self.detail.layout.halo.collect(self.detail.diagonal(self.samples.mean))

    @cached_property
    def source_multiples(self) -> dict[int, float]:
        """For each load that is c times the source, by its position, that c."""
        source, *goals = self.loads
        factors = {position: goal.as_multiple_of(source) for position, goal in enumerate(goals, 1)}
        return {position: factor for position, factor in factors.items() if factor is not None}

    # --- The materials ----------------------------------------------------------------------------

    @cached_property
    def principal_part(self) -> BoundPrincipalPart | None:
        """The terms of a user's form that hold both gradients; None for diffusion."""
        part = self.model.principal_part
        return None if part is None else part.on(self.grid)

    @cached_property
    def cell_stiffness(self) -> Floats:
        """By cell, the coefficient's mean; for a user's form, the trace of the principal part."""
        if self.principal_part is None:
            return self.scheme.means(self.samples.mean.values[0])
        return np.einsum("cii->c", self.mean_tensors)

    @cached_property
    def mean_tensors(self) -> Floats:
        """The `principal_part` at the inputs' means: (cells, entries of a gradient, the same)."""
        assert self.principal_part is not None
        return self.principal_part.tensors(self.samples.mean)

    @cached_property
    def junctions(self) -> Junctions | None:
        """Where the mean's materials meet corner to corner; None if nowhere."""
        # Components that the same conditions hold have the same exponents, so one stands for all.
        held_by_conditions: dict[tuple[int, ...], Mask] = {}
        for component in range(self.space.block):
            conditions = {
                position: condition
                for position, condition in enumerate(self.model.fixed)
                if component in condition.components
            }
            held = np.zeros((self.grid.num_cells, self.grid.dim + 1), dtype=bool)
            for condition in conditions.values():
                held |= condition.part.facets(self.grid)
            held_by_conditions[tuple(conditions)] = held
        return junctions(self.grid, self.cell_stiffness, list(held_by_conditions.values()))

    @cached_property
    def margins(self) -> list[Margin]:
        """How far each of the form's inputs is from taking a cell's stiffness away."""
        return margins(self.samples, self.principal_part)

    @property
    def affine_margins(self) -> list[Margin]:
        """The margins that must stay positive; a log-normal field does so anyway."""
        required = (margin for margin in self.margins if margin.must_be_positive)
        return [margin for margin in required if self.model.inputs[margin.input].is_polynomial]

    # --- Refinement and memory --------------------------------------------------------------------

    def kept(self, key: Hashable, make: Callable[[], T], is_large: bool = True) -> T:
        """`make()`, computed once for this mesh and `key`; `release` drops it if it `is_large`.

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
        computed = vars(self)  # where `cached_property` keeps its values
        if "mean_solver" in computed:
            self.mean_solver.destroy()
        if "reference" in computed and not self.is_symmetric:
            self.reference.destroy()
        for name in _LARGE_PROPERTIES:
            computed.pop(name, None)
        self._stored_matrices = {}
        self._stored_parameters = 0
        self._kept_until_release = {}

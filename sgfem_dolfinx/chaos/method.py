"""The paper's method, as the adaptive loop sees it. `adaptivity.method` explains each call."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import fitted
from ..adaptivity.method import GoalEstimate, Solutions
from ..adaptivity.settings import Settings
from ..arrays import Mask
from ..errors import InputError
from ..estimation.script_data.interpolated_data import interpolation_warnings
from ..mesh.grid import Grid
from ..model import Model
from ..results.stored_solutions import ChaosSolutions
from ..stochastic.distributions import Distribution
from ..stochastic.expansion import Expansion
from ..stochastic.indices import IndexSet, check_product
from ..system import coercivity
from ..system.parametric_system import ParametricSystem
from . import enrichment
from .estimator import estimate_level
from .final_fields import Fields, final_fields
from .goal_estimate import ChaosEstimate
from .leading_columns import on_starting_mesh
from .level import ChaosLevel
from .memory import check_memory
from .quantity import CorrectedQuantity
from .solver import solve_level
from .variants import variant_of


def first_level(system: ParametricSystem, indices: Iterable[Sequence[int]] | None) -> ChaosLevel:
    """A level that is not solved yet; by default with the zero index and e_1. Collective."""
    admissible = _first_indices(system.model, indices, system.grid)
    return ChaosLevel(system, admissible, variant_of(system.model))


def _first_indices(model: Model, indices: Iterable[Sequence[int]] | None, grid: Grid) -> IndexSet:
    """The user's indices or the default ones, checked for a run on this grid. Collective."""
    if indices is None:
        indices = [(1,)] if model.in_view(1) else []
    variant = variant_of(model)
    admissible = variant.operator.admissible(model, IndexSet(indices))
    used, available = admissible.num_parameters, model.in_view(admissible.num_parameters)
    if used > available:
        raise InputError(f"the indices use {used} parameters; the problem has {available}")
    check_product(len(admissible), available)
    check_memory(model, variant, admissible, grid)
    return admissible


def stored_level(system: ParametricSystem, stored: ChaosSolutions) -> ChaosLevel:
    """A stored level on its `system`, with its solutions as the guesses."""
    indices = stored.level_indices
    guesses = [values[: len(indices)] for values in stored.values]
    return ChaosLevel(system, indices, variant_of(system.model), guesses, stored.expected_errors)


@dataclass(frozen=True, eq=False)
class ChaosMethod:
    """A `Method`: the Galerkin solution in X (x) span{P_nu}."""

    level: ChaosLevel

    @property
    def system(self) -> ParametricSystem:
        return self.level.system

    @property
    def dofs(self) -> int:
        return self.level.dofs

    def solve(self, settings: Settings) -> "SolvedChaos":
        return SolvedChaos(self.level, settings)

    def parameters_that_matter(self, least: int, errors: Sequence[float]) -> int:
        """Modes of variance s^2 change a goal by at most s sqrt(c_u c_z), where c is a solution's
        sensitivity. The count doubles until that is a tenth of each error."""
        spectrum = self.system.model.spectrum
        if not spectrum.is_series:
            return least
        local = [self.system.space.halo.spread(values) for values in self.level.guesses]
        of_primal, *of_duals = np.diag(self.level.operator.sensitivities(local, least)[0])
        squared_rates = of_primal * np.array(of_duals)
        allowed = np.square(errors) / 100

        def doubled(count: int) -> int:
            return min(2 * count + 1, spectrum.defined)

        count = least
        # That bound misses the modes in loads.
        if any(load.has_infinitely_many_terms for load in self.system.loads):
            count = doubled(count)
        while count < spectrum.defined and any(spectrum.tails(count)[-1] * squared_rates > allowed):
            count = doubled(count)
        return count


class SolvedChaos:
    """A `SolvedLevel`. Making one solves the level."""

    def __init__(self, level: ChaosLevel, settings: Settings) -> None:
        self._settings = settings
        self._solved = solve_level(level, settings.solver_tolerance)
        self._goals: list[ChaosEstimate] = []

    @property
    def iterations(self) -> int:
        return max(solution.iterations for solution in self._solved.solutions)

    def estimate(self, with_mesh: bool) -> list[GoalEstimate]:
        """CG's tolerance came from the last level. If the error has since fallen so far that CG's
        part stands out, the level is solved again, to rounding."""
        settings, solved = self._settings, self._solved
        self._goals = estimate_level(
            solved, settings.extra_parameters, settings.estimator, with_mesh
        )
        estimates = [solution for goal in self._goals for solution in goal.solutions]
        stands_out = any(e.algebraic > fitted.SOLVER_STANDS_OUT * e.total for e in estimates)
        if not (stands_out and solved.level.expected_errors):
            return list(self._goals)
        exact = replace(solved.level, guesses=solved.fields, expected_errors=())
        self._solved = solve_level(exact, settings.solver_tolerance)
        return self.estimate(with_mesh)

    def needs_enrichment(self, goals: Sequence[GoalEstimate]) -> bool:
        return False  # the gains of the two steps decide

    def enriched(self, marked: Mask) -> ChaosMethod:
        indices = enrichment.marked_indices(self._goals[0], marked)
        return ChaosMethod(enrichment.enriched(self._goals, indices))

    def refined(self, bisected: Mask, marked: Mask) -> ChaosMethod:
        indices = enrichment.marked_indices(self._goals[0], marked)
        return ChaosMethod(enrichment.refined(self._goals, bisected, indices))

    def solutions(self, goals: Sequence[GoalEstimate], is_last: bool) -> Solutions:
        """The corrected quantities and the chaos coefficients. A last level adds its warnings, and
        gives its fields the further terms that the goals need."""
        level, model = self._solved.level, self._solved.level.system.model
        estimates = [goal for goal in goals if isinstance(goal, ChaosEstimate)]
        corrections = [goal.correction for goal in estimates if goal.correction is not None]
        fields, warnings = Fields(level.indices, self._solved.fields), []
        if is_last:
            detail_indices = estimates[0].detail_indices
            in_view = detail_indices.parameters if detail_indices.counted else None
            warnings += coercivity.warnings(level.system, in_view)
            errors = [goal.error for goal in goals]
            at_start = functools.partial(on_starting_mesh, self._solved)
            warnings += interpolation_warnings(model, errors, at_start)
            if self._settings.theta_param > 0:
                fields = final_fields(self._solved, corrections)
        # With the same parameters, one seed samples all quantities together.
        count = max((len(c.laws) for c in corrections), default=level.indices.num_parameters)
        laws, names = model.distributions(count), model.names(count)
        stored = ChaosSolutions(
            values=fields.values,
            indices=fields.indices,
            level_size=len(level.indices),
            distributions=model.distributions(fields.indices.num_parameters),
            expected_errors=level.expected_errors,
        )
        return Solutions(
            quantities=[functools.partial(_padded, g.quantity, laws, names) for g in estimates],
            names=names,
            stored=stored,
            warnings=[*warnings, *fields.warnings],
        )


def _padded(
    quantity: CorrectedQuantity | None, laws: Sequence[Distribution], names: Sequence[str]
) -> Expansion | None:
    """A goal's quantity as a function of these parameters, which may be more than it uses."""
    if quantity is None:
        return None
    terms, required = quantity.expansion, quantity.correction.required
    return Expansion(terms.indices, terms.coefficients, laws, required, quantity.error, names)

"""The reduced method, as the adaptive loop sees it. `adaptivity.method` explains each call."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import fitted
from ..adaptivity.method import GoalEstimate, Solutions
from ..adaptivity.settings import Settings
from ..arrays import Floats, Mask
from ..estimation.script_data.interpolated_data import interpolation_warnings
from ..mesh.refinement import check_divisible, expected_cells
from ..results.stored_solutions import ReducedSolutions
from ..stochastic.expansion import Expansion, SampledExpansion
from ..stochastic.points import Directions
from ..system import coercivity
from ..system.parametric_system import ParametricSystem
from ..system.provider import System
from .budget import Budget
from .estimator import Estimator, MeshErrors, Sampled
from .full_solves import solve_fully
from .goal_estimate import ReducedEstimate
from .growth import Growth, check_memory
from .mesh_error import ProbeColumns, mesh_errors
from .modes import first_parameters, look_ahead
from .nonlinear_errors import place_of_maximum
from .pool import Probes
from .terms import Outline

#: The share of the squared energy that a solve from zero may leave, if it only weighs data.
_ACCURACY_FOR_DATA = 1e-12


@dataclass(frozen=True, eq=False)
class ReducedMethod:
    """A `Method`: the Galerkin solution in V (x) L2."""

    system: System
    outline: Outline
    #: The size of the last basis.
    size: int = 1
    #: Each output's latest error from the mesh, and from the rest; None on a first level.
    mesh_errors: Floats | None = None
    rest_errors: Floats | None = None
    #: The level before, if it has the same mesh. This one goes on with its work.
    earlier: "_Work | None" = None

    @staticmethod
    def first(system: System, stored: ReducedSolutions | None = None) -> "ReducedMethod":
        """The first level of a run on this mesh, with the modes and clusters of a `stored` one."""
        parameters = first_parameters(system.model)
        # A fine mesh needs many clusters, and would pay dearly for finding that out.
        clusters = fitted.FIRST_CLUSTERS
        if system.space.global_cells > fitted.CLUSTER_GROWTH**2 * clusters:
            clusters *= fitted.CLUSTER_GROWTH
        directions = Directions.even(parameters - len(system.model.derived))
        if stored is not None:
            parameters, directions = stored.num_parameters, stored.directions
            clusters = max(clusters, len(np.unique(stored.system.factors.cluster_modes, axis=0)))
        check_memory(system, parameters, size=1)
        outline = Outline(
            parameters=parameters,
            clusters=clusters,
            points=fitted.FIRST_INTERPOLATION_POINTS,
            directions=directions,
        )
        return ReducedMethod(system, outline)

    @property
    def dofs(self) -> int:
        return self.size * self.system.num_free

    def solve(self, settings: Settings) -> "SolvedReduced":
        return SolvedReduced(self, settings)

    def parameters_that_matter(self, least: int, errors: Sequence[float]) -> int:
        """Those whose effect the run has measured."""
        model = self.system.model
        return look_ahead(model, least + len(model.derived))


@dataclass
class _Work:
    """All that has been done on one mesh."""

    growth: Growth
    sampled: Sampled | None = None
    #: The latest estimate of the mesh's error, with the probes that gave it.
    mesh: tuple[Probes, MeshErrors] | None = None


class SolvedReduced:
    """A `SolvedLevel`. Making one grows the basis, and samples its small system."""

    def __init__(self, method: ReducedMethod, settings: Settings) -> None:
        self._settings = settings
        self._system = method.system
        self._work = work = method.earlier or _Work(Growth(method.system, method.outline))
        budget = Budget(
            asked=settings.tolerances_by_goal(method.system.model.goals),
            with_mesh=settings.refine,
            mesh_errors=method.mesh_errors,
            rest_errors=method.rest_errors,
            must_gain=method.earlier is not None,
        )
        work.growth.reach(budget)
        if settings.refine:
            budget = replace(budget, mesh_errors=self._mesh_errors().sizes)
        self._budget = budget
        if work.sampled is None or work.sampled.pool is not work.growth.pool:
            work.sampled = Sampled(work.growth.pool)
        self._sampled = work.sampled
        self._estimator = Estimator(work.growth, work.sampled, budget)

    @property
    def iterations(self) -> int:
        return self._work.growth.probes.full.iterations

    def _mesh_errors(self) -> MeshErrors:
        work, growth, system = self._work, self._work.growth, self._system
        assert isinstance(system, ParametricSystem)
        if work.mesh is None or work.mesh[0] is not growth.probes:
            totals, signed = mesh_errors(
                system, growth.pool, growth.probes, self._settings.estimator
            )
            peaks = [place_of_maximum(system, growth.probes.full, i) for i in range(len(totals))]
            work.mesh = (growth.probes, MeshErrors(totals, signed, peaks))
        return work.mesh[1]

    def estimate(self, with_mesh: bool) -> list[GoalEstimate]:
        mesh = self._mesh_errors() if with_mesh else None
        return [self._estimator.estimate(number, mesh) for number in range(len(self._budget.asked))]

    def needs_enrichment(self, goals: Sequence[GoalEstimate]) -> bool:
        """A finer mesh gets a new basis anyway, so this one grows only once the mesh will do."""
        if not self._settings.refine or self._settings.theta_space == 0:
            return True
        if self._system.num_free == 0:
            return False
        return all(isinstance(goal, ReducedEstimate) and goal.is_mesh_fine_enough for goal in goals)

    def _following(self, system: System, earlier: _Work | None) -> ReducedMethod:
        growth = self._work.growth
        return ReducedMethod(
            system,
            growth.outline,
            size=growth.basis.size,
            mesh_errors=self._budget.mesh_errors,
            rest_errors=self._estimator.rest_errors,
            earlier=earlier,
        )

    def enriched(self, marked: Mask) -> ReducedMethod:
        return self._following(self._system, self._work)

    def refined(self, bisected: Mask, marked: Mask) -> ReducedMethod:
        system, growth = self._system, self._work.growth
        assert isinstance(system, ParametricSystem)
        grid = system.grid
        check_divisible(grid, bisected)
        cell_ratio = grid.comm.allreduce(expected_cells(grid, bisected)) / grid.global_cells
        check_memory(system, growth.outline.parameters, growth.basis.size, cell_ratio)
        finer, _ = system.refined(bisected, system.model.degree)
        return self._following(finer, earlier=None)

    def solutions(self, goals: Sequence[GoalEstimate], is_last: bool) -> Solutions:
        """The small system, with its basis. A last level adds its warnings."""
        system, growth = self._system, self._work.growth
        model, parameters = system.model, growth.outline.parameters
        estimates = [goal for goal in goals if isinstance(goal, ReducedEstimate)]
        warnings = self._estimator.warnings if is_last else []
        if is_last and isinstance(system, ParametricSystem):
            has_tail = model.spectrum.tails(parameters)[-1] > 0
            warnings += coercivity.warnings(system, parameters if has_tail else None)
            errors = [goal.error for goal in goals]
            warnings += interpolation_warnings(system.model, errors, self._on_starting_mesh)
        primal = estimates[0].primal
        relative_error = primal.param / primal.norm if primal.norm else 0
        stored = ReducedSolutions(
            basis=growth.basis.functions[: system.space.halo.owned].T,
            system=growth.basis.small_system,
            directions=self._sampled.directions,
            accuracy=min(max(relative_error, fitted.CLOSEST_FIELD_FIT), fitted.FIELD_FIT),
        )
        names, required = model.names(parameters), model.required
        return Solutions(
            quantities=[_quantity_of(goal, required, names) for goal in estimates],
            names=names,
            stored=stored,
            warnings=warnings,
        )

    def _on_starting_mesh(self, degree: int) -> ProbeColumns:
        """The solutions of a `degree` on the starting mesh, at the probes' parameters."""
        system, probes = self._system, self._work.growth.probes
        assert isinstance(system, ParametricSystem)
        model, full = system.model, probes.full
        if system.grid is not model.grid or degree != model.degree:
            system = ParametricSystem(model, model.grid, degree, system.options)
            guesses = np.zeros((*full.values.shape[:2], system.space.halo.size))
            # Nonlinear goals are differentiated at the guess, so they need a second solve.
            for _ in range(2 if system.nonlinear_goals else 1):
                full = solve_fully(system, full.centred, guesses, _ACCURACY_FOR_DATA)
                guesses = full.values
        weights = probes.mesh_weights
        return ProbeColumns(system, full, np.broadcast_to(weights, full.energies.shape), weights)


def _quantity_of(
    goal: ReducedEstimate, required: int, names: Sequence[str]
) -> Callable[[], Expansion | None]:
    """What gives the goal's quantity. It must not refer to the estimate, which holds the mesh."""
    if goal.surrogate is None:
        return lambda: None
    error = goal.error + goal.surplus
    return functools.partial(SampledExpansion, goal.surrogate, required, error, names)

"""`mark` and `refine`: the choice of a step, and the step itself."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from .. import fitted
from ..adaptivity.marking import Strategy, better_step, marks_for
from ..adaptivity.settings import Rule, rule_of
from ..arrays import Mask
from ..chaos import enrichment
from ..chaos.goal_estimate import ChaosEstimate
from ..errors import InputError, number, positive, unknown
from ..parallel import one_thread_per_rank
from ..stochastic.indices import Index
from .discretization import Discretization, discretization_of
from .estimate import Estimate, goal_estimates_of


@dataclass(frozen=True, eq=False, repr=False)
class Marking:
    """What `mark` returns: the two possible steps, and the better one."""

    estimate: Estimate
    #: Which of this rank's owned edges are marked.
    edges: Mask
    #: Those, and the edges that conformity adds.
    bisected: Mask
    #: The marked detail indices; where the coefficient comes near zero, with further degrees.
    indices: list[Index]
    #: The estimated gain of refining the mesh.
    rho_space: float
    #: The estimated gain of adding the indices.
    rho_param: float

    @property
    def step(self) -> str | None:
        """`"space"` or `"param"`; None if neither would gain anything."""
        return better_step(self.rho_space, self.rho_param)

    def __repr__(self) -> str:
        gains = f"rho_space {self.rho_space:.3g}, rho_param {self.rho_param:.3g}"
        return f"Marking(step {self.step!r}, {gains}, {len(self.indices)} indices marked)"


@one_thread_per_rank()
def mark(
    estimate: Estimate,
    *,
    theta_space: float = fitted.THETA_SPACE,
    theta_param: float = fitted.THETA_PARAM,
    marking: str | Rule = "doerfler",
    drive: str = "goal",
    tolerances: Mapping[str, float] | None = None,
) -> Marking:
    """Mark edges and detail indices, and estimate the gain of each step. Collective.

    With a goal, the rule marks for the primal and the dual solution; with n the size of the
    smaller set, the n largest indicators of each are kept. The gain of a set S is
    rho^2 = mu^2 sum_S zeta_i^2 + zeta^2 sum_S mu_i^2, or sum_S mu_i^2 if one solution drives.
    Several goals each mark so, and their gains count in units of their tolerances.

    Args:
        estimate: What `estimate` returned.
        theta_space: The rule's parameter for edges, from 0 (none) to 1 (all).
        theta_param: The same for indices.
        marking: `"doerfler"`, `"maximum"`, or a function like those in `sgfem_dolfinx.rules`.
        drive: `"goal"` for both solutions, or `"primal"` or `"dual"` for one alone.
        tolerances: By name, those of the goals to mark for. The default is all goals, each with
            its present error estimate.
    """
    strategy = Strategy(
        theta_space=number("theta_space", theta_space, 0, 1),
        theta_param=number("theta_param", theta_param, 0, 1),
        rule=rule_of(marking),
        drive=drive,
    )
    goals, units = _goals_to_mark(estimate, tolerances or {})
    marks = marks_for(goals, units, strategy)
    indices = enrichment.marked_indices(goal_estimates_of(estimate)[0], marks.candidates)
    return Marking(estimate, marks.edges, marks.bisected, indices, marks.rho_space, marks.rho_param)


def _goals_to_mark(
    estimate: Estimate, tolerances: Mapping[str, float]
) -> tuple[Sequence[ChaosEstimate], list[float]]:
    """The goals to mark for, and the unit in which the gain of each counts."""
    goals = goal_estimates_of(estimate)
    by_name = dict(zip(estimate.goals, goals, strict=False))
    for name in tolerances:
        if name not in by_name:
            raise unknown("goal", name, by_name)
    if len(goals) == 1:
        return goals, [1.0]
    if not tolerances:
        return goals, [goal.error or math.inf for goal in goals]
    units = [positive("a tolerance", tolerance) for tolerance in tolerances.values()]
    return [by_name[name] for name in tolerances], units


@one_thread_per_rank()
def refine(marking: Marking) -> Discretization:
    """Take the marking's step: bisect its edges, or add its indices. Collective.

    The mesh is repartitioned if the ranks' numbers of cells drift apart.

    Args:
        marking: What `mark` returned.

    Raises:
        InputError: If nothing is marked.
        LimitError: If the next level would not fit in memory, or have cells as small as rounding.
    """
    if marking.step is None:
        raise InputError("nothing is marked, so there is nothing to refine")
    goals = goal_estimates_of(marking.estimate)
    if marking.step == "param":
        level = enrichment.enriched(goals, marking.indices)
    else:
        level = enrichment.refined(goals, marking.bisected)
    return discretization_of(marking.estimate.solution.discretization.problem, level)

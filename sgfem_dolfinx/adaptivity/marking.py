"""Marking for both solutions together, the choice of a step, and the step itself."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from mpi4py import MPI

import numpy as np

from .. import rules
from ..arrays import Floats, Mask
from ..chaos.discretization import Discretization, discretization_of
from ..chaos.estimate import EnergyEstimate, Estimate, evidence_of, parts_of
from ..chaos.memory import check_memory
from ..chaos.solver import solved_of
from ..chaos.stage import Stage
from ..errors import InputError, choice, number, positive, unknown
from ..mesh.refinement import check_divisible, closure, expected_cells
from ..parallel import collective, one_thread_per_rank, total
from ..stochastic.indices import Index, factors, shifted
from ..stochastic.recurrences import MAX_DEGREE

Rule = Callable[[Floats, float, MPI.Comm], Mask]

RULES: dict[str, Rule] = {"doerfler": rules.doerfler, "maximum": rules.maximum}
DRIVERS = ("goal", "primal", "dual")
THETA_SPACE, THETA_PARAM = 0.5, 0.8
_MINOR = 0.05


@dataclass(frozen=True, eq=False)
class Marking:
    """What `mark` returns: the two possible steps, and the better one."""

    estimate: Estimate
    #: Which of this rank's owned edges are marked.
    edges: Mask = field(repr=False)
    #: Those, and the edges that conformity adds.
    bisected: Mask = field(repr=False)
    #: The marked detail indices; where the coefficient comes near zero, with further degrees.
    indices: list[Index]
    #: The estimated gain of refining the mesh.
    rho_space: float
    #: The estimated gain of adding the indices.
    rho_param: float

    @property
    def step(self) -> str | None:
        """`"space"` or `"param"`; None if neither would gain anything."""
        if self.rho_space == self.rho_param == 0:
            return None
        return "space" if self.rho_space >= self.rho_param * (1 - 1e-9) else "param"


def rule_of(given: str | Rule) -> Rule:
    """The marking rule that a name or a callable stands for."""
    if callable(given):
        return given
    name = str(given).lower().replace("ö", "oe").replace("dor", "doer")
    return RULES[choice("marking", name, RULES)]


def drivers(estimate: Estimate, drive: str) -> list[EnergyEstimate]:
    """The estimates that steer the run."""
    drive = choice("drive", drive, DRIVERS)
    if drive == "dual" and estimate.dual is None:
        raise InputError("the dual problem cannot drive a run without a goal")
    return parts_of(estimate)[{"goal": slice(2), "primal": slice(1), "dual": slice(1, 2)}[drive]]


@one_thread_per_rank()
def mark(
    estimate: Estimate,
    *,
    theta_space: float = THETA_SPACE,
    theta_param: float = THETA_PARAM,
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
    theta_space = number("theta_space", theta_space, 0, 1)
    theta_param = number("theta_param", theta_param, 0, 1)
    rule, stage = rule_of(marking), solved_of(estimate.solution).stage
    grid = stage.system.grid
    comm, goals = grid.comm, _weighted(estimate, tolerances)
    edges, chosen = (
        np.zeros(grid.edges.owned, dtype=bool),
        np.zeros(len(estimate.detail_indices), dtype=bool),
    )
    for goal, _ in goals:
        parts = drivers(goal, drive)
        by_edge = [part.edge_indicators for part in _concerned(parts, "space")]
        own = _combined(rule, by_edge, theta_space, comm)
        with collective(comm):
            by_index = [part.index_indicators for part in _concerned(parts, "param")]
            chosen |= _combined(rule, by_index, theta_param, MPI.COMM_SELF)
        if _data_counts(goal, parts):
            for_data = rules.doerfler(goal.data_indicators, theta_space, comm)
            # If a solution is exact, its indicators are rounding noise, which must not mark.
            own = for_data | (own & (goal.data_error <= 0.9 * goal.error_estimate))
        edges |= own
    chosen = comm.bcast(chosen)  # one rank decides, for a random rule
    bisected = closure(grid, edges)
    gains = sum(
        weight * _gains(goal, drivers(goal, drive), bisected, chosen, comm)
        for goal, weight in goals
    )
    strides = zip(estimate.detail_indices, evidence_of(estimate).strides.tolist(), strict=True)
    rows = [_row(_nearest(k, stage), stride) for k, stride in itertools.compress(strides, chosen)]
    indices = list(dict.fromkeys(itertools.chain.from_iterable(rows)))
    return Marking(estimate, edges, bisected, indices, *np.sqrt(gains).tolist())


def _weighted(
    found: Estimate, tolerances: Mapping[str, float] | None
) -> list[tuple[Estimate, float]]:
    """The goals to mark for, with the factors on their squared gains."""
    goals = found.goals
    for name in (tolerances or {}).keys() - goals.keys():
        raise unknown("goal", name, goals)
    if len(goals) < 2:
        return [(found, 1.0)]
    sizes = {name: positive("a tolerance", size) for name, size in (tolerances or {}).items()}
    sizes = sizes or {name: goal.error_estimate or math.inf for name, goal in goals.items()}
    return [(goals[name], size**-2) for name, size in sizes.items()]


def _concerned(parts: Sequence[EnergyEstimate], kind: str) -> list[EnergyEstimate]:
    """Without a solution that has next to none of its error in this kind, beside the other.

    Its few marks would gain nothing, and would limit the other's.
    """
    shares = [getattr(part, kind) / (part.total or 1) for part in parts]
    return [part for part, own in zip(parts, shares, strict=True) if not own < _MINOR * max(shares)]


def _data_counts(found: Estimate, parts: Sequence[EnergyEstimate]) -> bool:
    return len(parts) == 2 and found.data_error > 0.25 * found.error_estimate


def _gains(
    found: Estimate, parts: Sequence[EnergyEstimate], edges: Mask, indices: Mask, comm: MPI.Comm
) -> Floats:
    """rho^2 for these edges, and for these indices."""
    weights = np.array([part.total**2 for part in parts[::-1]]) if len(parts) == 2 else np.ones(1)
    by_edge = [*(part.edge_indicators for part in parts), found.data_indicators]
    *on_edges, data = total(comm, [values[edges].sum() for values in by_edge])
    on_indices = [part.index_indicators[indices].sum() for part in parts]
    of_data = _data_counts(found, parts) * data * found.data_error
    return np.array([weights @ on_edges + of_data, weights @ on_indices])


def _nearest(index: Index, stage: Stage) -> Index:
    """The index, at the first degree that is missing in each log-normal parameter.

    Their residuals reach far, and B_0 overrates the far ones; taking those would only slow CG.
    """
    for m, n in factors(index):
        if stage.system.model.law(m).is_wide:
            lower = (shifted(index, m, degree - n) for degree in range(1, n + 1))
            index = next(k for k in lower if k not in stage.indices)
    return index


def _row(index: Index, stride: int) -> list[Index]:
    """The index, and `stride` further degrees in its leading parameter."""
    degree = max(index)
    steps = range(1 + max(min(stride, MAX_DEGREE - degree), 0))
    return [shifted(index, index.index(degree) + 1, step) for step in steps]


def _combined(rule: Rule, indicators: Sequence[Floats], theta: float, comm: MPI.Comm) -> Mask:
    masks = [np.asarray(rule(values, theta, comm)) for values in indicators]
    with collective(comm):
        if any(mask.dtype != bool or mask.shape != indicators[0].shape for mask in masks):
            raise InputError("a marking rule must return one boolean for each indicator")
    sizes = total(comm, [np.count_nonzero(mask) for mask in masks])
    if sizes.min() in (0, sizes.max()):  # a solution without error leaves the choice to the other
        return np.logical_or.reduce(masks)
    larger = int(sizes.argmax())
    candidates = indicators[larger] * masks[larger]
    return masks[1 - larger] | rules.largest(candidates, int(sizes.min()), comm)


@one_thread_per_rank()
def refine(marking: Marking) -> Discretization:
    """Take the marking's step: bisect its edges, or add its indices. Collective.

    The mesh is repartitioned if the ranks' shares drift apart.

    Raises:
        InputError: If nothing is marked.
        LimitError: If the next level would not fit in memory, or have cells as small as rounding.
    """
    if marking.step is None:
        raise InputError("nothing is marked, so there is nothing to refine")
    solution = marking.estimate.solution
    problem, solved = solution.discretization.problem, solved_of(solution)
    # CG measures its error with B_0, so it must get the estimates in that measure too.
    errors = [math.inf] * len(solved.fields)
    for goal in marking.estimate.goals.values() or [marking.estimate]:
        for i, part in zip(evidence_of(goal).own, parts_of(goal), strict=True):
            share = solved.algebraic_errors[i] / part.algebraic if part.algebraic else 1
            errors[i] = min(errors[i], math.hypot(part.space, part.param) * share)
    stage = replace(solved.stage, guesses=solved.fields, expected_errors=errors)
    model, grid = stage.system.model, stage.system.grid
    if marking.step == "param":
        indices = stage.operator.admissible(model, stage.indices | marking.indices)
        stage = replace(stage, indices=indices)
        check_memory(model, grid, model.degree, stage.indices)
        return discretization_of(problem, stage)
    check_divisible(grid, marking.bisected)
    growth = grid.comm.allreduce(expected_cells(grid, marking.bisected)) / grid.global_cells
    check_memory(model, grid, model.degree, stage.indices, growth)
    return discretization_of(problem, stage.refined(marking.bisected, model.degree))

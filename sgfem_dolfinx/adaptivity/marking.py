"""Marks edges and parametric candidates for both solutions together, and chooses the better step.

mu and zeta are the energy errors of the primal and the dual solution, and mu_i and zeta_i their
indicators. The goal's error is about mu zeta.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .. import fitted, rules
from ..arrays import Floats, Mask
from ..errors import InputError
from ..estimation.energy_estimate import EnergyEstimate
from ..mesh.refinement import closure
from ..parallel import collective, total
from .method import GoalEstimate
from .settings import Rule


class Strategy(NamedTuple):
    """How to mark; `mark` explains each setting."""

    rule: Rule
    theta_space: float
    theta_param: float
    drive: str


class Marks(NamedTuple):
    """The two possible steps, and the estimated gain rho of each."""

    #: Which of this rank's owned edges are marked; and those with the ones that conformity adds.
    edges: Mask
    bisected: Mask
    #: Which of the parametric candidates are marked; the same on all ranks.
    candidates: Mask
    rho_space: float
    rho_param: float


def better_step(rho_space: float, rho_param: float) -> str | None:
    """`"space"` or `"param"`; None if neither would gain anything. Rounding settles no tie."""
    if rho_space == rho_param == 0:
        return None
    return "space" if rho_space >= rho_param * (1 - 1e-9) else "param"


def marks_for(goals: Sequence[GoalEstimate], units: Sequence[float], strategy: Strategy) -> Marks:
    """Each goal marks, and their gains add up in the given `units`, one for each. Collective."""
    grid = goals[0].refinable.grid
    edges = np.zeros(grid.edges.owned, dtype=bool)
    candidates = np.zeros(len(goals[0].primal.index_indicators), dtype=bool)
    for goal in goals:
        edges |= _marked_edges(goal, strategy)
        with collective(grid.comm):
            candidates |= _marked_candidates(goal, strategy)
    candidates = grid.comm.bcast(candidates)  # one rank decides, as a user's rule may be random
    bisected = closure(grid, edges)
    space_squared = param_squared = 0.0
    for goal, unit in zip(goals, units, strict=True):
        space_squared += _squared_gain_of_edges(goal, strategy.drive, bisected) * unit**-2
        param_squared += _squared_gain_of_candidates(goal, strategy.drive, candidates) * unit**-2
    return Marks(edges, bisected, candidates, space_squared**0.5, param_squared**0.5)


def _marked_edges(goal: GoalEstimate, strategy: Strategy) -> Mask:
    """The rule's edges for the energy errors, and Dörfler's for the data's if that matters."""
    comm = goal.system.comm
    solutions = _concerned(goal.driving(strategy.drive), lambda solution: solution.space)
    indicators = [solution.edge_indicators for solution in solutions]
    for_energies = _marked_for_both(strategy.rule, indicators, strategy.theta_space, comm)
    if not _data_matters(goal, strategy.drive):
        return for_energies
    for_data = rules.doerfler(goal.data_indicators, strategy.theta_space, comm)
    # If a solution is exact, its indicators are rounding noise, which must not mark.
    if goal.data_error > fitted.DATA_ALONE * goal.error:
        return for_data
    return for_data | for_energies


def _marked_candidates(goal: GoalEstimate, strategy: Strategy) -> Mask:
    """Not collective: every rank has all of their indicators."""
    solutions = _concerned(goal.driving(strategy.drive), lambda solution: solution.param)
    indicators = [solution.index_indicators for solution in solutions]
    return _marked_for_both(strategy.rule, indicators, strategy.theta_param, MPI.COMM_SELF)


def _concerned(
    solutions: Sequence[EnergyEstimate], part_of: Callable[[EnergyEstimate], float]
) -> list[EnergyEstimate]:
    """Leaves out a solution that has next to none of its error in this part, beside the other.

    Its few marks would gain nothing, and would limit the other's.
    """
    shares = [part_of(solution) / solution.total if solution.total else 0 for solution in solutions]
    least = fitted.MINOR_SHARE * max(shares)
    return [s for s, share in zip(solutions, shares, strict=True) if not share < least]


def _data_matters(goal: GoalEstimate, drive: str) -> bool:
    """Whether the goal steers the run, and much of its error comes from the data."""
    is_driving = len(goal.driving(drive)) == 2
    return is_driving and goal.data_error > fitted.DATA_MATTERS * goal.error


def _marked_for_both(
    rule: Rule, indicators: Sequence[Floats], theta: float, comm: MPI.Comm
) -> Mask:
    """The paper's combination of the rule's marks for the indicators of one or two solutions.

    With n the size of the smaller set, it has that set and the n largest of the other.
    """
    masks = [np.asarray(rule(values, theta, comm)) for values in indicators]
    with collective(comm):
        if any(mask.dtype != bool or mask.shape != indicators[0].shape for mask in masks):
            raise InputError("a marking rule must return one boolean for each indicator")
    sizes = total(comm, [np.count_nonzero(mask) for mask in masks])
    if sizes.min() in (0, sizes.max()):  # a solution without error leaves the choice to the other
        return np.logical_or.reduce(masks)
    smaller, larger = int(sizes.argmin()), int(sizes.argmax())
    in_larger_set = np.where(masks[larger], indicators[larger], 0.0)
    return masks[smaller] | rules.largest(in_larger_set, int(sizes.min()), comm)


def _squared_gain_of_edges(goal: GoalEstimate, drive: str, edges: Mask) -> float:
    """rho^2 for bisecting these owned edges; the data's error counts if it matters. Collective."""
    comm, solutions = goal.system.comm, goal.driving(drive)
    marked = total(comm, [solution.edge_indicators[edges].sum() for solution in solutions])
    gain = _squared_gain(solutions, marked.tolist())
    if _data_matters(goal, drive):
        gain += goal.data_error * comm.allreduce(float(goal.data_indicators[edges].sum()))
    return gain


def _squared_gain_of_candidates(goal: GoalEstimate, drive: str, candidates: Mask) -> float:
    """rho^2 for adding these parametric candidates."""
    solutions = goal.driving(drive)
    marked = [float(solution.index_indicators[candidates].sum()) for solution in solutions]
    return _squared_gain(solutions, marked)


def _squared_gain(solutions: Sequence[EnergyEstimate], marked: Sequence[float]) -> float:
    """rho^2 = zeta^2 sum_S mu_i^2 + mu^2 sum_S zeta_i^2, or the sum alone for one solution.

    `marked` has each solution's sum of squared indicators over the marked set S.
    """
    if len(solutions) == 1:
        return marked[0]
    primal, dual = solutions
    marked_primal, marked_dual = marked
    return dual.total**2 * marked_primal + primal.total**2 * marked_dual

"""The next level after an estimate: with more indices, or on a finer mesh. All is collective."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from ..arrays import Mask
from ..estimation.energy_estimate import EnergyEstimate
from ..mesh.refinement import check_divisible, expected_cells
from ..stochastic.indices import Index, factors, shifted
from ..stochastic.recurrences import MAX_DEGREE
from .goal_estimate import ChaosEstimate
from .level import ChaosLevel
from .memory import check_memory
from .solver import GalerkinSolution


def marked_indices(goal: ChaosEstimate, marked: Mask) -> list[Index]:
    """The indices to add for the `marked` detail indices, with the further degrees that their
    indicators stand for: where the coefficient comes near zero, one more degree gains little. Not
    collective."""
    candidates = zip(goal.detail_indices.candidates, goal.further_degrees.tolist(), strict=True)
    indices: dict[Index, None] = {}
    for candidate, count in itertools.compress(candidates, marked):
        nearest = _nearest(candidate, goal.solved.level)
        indices |= dict.fromkeys(_with_further_degrees(nearest, count))
    return list(indices)


def enriched(goals: Sequence[ChaosEstimate], indices: Iterable[Index]) -> ChaosLevel:
    """The level with these indices too; `LimitError` if it would not fit in memory."""
    level = _with_guesses(goals)
    level = level.with_indices(level.indices | indices)
    check_memory(level.system.model, level.variant, level.indices, level.system.grid)
    return level


def refined(
    goals: Sequence[ChaosEstimate], bisected: Mask, indices: Sequence[Index] = ()
) -> ChaosLevel:
    """The same with these owned edges bisected; `LimitError` if that cannot be done."""
    level = enriched(goals, indices) if indices else _with_guesses(goals)
    model, grid = level.system.model, level.system.grid
    check_divisible(grid, bisected)
    growth = grid.comm.allreduce(expected_cells(grid, bisected)) / grid.global_cells
    check_memory(model, level.variant, level.indices, grid, growth=growth)
    return level.refined(bisected, model.degree)


def _with_guesses(goals: Sequence[ChaosEstimate]) -> ChaosLevel:
    """The level of these estimates, with its solutions and their errors for CG to start from."""
    solved = goals[0].solved
    primal_error = min(_error_for_cg(goal.primal, solved.primal) for goal in goals)
    dual_errors = [math.inf] * len(solved.duals)
    for goal in goals:
        if goal.dual is not None:
            dual_errors[goal.number] = _error_for_cg(goal.dual, solved.duals[goal.number])
    errors = [primal_error, *dual_errors]
    return replace(solved.level, guesses=solved.fields, expected_errors=errors)


def _error_for_cg(estimate: EnergyEstimate, solution: GalerkinSolution) -> float:
    """The discretisation's energy error, in CG's measure.

    That is B_0. A safeguard that measures with a softer form has raised CG's error too, and we take
    that factor out again.
    """
    factor = solution.algebraic_error / estimate.algebraic if estimate.algebraic else 1
    return math.hypot(estimate.space, estimate.param) * factor


def _nearest(index: Index, level: ChaosLevel) -> Index:
    """The index, lowered to the first missing degree in each parameter with a wide law.

    Such a law is log-normal, with polynomials in a root of y, so its residuals reach several
    degrees ahead. The mean form B_0 overrates the far ones, and taking those would only slow CG.
    """
    for m, degree in factors(index):
        if level.system.model.law(m).is_wide:
            rising = (shifted(index, m, lower - degree) for lower in range(1, degree + 1))
            index = next(candidate for candidate in rising if candidate not in level.indices)
    return index


def _with_further_degrees(index: Index, count: int) -> list[Index]:
    """The index, and `count` further degrees in the parameter in which it has its highest."""
    highest = max(index)
    m = index.index(highest) + 1
    count = max(min(count, MAX_DEGREE - highest), 0)
    return [shifted(index, m, step) for step in range(count + 1)]

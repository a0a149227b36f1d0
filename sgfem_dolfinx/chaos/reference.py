"""A reference solution for a finished run."""

from collections.abc import Iterable, Sequence

import numpy as np

from ..adaptivity.marking import mark
from ..problem import Problem, model_of
from ..results.checkpoints.resuming import last_stage
from ..results.result import Result, record_of
from .discretization import discretization_of
from .estimate import estimate
from .memory import check_memory
from .solver import Solution, solve, solved_of
from .stage import Stage


def reference_solution(
    problem: Problem, result: Result, *, indices: Iterable[Sequence[int]] = ()
) -> Solution:
    """A much finer solution, to measure a run's true errors with. Collective.

    It uses P2 on the result's mesh with every edge bisected. Its indices are the result's, the
    given ones, and the detail indices that hold 95% of the parametric estimate.
    Pass its `goal_value` to `History.effectivity`.
    """
    model = model_of(problem)
    last = last_stage(model, record_of(result))
    found = estimate(solve(discretization_of(problem, last)), extra_parameters=12)
    enlarged = result.indices | mark(found, theta_space=0, theta_param=0.95).indices | indices
    enlarged = last.operator.admissible(model, enlarged)
    duals = [goal.dual.total for goal in found.goals.values() if goal.dual]
    grid, errors = last.system.grid, [found.primal.total, *duals]
    last.system.release()
    check_memory(model, grid, 2, enlarged, 2**grid.dim)
    coarse = Stage(last.system, enlarged, solved_of(found.solution).fields, errors)
    fine = coarse.refined(np.ones(grid.edges.owned, dtype=bool), 2)
    try:
        # The solver's share of the goal's error is then a millionth of the run's estimate.
        return solve(discretization_of(problem, fine), solver_tolerance=1e-3)
    finally:
        fine.system.release()

"""A reference solution for a finished run."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ..chaos.memory import check_memory
from ..chaos.method import first_level, stored_level
from ..linalg.options import PetscOptions
from ..problem import Problem, chaos_model_of
from ..results.checkpoints.resuming import system_of_result
from ..results.result import Result, record_of
from ..results.stored_solutions import ChaosSolutions
from ..system.parametric_system import ParametricSystem
from .discretization import discretization_of
from .estimate import estimate
from .mark import mark
from .solve import Solution, solve, solved_of


def reference_solution(
    problem: Problem, result: Result, *, indices: Iterable[Sequence[int]] = ()
) -> Solution:
    """A much finer solution, to measure a run's true errors with. Collective.

    It uses P2 on the result's mesh with every edge bisected. Pass its `goal_value` to
    `History.effectivity`.

    Args:
        problem: The problem of the run.
        result: What `adapt` or `load` returned.
        indices: Any to add to the result's, and to the detail indices that hold 95% of the
            parametric estimate.
    """
    model, record = chaos_model_of(problem), record_of(result)
    start = ParametricSystem(model, model.grid, model.degree, PetscOptions.of(None, "sgfem_"))
    system = system_of_result(start, record)
    assert isinstance(system, ParametricSystem)
    if isinstance(record.solutions, ChaosSolutions):
        last = stored_level(system, record.solutions)
    else:
        last = first_level(system, result.indices)
    solution = solve(discretization_of(problem, last))
    errors = estimate(solution, extra_parameters=12)
    marked = mark(errors, theta_space=0, theta_param=0.95).indices
    dual_errors = [goal.dual.total for goal in errors.goals.values() if goal.dual]
    coarse = replace(
        last.with_indices(last.indices | marked | indices),
        guesses=solved_of(solution).fields,
        expected_errors=[errors.primal.total, *dual_errors],
    )
    grid = last.system.grid
    last.system.release()
    check_memory(model, coarse.variant, coarse.indices, grid, growth=2**grid.dim, degree=2)
    fine = coarse.refined(np.ones(grid.edges.owned, dtype=bool), degree=2)
    try:
        # The solver's share of the goal's error is then a millionth of the run's estimate.
        return solve(discretization_of(problem, fine), solver_tolerance=1e-3)
    finally:
        fine.system.release()

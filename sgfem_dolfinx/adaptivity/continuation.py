"""Going on from a result: to resume its run, or to compute a reference solution."""

from collections.abc import Iterable, Sequence

import numpy as np

from ..errors import InputError
from ..galerkin.blocks import Blocks
from ..galerkin.discretization import Discretization
from ..galerkin.memory import check_memory
from ..galerkin.options import PetscOptions
from ..galerkin.solver import Solution, solve
from ..problem import Problem
from ..spatial.grid import Grid
from ..spatial.refinement import refine
from .estimators import estimate
from .fingerprint import Fingerprint, first_difference
from .marking import mark
from .result import Result


def continued(
    problem: Problem, fingerprint: Fingerprint, result: Result, options: PetscOptions, name: str
) -> Discretization:
    """The result's last level, with its solutions as the guesses. Collective."""
    old, parameters = result.primal._space.grid, result.indices.num_parameters
    part = first_difference(result._fingerprint(parameters), fingerprint(parameters))
    kinds = [[(a.dtype, a.shape[1:]) for a in grid.data.values()] for grid in (old, problem._grid)]
    if part is None and kinds[0] != kinds[1]:
        part = "data on the mesh"
    if part is not None:
        raise InputError(f"{name} belongs to another problem: its {part} differs")
    data = dict(zip(problem._grid.data, old.data.values(), strict=True))
    grid = Grid(old.mesh, problem._grid.comm, problem._grid.groups, data)
    blocks = Blocks(problem, grid, problem.degree, options)
    guesses = [item._values for item in (result.primal, result.dual) if item is not None]
    return Discretization._of(blocks, result.indices, guesses, result._expected_errors)


def reference_solution(
    problem: Problem, result: Result, *, indices: Iterable[Sequence[int]] = ()
) -> Solution:
    """A much finer solution, to measure a run's true errors with. Collective.

    It uses P2 on the result's mesh with every edge bisected. Its indices are the result's, the
    given ones, and the detail indices that hold 95% of the parametric estimate.
    Pass its `goal_value` to `History.effectivity`.
    """
    last = continued(
        problem, Fingerprint(problem), result, PetscOptions.of(None, "sgfem_"), "the result"
    )
    found = estimate(solve(last))
    enlarged = result.indices | mark(found, theta_space=0, theta_param=0.95).indices | indices
    coarse = last._blocks
    coarse.release()
    check_memory(problem, coarse.grid, 2, enlarged, 2**coarse.grid.dim)
    grid, lineage = refine(coarse.grid, np.ones(coarse.grid.edges.owned, dtype=bool))
    blocks = Blocks(problem, grid, 2, coarse.options)
    guesses = blocks.space.transfer(coarse.space, lineage, found.solution._fields)
    # The solver's share of the goal's error is then a millionth of the run's estimate.
    fine = Discretization._of(blocks, enlarged, guesses, [part.total for part in found._parts])
    try:
        return solve(fine, solver_tolerance=1e-3)
    finally:
        blocks.release()

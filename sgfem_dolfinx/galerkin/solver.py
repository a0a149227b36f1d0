"""The primal and the dual Galerkin solution."""

from contextlib import closing
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import SolverError, number
from ..parallel import one_thread_per_rank, total
from ..stochastic.expansion import Expansion
from .discretization import Discretization, stage_of
from .solution_field import SolutionField, applied
from .stage import Stage

SOLVER_TOLERANCE = 0.05
_SMALL = 500  # unknowns for which saving iterations is not worth an inexact result


class Solved(NamedTuple):
    """What stands behind a `Solution`. Each list has the primal entry, then the dual one."""

    stage: Stage
    #: The coefficients, (indices, owned unknowns).
    fields: list[Floats]
    #: B(u, u) and B(z, z).
    energies: list[float]
    #: The energy errors that CG left.
    algebraic_errors: list[float]
    #: See `Operator.pairings`; without a goal, u stands for z.
    pairings: Floats


@dataclass(frozen=True, eq=False)
class Solution:
    """What `solve` returns. The dual and the goal's entries are None without a goal."""

    discretization: Discretization
    #: u, with B(u, v) = F(v).
    primal: SolutionField
    #: z, with B(v, z) = E[Q(v)].
    dual: SolutionField | None
    #: Q(u) as a random variable, before `Estimate.quantity` corrects it.
    quantity: Expansion | None
    #: E[Q(u)] + F(z) - B(u, z), in which the errors of the two solves multiply.
    goal_value: float | None
    #: sqrt(B(u, u)).
    energy_norm: float
    #: CG iterations of the primal and the dual solve.
    iterations: tuple[int, ...]
    _solved: Solved = field(repr=False)


def solved_of(solution: Solution) -> Solved:
    """What stands behind a solution."""
    return solution._solved  # noqa: SLF001


@one_thread_per_rank()
def solve(
    discretization: Discretization, *, solver_tolerance: float = SOLVER_TOLERANCE
) -> Solution:
    """Solve the primal problem and, if there is a goal, the dual one. Collective.

    After `refine`, CG starts from the last solutions and stops at `solver_tolerance` times their
    estimated energy errors. On a first level, or with 0, it goes on to rounding.

    Raises:
        SolverError: If CG fails.
    """
    fraction = number("solver_tolerance", solver_tolerance, 0, 0.2) * (discretization.dofs > _SMALL)
    stage = stage_of(discretization)
    blocks, indices, operator = stage.blocks, stage.indices, stage.operator
    halo, loads = blocks.space.halo, blocks.loads
    laws = blocks.model.distributions(indices.num_parameters)
    fields, iterations, algebraic = _guesses(stage), [], []
    expected = stage.expected_errors or [0.0] * len(loads)
    with closing(stage.solver()) as cg:
        for load, values, error in zip(loads, fields, expected, strict=True):
            rounding = 1e-13 * abs(applied(load, halo, values, indices, laws).mean()) ** 0.5
            residual = operator.residual(load, values) * blocks.free[: halo.owned]
            values += cg.solve(residual, rounding + fraction * error)
            iterations.append(cg.ksp.getIterationNumber())
            trusted = cg.measures_energy and not blocks.options.values
            norm = cg.ksp.getResidualNorm()
            algebraic.append(norm if trusted else operator.measure(operator.residual(load, values)))
    pairs = zip(loads, fields, strict=True)
    energies = [applied(load, halo, values, indices, laws).mean() for load, values in pairs]
    residual = operator.residual(loads[0], fields[0])
    pairings = operator.pairings(residual, fields[-1])
    on_u, on_z = total(blocks.comm, [np.vdot(residual, fields[i]) for i in (0, -1)])
    # B(u, u) = F(u) - r(u). With zero boundary data F(u) + r(u) is as good to second order.
    sign = -1 if blocks.comm.allreduce(np.count_nonzero(blocks.boundary_values)) else 1
    energies[0] = float(max(energies[0] + sign * on_u, 0.0))
    if not np.isfinite([energies[0], on_u, on_z]).all():
        raise SolverError("the solution is not finite; scale the data to sizes nearer 1")
    required = blocks.model.in_view(0)
    primal = SolutionField(blocks.space, indices, laws, fields[0], required)
    dual = quantity = goal = None
    if len(loads) == 2:
        dual = SolutionField(blocks.space, indices, laws, fields[1], required)
        plain = applied(loads[1], halo, fields[0], indices, laws)
        quantity = Expansion(plain.indices, plain.coefficients, laws, required)
        quantity.coefficients[0] += on_z
        goal = quantity.mean()
    solved, norm = Solved(stage, fields, energies, algebraic, pairings), energies[0] ** 0.5
    return Solution(discretization, primal, dual, quantity, goal, norm, tuple(iterations), solved)


def _guesses(stage: Stage) -> list[Floats]:
    blocks, owned = stage.blocks, stage.blocks.space.halo.owned
    fields = [np.zeros((len(stage.indices), owned)) for _ in blocks.loads]
    for values, guess in zip(fields, stage.guesses, strict=False):
        np.multiply(guess, blocks.free[:owned], out=values[: len(guess)])
    fields[0][0] += blocks.boundary_values[:owned]
    return fields

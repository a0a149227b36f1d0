"""The primal and the dual Galerkin solutions."""

from contextlib import closing
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import SolverError, number
from ..parallel import one_thread_per_rank, total
from ..results.solution_field import SolutionField
from ..stochastic.coupling import chaos_rows
from ..stochastic.expansion import Expansion
from .discretization import Discretization, stage_of
from .stage import Stage

SOLVER_TOLERANCE = 0.05
_SMALL = 500  # unknowns for which saving iterations is not worth an inexact result


class Solved(NamedTuple):
    """What stands behind a `Solution`. Each list has the primal entry, then each goal's."""

    stage: Stage
    #: The coefficients, (indices, owned unknowns).
    fields: list[Floats]
    #: B(u, u) and B(z, z).
    energies: list[float]
    #: The energy errors that CG left.
    algebraic_errors: list[float]
    #: For each goal, what `Operator.pairings` gives and its quantity lacks.
    pairings: list[Floats]


@dataclass(frozen=True, eq=False)
class Solution:
    """What `solve` returns. The dual and the goal's entries are the first goal's, or None."""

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
    #: CG iterations of the primal solve, and of each dual one.
    iterations: tuple[int, ...]
    #: `quantity` for each goal, by name.
    quantities: dict[str, Expansion]
    _solved: Solved = field(repr=False)


def solved_of(solution: Solution) -> Solved:
    """What stands behind a solution."""
    return solution._solved  # noqa: SLF001


@one_thread_per_rank()
def solve(
    discretization: Discretization, *, solver_tolerance: float = SOLVER_TOLERANCE
) -> Solution:
    """Solve the primal problem and the dual one of each goal. Collective.

    After `refine`, CG starts from the last solutions and stops at `solver_tolerance` times their
    estimated energy errors. On a first level, or with 0, it goes on to rounding.

    Raises:
        SolverError: If CG fails.
    """
    fraction = number("solver_tolerance", solver_tolerance, 0, 0.2) * (discretization.dofs > _SMALL)
    stage = stage_of(discretization)
    system, indices, operator = stage.system, stage.indices, stage.operator
    halo, loads = system.space.halo, system.loads
    fields, iterations, algebraic = _guesses(stage), [], []
    expected = stage.expected_errors or [0.0] * len(loads)
    with closing(stage.solver()) as cg:
        for load, values, error in zip(loads, fields, expected, strict=True):
            rounding = 1e-13 * abs(load.mean_of(halo.spread(values), indices)) ** 0.5
            residual = operator.residual(load, values) * system.free[: halo.owned]
            try:
                values += cg.solve(residual, rounding + fraction * error)
            except SolverError as failure:
                raise SolverError(f"{failure}{_advice(stage)}") from None
            iterations.append(cg.ksp.getIterationNumber())
            trusted = cg.measures_energy and not system.options.values
            norm = cg.ksp.getResidualNorm()
            algebraic.append(norm if trusted else operator.measure(operator.residual(load, values)))
    residual = operator.residual(loads[0], fields[0])
    energies = [
        _energy(stage, i, values, None if i else residual) for i, values in enumerate(fields)
    ]
    model, count = system.model, indices.num_parameters
    described = (model.distributions(count), model.in_view(0), model.names(count))
    quantities, pairings = {}, []
    for name, goal, z in zip(model.goals, loads[1:], fields[1:], strict=True):
        rows = goal.reach(indices)
        plain = goal.whole(halo.spread(fields[0]), indices, rows)
        plain[0] += system.comm.allreduce(np.vdot(residual, z))
        pairings.append(operator.pairings(residual, z))
        if goal.boundary:  # an outflow is the residual, applied to any z with its boundary values
            plain[1 : len(indices)] += total(system.comm, residual[1:] @ z[0])
            pairings[-1][:, 0] = 0
        quantity = Expansion(rows, plain, *described[:2], None, described[2])
        quantities[name] = quantity.without_rounding()
    if not np.isfinite([energies[0], *(each.mean() for each in quantities.values())]).all():
        raise SolverError("the solution is not finite; scale the data to sizes nearer 1")
    u, *duals = (
        SolutionField(system.space, indices, described[0], f, *described[1:]) for f in fields[:2]
    )
    first = next(iter(quantities.values()), None)
    return Solution(
        discretization,
        u,
        duals[0] if duals else None,
        first,
        None if first is None else first.mean(),
        energies[0] ** 0.5,
        tuple(iterations),
        quantities,
        Solved(stage, fields, energies, algebraic, pairings),
    )


def _advice(stage: Stage) -> str:
    model = stage.system.model
    if not model.wide_parameters:
        return ""
    return (
        f"; {model.parameters.name(model.wide_parameters[0])} may be too wide a log-normal law for "
        "the form. Truncate it or, if it multiplies terms over dx only, use fields.lognormal"
    )


def _energy(stage: Stage, position: int, values: Floats, residual: Floats | None) -> float:
    """B(u, u) = F(u) - r(u). With zero boundary data F(u) + r(u) is as good to second order."""
    system, load = stage.system, stage.system.loads[position]
    is_lifted = system.comm.allreduce(sum(map(np.count_nonzero, load.boundary.values())))
    if residual is None and is_lifted:
        residual = stage.operator.residual(load, values)
    left = 0.0 if residual is None else system.comm.allreduce(np.vdot(residual, values))
    work = load.mean_of(system.space.halo.spread(values), stage.indices)
    return float(np.maximum(work + (-left if is_lifted else left), 0.0))


def _guesses(stage: Stage) -> list[Floats]:
    system, owned = stage.system, stage.system.space.halo.owned
    fields = [np.zeros((len(stage.indices), owned)) for _ in system.loads]
    for values, guess in zip(fields, stage.guesses, strict=False):
        np.multiply(guess, system.free[:owned], out=values[: len(guess)])
    for values, load in zip(fields, system.loads, strict=True):
        for i, row in chaos_rows(load.boundary, stage.indices, system.model.law):
            values[i] += row[:owned]
    return fields

"""Solves one level: the primal problem B(u, v) = F(v), and B(v, z) = G(v) for each goal G.

A solution is an array of chaos coefficients, (indices, owned unknowns). All is collective.
"""

from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import SolverError
from ..linalg.krylov import BlockCG
from ..parallel import total
from ..stochastic.coupling import chaos_rows
from ..stochastic.expansion import Expansion
from ..system.load_expansion import LoadExpansion
from .level import ChaosLevel

_SMALL = 500  # unknowns for which saving iterations is not worth an inexact result
_ROUNDING = 1e-13  # of a solution's energy norm; CG need not go below it


class GalerkinSolution(NamedTuple):
    """The primal solution, or a dual one."""

    #: (indices, owned unknowns)
    values: Floats
    #: B(u, u).
    energy: float
    #: The energy error that CG left, and its iterations.
    algebraic_error: float
    iterations: int


class GoalValue(NamedTuple):
    """One goal Q, applied to the primal solution."""

    #: Q(u(y)), with the mean E[Q(u)] + F(z) - B(u, z), in which the two solves' errors multiply.
    quantity: Expansion
    #: (indices, indices): the terms r_nu(z_n) of CG's residual r, which `quantity` lacks.
    pairings: Floats


@dataclass(frozen=True, eq=False)
class Solved:
    """A level with its solutions."""

    level: ChaosLevel
    primal: GalerkinSolution
    #: One of each for each goal.
    duals: list[GalerkinSolution]
    goals: list[GoalValue]

    @property
    def solutions(self) -> list[GalerkinSolution]:
        """The primal solution, and then the dual ones."""
        return [self.primal, *self.duals]

    @cached_property
    def fields(self) -> list[Floats]:
        """The values of the `solutions`."""
        return [solution.values for solution in self.solutions]


class _Iterate(NamedTuple):
    """Where CG has stopped."""

    values: Floats
    algebraic_error: float
    iterations: int

    def times(self, factor: float) -> "_Iterate":
        """That for a multiple of its load."""
        return _Iterate(factor * self.values, abs(factor) * self.algebraic_error, self.iterations)


def solve_level(level: ChaosLevel, solver_tolerance: float) -> Solved:
    """CG starts from the level's guesses, and stops at this share of their expected errors."""
    loads = level.operator.loads
    share = solver_tolerance if level.dofs > _SMALL else 0.0
    expected_errors = level.expected_errors or [0.0] * len(loads)
    guesses = _guesses(level)
    multiples = level.system.source_multiples
    iterates: list[_Iterate] = []
    with closing(level.solver()) as cg:
        for position, load in enumerate(loads):
            if position in multiples:
                iterates.append(iterates[0].times(multiples[position]))
            else:
                tolerance = share * expected_errors[position]
                iterates.append(_iterate(level, cg, load, guesses[position], tolerance))
    primal, *duals = iterates
    source, goal_loads = level.operator.source, level.operator.goals
    residual = level.operator.residual(source, primal.values)
    solved = Solved(
        level,
        primal=_with_energy(level, source, primal, residual),
        duals=[_with_energy(level, *pair) for pair in zip(goal_loads, duals, strict=True)],
        goals=[
            _goal_value(level, goal, primal.values, dual.values, residual)
            for goal, dual in zip(goal_loads, duals, strict=True)
        ],
    )
    means = [goal.quantity.mean() for goal in solved.goals]
    if not np.isfinite([solved.primal.energy, *means]).all():
        raise SolverError("the solution is not finite; scale the data to sizes nearer 1")
    return solved


def _guesses(level: ChaosLevel) -> list[Floats]:
    """For each load, the last level's solution or else zero, with the right boundary values."""
    system, owned = level.system, level.system.space.halo.owned
    fields = [np.zeros((len(level.indices), owned)) for _ in system.loads]
    for values, guess in zip(fields, level.guesses, strict=False):
        np.multiply(guess, system.free[:owned], out=values[: len(guess)])
    for values, load in zip(fields, system.loads, strict=True):
        for row, boundary_values in chaos_rows(load.boundary, level.indices, system.model.law):
            values[row] += boundary_values[:owned]
    return fields


def _iterate(
    level: ChaosLevel, cg: BlockCG, load: LoadExpansion, values: Floats, tolerance: float
) -> _Iterate:
    """Improves the guess `values`, in place, until its energy error is within the tolerance."""
    system, operator, halo = level.system, level.operator, level.system.space.halo
    norm_of_guess = abs(load.mean_of(halo.spread(values), level.indices)) ** 0.5
    residual = operator.residual(load, values) * system.free[: halo.owned]
    try:
        values += cg.solve(residual, _ROUNDING * norm_of_guess + tolerance)
    except SolverError as failure:
        raise SolverError(f"{failure}{_advice(level)}") from None
    # With the user's own options, CG's norm need not be that of the energy.
    if cg.measures_energy and not system.options.values:
        error = cg.ksp.getResidualNorm()
    else:
        error = operator.measure(operator.residual(load, values))
    return _Iterate(values, error, cg.ksp.getIterationNumber())


def _advice(level: ChaosLevel) -> str:
    """What ends the message of a failed solve, if a parameter's law is the likely cause."""
    model = level.system.model
    if not model.wide_parameters:
        return ""
    return (
        f"; {model.parameters.name(model.wide_parameters[0])} may be too wide a log-normal law for "
        "the form. Truncate it or, if it multiplies terms over dx only, use fields.lognormal"
    )


def _with_energy(
    level: ChaosLevel, load: LoadExpansion, iterate: _Iterate, residual: Floats | None = None
) -> GalerkinSolution:
    """Adds the energy B(u, u) = F(u) - r(u), for the load F and the residual r.

    With zero boundary values, F(u) + r(u) is the exact solution's energy to second order, and F(u)
    alone serves if the residual is not at hand.
    """
    comm, values = level.system.comm, iterate.values
    has_boundary_values = comm.allreduce(sum(map(np.count_nonzero, load.boundary.values()))) > 0
    if residual is None and has_boundary_values:
        residual = level.operator.residual(load, values)
    of_residual = 0.0 if residual is None else comm.allreduce(np.vdot(residual, values))
    of_load = load.mean_of(level.system.space.halo.spread(values), level.indices)
    energy = of_load - of_residual if has_boundary_values else of_load + of_residual
    energy = float(np.maximum(energy, 0.0))  # unlike max, this keeps a NaN
    return GalerkinSolution(values, energy, iterate.algebraic_error, iterate.iterations)


def _goal_value(
    level: ChaosLevel, goal: LoadExpansion, u: Floats, z: Floats, residual: Floats
) -> GoalValue:
    """Q(u(y)) in the chaos basis, with r(z) added to its mean; r is u's `residual`."""
    system, model, indices = level.system, level.system.model, level.indices
    rows = goal.reach(indices)
    coefficients = goal.whole(system.space.halo.spread(u), indices, rows)
    coefficients[0] += system.comm.allreduce(np.vdot(residual, z))
    pairings = level.operator.pairings(residual, z)
    if goal.boundary:
        # An outflow is the residual, applied to any function with z's boundary values. We take
        # z's mean, and so have used its column of the pairings.
        coefficients[1 : len(indices)] += total(system.comm, residual[1:] @ z[0])
        pairings[:, 0] = 0
    laws, names = model.distributions(indices.num_parameters), model.names(indices.num_parameters)
    quantity = Expansion(rows, coefficients, laws, model.in_view(0), None, names)
    return GoalValue(quantity.without_rounding(), pairings)

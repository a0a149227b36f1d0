"""The primal and the dual Galerkin solution."""

from dataclasses import dataclass, field

import numpy as np

from ..arrays import Floats
from ..errors import SolverError, number
from ..parallel import one_thread_per_rank, total
from ..stochastic.expansion import Expansion
from .discretization import Discretization
from .solution_field import SolutionField
from .system import GalerkinSystem

SOLVER_TOLERANCE = 0.05
_SMALL = 500  # unknowns for which saving iterations is not worth an inexact result


@dataclass(frozen=True, eq=False)
class Solution:
    """What `solve` returns. The dual and the goal's entries are None without a goal."""

    discretization: Discretization
    #: u, with B(u, v) = F(v).
    primal: SolutionField
    #: z, with B(v, z) = E[Q(v)].
    dual: SolutionField | None
    #: Q(u) as a random variable.
    quantity: Expansion | None
    #: E[Q(u)] + F(z) - B(u, z), in which the errors of the two solves multiply.
    goal_value: float | None
    #: sqrt(B(u, u)).
    energy_norm: float
    #: CG iterations of the primal and the dual solve.
    iterations: tuple[int, ...]
    _algebraic_errors: tuple[float, ...] = field(repr=False)

    @property
    def _fields(self) -> list[Floats]:
        return [item._values for item in (self.primal, self.dual) if item is not None]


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
    blocks, indices = discretization._blocks, discretization.indices
    comm, free = blocks.grid.comm, blocks.free[: blocks.space.halo.owned]
    laws = discretization.problem._distributions(indices.num_parameters)
    fields, iterations, algebraic = [], [], []
    loads = blocks.loads
    with GalerkinSystem(discretization) as system:
        for which, load in enumerate(loads):
            values = _guess(discretization, which)
            fields.append(SolutionField(blocks.space, indices, laws, values))
            tolerance = 1e-13 * abs(fields[-1]._expansion(load.coarse).mean()) ** 0.5
            if discretization._expected_errors:
                tolerance += fraction * discretization._expected_errors[which]
            values += system._solve(discretization._residual(which, values) * free, tolerance)
            iterations.append(system.ksp.getIterationNumber())
            trusted = system._measures_energy and not blocks.options.values
            algebraic.append(
                system.ksp.getResidualNorm() if trusted else _error(discretization, which, values)
            )
    u, residual = fields[0]._values, discretization._residual(0, fields[0]._values)
    work = fields[0]._expansion(loads[0].coarse).mean()
    # B(u, u) = F(u) - r(u). With zero boundary data F(u) + r(u) is as good to second order.
    sign = -1 if comm.allreduce(np.count_nonzero(blocks.boundary_values)) else 1
    paired = total(comm, [np.vdot(residual, u), np.vdot(residual, fields[-1]._values)])
    energy = max(work + sign * paired[0], 0.0)
    if not np.isfinite([energy, *paired]).all():
        raise SolverError("the solution is not finite; scale the data to sizes nearer 1")
    dual = quantity = goal_value = None
    if len(loads) == 2:
        dual, quantity = fields[1], fields[0]._expansion(loads[1].coarse)
        quantity.coefficients[0] += paired[1]
        goal_value = quantity.mean()
    return Solution(
        discretization,
        fields[0],
        dual,
        quantity,
        goal_value,
        float(energy**0.5),
        tuple(iterations),
        tuple(algebraic),
    )


def _guess(discretization: Discretization, which: int) -> Floats:
    blocks, owned = discretization._blocks, discretization._blocks.space.halo.owned
    values = np.zeros((len(discretization.indices), owned))
    if discretization._guesses:
        guess = discretization._guesses[which]
        np.multiply(guess, blocks.free[:owned], out=values[: len(guess)])
    if which == 0:
        values[0] += blocks.boundary_values[:owned]
    return values


def _error(discretization: Discretization, which: int, values: Floats) -> float:
    """The mean-energy norm of the residual, measured afresh."""
    blocks, halo = discretization._blocks, discretization._blocks.space.halo
    shares = np.zeros((1, len(values), halo.size))
    shares[0, :, : halo.owned] = discretization._residual(which, values)
    return float(blocks.mean_solver.products(shares).sum() ** 0.5)

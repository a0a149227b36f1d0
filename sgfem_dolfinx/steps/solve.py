"""`solve`: the primal and the dual Galerkin solutions of a discretization."""

from dataclasses import dataclass

from .. import fitted
from ..adaptivity.settings import checked_solver_tolerance
from ..arrays import Floats
from ..chaos.solver import Solved, solve_level
from ..parallel import one_thread_per_rank
from ..results.solution_field import SolutionField
from ..stochastic.expansion import Expansion
from .discretization import Discretization, level_of


@dataclass(frozen=True, eq=False, repr=False)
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
    _solved: Solved

    def __repr__(self) -> str:
        goal = "" if self.goal_value is None else f"goal {self.goal_value:.9g}, "
        unknowns = self.discretization.dofs
        return f"Solution({goal}energy norm {self.energy_norm:.7g}, {unknowns} unknowns)"


def solved_of(solution: Solution) -> Solved:
    """The solved level that stands behind a solution."""
    return solution._solved  # noqa: SLF001


@one_thread_per_rank()
def solve(
    discretization: Discretization, *, solver_tolerance: float = fitted.SOLVER_TOLERANCE
) -> Solution:
    """Solve the primal problem and the dual one of each goal. Collective.

    Args:
        discretization: The mesh and the indices.
        solver_tolerance: After `refine`, CG starts from the last solutions and stops at this share
            of their estimated energy errors. On a first level, or with 0, it goes on to rounding.

    Raises:
        SolverError: If CG fails.
    """
    level = level_of(discretization)
    solved = solve_level(level, checked_solver_tolerance(solver_tolerance))
    model, parameters = level.system.model, level.indices.num_parameters

    def field_of(values: Floats) -> SolutionField:
        laws, names = model.distributions(parameters), model.names(parameters)
        space, required = level.system.space, model.in_view(0)
        return SolutionField(space, level.indices, laws, values, required, names)

    quantities = [goal.quantity for goal in solved.goals]
    return Solution(
        discretization=discretization,
        primal=field_of(solved.primal.values),
        dual=field_of(solved.duals[0].values) if solved.duals else None,
        quantity=quantities[0] if quantities else None,
        goal_value=quantities[0].mean() if quantities else None,
        energy_norm=solved.primal.energy**0.5,
        iterations=tuple(solution.iterations for solution in solved.solutions),
        quantities=dict(zip(model.goals, quantities, strict=True)),
        _solved=solved,
    )

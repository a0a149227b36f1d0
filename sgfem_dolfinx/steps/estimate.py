"""`estimate`: the errors of a solution."""

from collections.abc import Sequence
from functools import cached_property

from ..adaptivity.settings import checked_look_ahead
from ..arrays import Floats
from ..chaos.estimator import estimate_level
from ..chaos.goal_estimate import ChaosEstimate
from ..errors import choice
from ..estimation.energy_estimate import EnergyEstimate
from ..estimation.estimators import ESTIMATORS
from ..parallel import one_thread_per_rank
from ..stochastic.expansion import Expansion
from ..stochastic.indices import Index
from .solve import Solution, solved_of


class Estimate:
    """What `estimate` returns. The dual and the goal's entries are the first goal's, or None."""

    def __init__(self, solution: Solution, goals: Sequence[ChaosEstimate]) -> None:
        self._goals = goals
        first = goals[0]
        self.solution = solution
        #: mu, the energy error of u.
        self.primal: EnergyEstimate = first.primal
        #: zeta, that of z.
        self.dual: EnergyEstimate | None = first.dual
        #: mu zeta + `data_error` + rounding, an estimate of E|Q - Q~|; without a goal, mu.
        self.error_estimate: float = first.error
        #: The candidates for the index set.
        self.detail_indices: list[Index] = list(first.detail_indices.candidates)
        #: The part of the goal's error that comes from Dirichlet data and quadrature.
        self.data_error: float = first.data_error
        #: The shares of this rank's owned edges in `data_error`.
        self.data_indicators: Floats = first.data_indicators
        #: The mean of the quantity.
        self.goal_value: float | None = first.value
        #: The goal value plus the signed estimate of its error.
        self.corrected_goal_value: float | None = first.corrected_value
        #: The safeguards that acted, each with its share of `error_estimate`.
        self.safeguards: dict[str, float] = first.safeguards

    @property
    def goals(self) -> dict[str, "Estimate"]:
        """The same for each goal, by name."""
        if self.dual is None:
            return {}
        names = list(self.solution.quantities)
        estimates = [self] if len(self._goals) == 1 else self._single_estimates
        return {names[goal.number]: e for goal, e in zip(self._goals, estimates, strict=True)}

    @cached_property
    def _single_estimates(self) -> list["Estimate"]:
        return [Estimate(self.solution, [goal]) for goal in self._goals]

    @property
    def quantity(self) -> Expansion | None:
        """Q~(y) = Q(u(y)) + F_y(z(y)) - B_y(u(y), z(y)), in the parameters that are in view."""
        corrected = self._goals[0].quantity
        return None if corrected is None else corrected.expansion

    def __repr__(self) -> str:
        if self.dual is None:
            return f"Estimate(energy error {self.error_estimate:.3g})"
        parts = f"mu {self.primal.total:.3g}, zeta {self.dual.total:.3g}"
        return f"Estimate(goal {self.goal_value:.9g} +- {self.error_estimate:.3g}, {parts})"


def goal_estimates_of(estimate: Estimate) -> Sequence[ChaosEstimate]:
    """What stands behind an estimate: one entry for each of its goals, or one without a goal."""
    return estimate._goals  # noqa: SLF001


@one_thread_per_rank()
def estimate(
    solution: Solution, *, extra_parameters: int | None = None, estimator: str = "two-level"
) -> Estimate:
    """Estimate the errors of a solution from its residuals r. Collective.

    mu^2 is the sum of r(phi_j P_nu)^2 / B_0(phi_j, phi_j) over detail functions and indices,
    plus the sum of r_nu^T A_0^-1 r_nu over the detail indices. The manual's page on the method
    lists the safeguards that add to it.

    Args:
        solution: What `solve` returned.
        extra_parameters: How many parameters past the last active one the detail indices use, as
            in the paper; further modes are then ignored. The default chooses how far to look, and
            counts the rest. Modes that come as a list are all looked at in any case.
        estimator: `"hierarchical"` solves with B_0 on the detail space instead of its diagonal.
    """
    estimator = choice("estimator", estimator, ESTIMATORS)
    look_ahead = checked_look_ahead(extra_parameters)
    return Estimate(solution, estimate_level(solved_of(solution), look_ahead, estimator))

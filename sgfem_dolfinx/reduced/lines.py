"""The small system along one parameter, while the others stay put. Nothing here is collective."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Mask
from ..stochastic.distributions import Distribution
from .pool import Pool

#: The other parameters are so far off their medians, at which an output may vanish or blow up.
OFF_MEDIAN = 0.3


@dataclass(frozen=True, eq=False)
class Line:
    """A place on it is a normal score of its parameter. Those correlated with that one move too."""

    pool: Pool
    #: That of the parameter, among the own ones.
    position: int

    @property
    def law(self) -> Distribution:
        """That of the parameter."""
        return self.pool.basis.small_system.factors.laws.marginals[self.position]

    @property
    def is_exact(self) -> bool:
        """Normal and log-normal values are exact at any score. Those of other laws end at a chance
        of 1e-15, by rounding or by a cut."""
        return self.law.spec["name"] in ("normal", "lognormal")

    def points(self, scores: Floats) -> Floats:
        """y at each score: (scores, parameters)."""
        laws = self.pool.basis.small_system.factors.laws
        direction = laws.copula.direction(self.position, len(laws))
        others = OFF_MEDIAN * (1 - direction.sum() * direction)
        return laws.at_scores(others + np.outer(scores, direction))

    def outputs(self, scores: Floats) -> Floats:
        """The goals, or else u's energy norm: (outputs, scores)."""
        solutions = self.pool.basis.small_system.solve(self.points(scores))
        return solutions.goals if self.pool.has_goals else np.sqrt(solutions.energies[:1])

    def is_nearly_singular(self, scores: Floats) -> Mask:
        """For each score, whether rounding takes nearly all digits of the solutions."""
        return self.pool.basis.small_system.is_nearly_singular(self.points(scores))

"""The statistics of a solution W c(y), from those of its coordinates c in the basis W."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import fitted
from ..arrays import Floats
from ..stochastic.chaos_fit import ChaosFit, chaos_fit
from ..stochastic.evaluation import basis_values
from ..stochastic.moments import affordable_points
from ..stochastic.points import Directions, Points, draw
from .small_system import SmallSystem

# No stage of a run's sampling has these seeds.
_SEED_OF_FIT = 101
_SEED_OF_MOMENTS = 102


@dataclass(frozen=True, eq=False)
class Coordinates:
    """c(y) for one of the small system's solutions. All is computed when it is first asked for."""

    system: SmallSystem
    #: The solution's position: 0 for u.
    solution: int
    directions: Directions
    #: The share of c's deviation that a chaos expansion may miss.
    accuracy: float

    def __call__(self, y: Floats) -> Floats:
        """c at each row of y: (size of the basis, points)."""
        return self.system.solve(y).coordinates[self.solution].T

    def points(self, seed: int) -> Points:
        """As many as a fit can afford."""
        count = affordable_points(self.system.cost, fitted.WORK_FOR_FITS)
        laws = self.system.factors.laws
        return draw(laws, self.directions, min(count, fitted.POINTS_FOR_FITS), seed)

    @cached_property
    def fit(self) -> ChaosFit:
        """A chaos expansion of c. The basis is orthonormal in the energy, so that is its norm."""
        points = self.points(_SEED_OF_FIT)
        return chaos_fit(self.system.factors.laws.base, points, self(points.y), self.accuracy)

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        """E c and its covariance matrix. The fit is their control variate, unless it is poor."""
        points = self.points(_SEED_OF_MOMENTS)
        mean, covariance = _sampled_moments(self(points.y), points.weights)
        fit = self.fit
        if fit.misfit**2 > fitted.VARIANCE_MISSED_BY_SOBOL:
            return mean, covariance
        polynomials = np.array(list(basis_values(fit.indices, fit.laws, points.base)))
        of_control = _sampled_moments(fit.coefficients @ polynomials, points.weights)
        exact_mean, varying = fit.coefficients[:, 0], fit.coefficients[:, 1:]
        return mean + exact_mean - of_control[0], covariance + varying @ varying.T - of_control[1]

    @property
    def mean(self) -> Floats:
        """E c, (size of the basis,)."""
        return self._moments[0]

    @property
    def covariance(self) -> Floats:
        """(size of the basis, size of the basis)"""
        return self._moments[1]


def _sampled_moments(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The weighted mean and covariance of values (entries, points)."""
    mean = values @ weights
    centred = values - mean[:, None]
    return mean, (centred * weights) @ centred.T

"""The chance that an energy which must stay positive does not, and what to tell the user."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .. import fitted
from ..arrays import Floats
from ..errors import InputError, LimitError
from ..stochastic.coupling import Coupling
from ..stochastic.distributions import Distribution
from ..stochastic.tails import chance_below_zero, sub_gaussian_variance

#: The largest chance that is let pass, at any point.
NEGLIGIBLE_CHANCE = 1e-6
#: The deviations at which a normal law has that chance left.
RARE = 4.75
#: The deviations between the mean and zero past which the chance is negligible for any law.
SAFE_DISTANCE = 5.3
#: An energy below this share of its mean counts as zero.
ROUNDING = 1e-10
#: It stands for an infinite end of a law, and anything past its root for a multiple of that.
HUGE = 1e150


def deviation_range(law: Distribution) -> Floats:
    """The least and the greatest y - E y. A log-normal law never comes near its lower end."""
    low, high = np.clip(np.subtract(law.support, law.mean()), -HUGE, HUGE)
    return np.array([low if low == -HUGE else law.reach()[0], high])


@dataclass(frozen=True, eq=False, kw_only=True)
class Risk:
    """An energy a = a_0 + the sum of (y_m - E y_m) a_m, at the few points where it is likeliest to
    reach zero. It is the same on all ranks."""

    #: What messages call the energy, and the words that say which parameters vary.
    name: str
    cause: str
    #: Whether it is in the user's own units; if not, it is a share of its mean.
    has_units: bool
    #: Its least value at any point, and where that is.
    least: float
    where: str
    #: a_0 at the points, (points,); and the a_m there, (modes, points).
    centre: Floats
    modes: Floats
    #: The m of each mode, and the distribution of its y_m.
    parameters: list[int]
    laws: list[Distribution]
    #: The variance of the further modes of a series.
    rest: float
    #: The factor on the modes at which their worst case is just zero.
    tolerable: float

    @cached_property
    def chance(self) -> float:
        """The probability of a <= 0 at the worst point, with the further modes."""
        return self._chance(scale=1, rest=self.rest)

    def _chance(self, scale: float, rest: float) -> float:
        """The probability of a <= 0 at the worst point, if all modes are `scale` times as large and
        further ones have the variance `rest`."""
        if self.centre.min() <= 0:
            return 1.0
        return float(chance_below_zero(self.centre / scale, self.modes, self.laws, rest).max())

    def _passes(self, scale: float, rest: float) -> bool:
        """Whether that chance is negligible, and zero is some deviations away: of all modes, or of
        the unbounded ones alone while the others are at their worst."""
        variances = np.array([[sub_gaussian_variance(law)] for law in self.laws]) * self.modes**2
        lows, highs = np.array([deviation_range(law) for law in self.laws]).T[..., None]
        drops = -np.minimum(lows * self.modes, highs * self.modes)
        is_bounded = drops < HUGE**0.5
        of_all = np.sqrt(variances.sum(axis=0) + rest)
        of_unbounded = np.sqrt(variances.sum(axis=0, where=~is_bounded) + rest)
        needed = np.minimum(
            fitted.LEAST_DISTANCE * of_all,
            fitted.LEAST_DISTANCE * of_unbounded + drops.sum(axis=0, where=is_bounded),
        )
        is_far = np.all(self.centre * (1 - 2 * ROUNDING) > scale * needed)
        return bool(is_far) and self._chance(scale, rest) < NEGLIGIBLE_CHANCE

    def advice(self) -> str:
        """A sentence on the largest deviation that would pass, which bisection finds."""
        low, high = 0.0, 1.0
        for _ in range(10):
            middle = (low + high) / 2
            if self._passes(middle, self.rest):
                low = middle
            else:
                high = middle
        passing = low if self.rest else max(low, self.tolerable)
        scale = 0.97 * passing  # so that it still passes when it is rounded for print
        if not self.has_units:
            return f"Deviations of at most {scale:.0%} of the present ones would do on this mesh"
        variance = [law.std() ** 2 for law in self.laws] @ self.modes[:, 0] ** 2 + self.rest
        return (
            f"A deviation of at most {scale * math.sqrt(variance):.2g} there would do, "
            f"{scale:.0%} of the present one; for a larger one use fields.lognormal or a "
            "log-normal law"
        )

    def check(self) -> None:
        """Raise `InputError` unless the chance is negligible for the modes at hand."""
        if self.laws and self._passes(scale=1, rest=0.0):
            return
        reaches = f"reaches {self.least:.6g}" if self.least > -math.inf else "can take any value"
        advice = f". {self.advice()}" if self.laws and self.centre.min() > 0 else ""
        raise InputError(
            f"{self.name} must stay positive, but {reaches} at {self.where}{self.cause}{advice}"
        )

    def bounds(self, parameters: int) -> Floats:
        """Rows b, (points, parameters), such that a is nearly used up where b . (y - E y) passes 1.

        A tenth of a_0 is left there; or less, if so little has a chance that is not negligible.
        """
        for left in (0.1, 0.01, 0.001):
            if self._chance(scale=1 / (1 - left), rest=0.0) < NEGLIGIBLE_CHANCE:
                break
        rows = np.zeros((len(self.centre), max(parameters, *self.parameters)))
        rows[:, np.subtract(self.parameters, 1)] = (self.modes / ((left - 1) * self.centre)).T
        return rows[:, :parameters]

    def check_operator(self, coupling: Coupling) -> None:
        """Raise `LimitError` if a_0 I + the sum of a_m G_m is not positive at one of the points.

        The `coupling` has the matrices G_m of some polynomials.
        """
        from scipy.sparse.linalg import eigsh

        rows, term_numbers, columns, values = coupling.entries
        terms = [(), *((m,) for m in self.parameters)]
        start = np.ones(coupling.shape[0])
        for at_point in np.unique(np.vstack([self.centre, self.modes]).T, axis=0):
            relative = dict(zip(terms, at_point / at_point[0], strict=True))
            factors = np.array([relative.get(term, 0.0) for term in coupling.terms])
            entries = values * factors[term_numbers]
            matrix = sparse.csr_array((entries, (rows, columns)), coupling.shape)
            eigenvalues, _ = eigsh(matrix, 1, which="SA", v0=start, tol=1e-3)
            if eigenvalues[0] <= 0:
                raise LimitError(
                    "polynomials of so high a degree reach the rare parameters at which "
                    f"{self.name} is not positive, near {self.where}; loosen the tolerance, or use "
                    "fields.lognormal"
                )

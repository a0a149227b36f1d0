"""The mean and the deviation of functions Q(y), by sampling, with their errors.

A *control variate* C is a function near Q whose mean c and variance are known. Then only small
differences are averaged:

    E Q = c + E[Q - C],    Var Q = Var C + E[(Q - C) (Q + C - 2 c)] - E[Q - C]^2.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .. import fitted
from ..arrays import Floats
from .chaos_fit import chaos_fit
from .laws import Laws
from .points import SCRAMBLES, Directions, Points, draw

_MOST_POINTS_TO_FIT = 8192


class Moments(NamedTuple):
    """Those of one function, with their standard errors."""

    mean: float
    std: float
    mean_standard_error: float
    std_standard_error: float
    #: The number of independent groups of points, whose scatter has given those.
    groups: int

    @property
    def standard_error(self) -> float:
        """That of both together."""
        return math.hypot(self.mean_standard_error, self.std_standard_error)

    @property
    def error(self) -> float:
        """What counts in an error estimate: half of Student's confidence interval."""
        from scipy import special

        factor = special.stdtrit(self.groups - 1, (1 + fitted.SAMPLING_CONFIDENCE) / 2)
        return float(factor) * self.standard_error


class Control(NamedTuple):
    """A control variate."""

    #: At the same points as Q.
    values: Floats
    mean: float
    variance: float

    @staticmethod
    def constant(values: Floats, weights: Floats) -> "Control":
        """The one that changes nothing, for a function with these values."""
        mean = float(np.average(values, weights=weights))
        return Control(np.full(len(values), mean), mean, 0.0)


def moments(values: Floats, weights: Floats, groups: int, control: Control) -> Moments:
    """Those of Q, from its values at points that come in so many independent groups."""
    differences = values - control.values
    shift, mean_error = _average(differences, weights, groups)
    # The last term takes out what the error of the shift would add to that of the variance.
    squares = differences * (values + control.values - 2 * control.mean - 2 * shift)
    rise, variance_error = _average(squares, weights, groups)
    std = math.sqrt(max(control.variance + rise + shift**2, 0))
    std_error = math.sqrt(std**2 + variance_error) - std
    return Moments(control.mean + shift, std, mean_error, std_error, groups)


def _average(values: Floats, weights: Floats, groups: int) -> tuple[float, float]:
    """The weighted mean, and its standard error from the scatter of the groups."""
    shares = weights / weights.sum()
    mean = float(shares @ values)
    by_group = [part.sum() for part in np.array_split(shares * (values - mean), groups)]
    return mean, float(np.std(by_group, ddof=1)) * groups**0.5


class Sampling:
    """The moments of some functions, from ever more points.

    Each stage draws new points. Its control variates are chaos expansions that were fitted to the
    stage before, so the scatter of its scrambles is an honest error.

    Args:
        evaluate: y, (points, parameters) -> the functions, (functions, points).
        laws: Those of the parameters.
        directions: Where to stretch the points.
        points: Those of the first stage.
        values: The functions there.
    """

    def __init__(
        self,
        evaluate: Callable[[Floats], Floats],
        laws: Laws,
        directions: Directions,
        points: Points,
        values: Floats,
    ) -> None:
        self._evaluate = evaluate
        self._laws = laws
        self._directions = directions
        self._points = points
        self._values = values
        self._stage = 0
        #: Those of each function.
        self.moments = [self._plain(row) for row in values]

    @property
    def count(self) -> int:
        """The number of points in the latest stage."""
        return len(self._points.weights)

    def reach(self, allowed_errors: Floats, most_points: int) -> None:
        """Go on until each function's error is allowed, or a stage has the most points."""
        while self.count < most_points:
            errors = [of_function.error for of_function in self.moments]
            unmet = [i for i, error in enumerate(errors) if error > allowed_errors[i]]
            if not unmet:
                return
            is_near = all(errors[i] < 2 * allowed_errors[i] for i in unmet)
            self._next_stage(min((2 if is_near else 4) * self.count, most_points), allowed_errors)

    def _next_stage(self, count: int, allowed_errors: Floats) -> None:
        old_points, old_values = _thinned(self._points, self._values)
        self._stage += 1
        self._points = draw(self._laws, self._directions, count, seed=self._stage)
        self._values = self._evaluate(self._points.y)
        for i, (old, values) in enumerate(zip(old_values, self._values, strict=True)):
            # The sampling divides what the fit misses by about the root of the count.
            enough = allowed_errors[i] * count**0.5 / fitted.FIT_MARGIN
            deviation = self.moments[i].std
            accuracy = enough / deviation if enough < deviation else 1.0
            fit = chaos_fit(self._laws.base, old_points, old[None], accuracy)
            (coefficients,) = fit.coefficients
            variance = float(coefficients[1:] @ coefficients[1:])
            control = Control(fit(self._points.base)[0], float(coefficients[0]), variance)
            controlled = moments(values, self._points.weights, SCRAMBLES, control)
            self.moments[i] = min(controlled, self._plain(values), key=lambda each: each.error)

    def _plain(self, values: Floats) -> Moments:
        weights = self._points.weights
        return moments(values, weights, SCRAMBLES, Control.constant(values, weights))


def _thinned(points: Points, values: Floats) -> tuple[Points, Floats]:
    """The first points of each scramble, so few that a fit is quick; and the values there."""
    by_scramble = np.arange(len(points.weights)).reshape(SCRAMBLES, -1)
    rows = by_scramble[:, : _MOST_POINTS_TO_FIT // SCRAMBLES].ravel()
    weights = points.weights[rows] / points.weights[rows].sum()
    return Points(points.scores[rows], points.y[rows], points.base[rows], weights), values[:, rows]


def affordable_points(cost_of_point: int, work: float) -> int:
    """The power of two, from 2^11 to 2^20, for which the points take about so much `work`."""
    exponent = round(math.log2(work / cost_of_point))
    return 2 ** min(max(exponent, 11), 20)

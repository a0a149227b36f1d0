"""Weighted Sobol points that reach into the tails of the parameters.

`Laws` makes y of independent standard normal *scores* z. Plain points miss the rare values
that may hold most of a variance, and their scatter does not show it. So only a quarter of the
points is plain. Another quarter is widened in all directions, and each of the others is stretched
along one. All are weighted by

    (the density of z) / (the density of that mixture).
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .. import fitted
from ..arrays import Floats, Ints
from .laws import Laws

#: The number of independent Sobol sequences, whose scatter gives the standard errors.
SCRAMBLES = 8
#: No score is stretched past this. The weight there is below 1e-19.
_FARTHEST_SCORE = 10.0
_MOST_CACHED_SCORES = 2**20
#: The most scores that one call of `draw` should be asked for; it holds several arrays of them.
MOST_SCORES = 2**25
_TINY = 1e-300


class Directions(NamedTuple):
    """Where to stretch: along the axes of z, and along some trends."""

    #: Unit vectors, (trends, parameters).
    trends: Floats
    #: The share of the stretched points that each axis gets, and then each trend.
    shares: Floats

    @staticmethod
    def even(parameters: int) -> "Directions":
        """All axes alike, for when nothing is known yet."""
        return Directions(np.zeros((0, parameters)), np.ones(parameters) / max(parameters, 1))

    def extended(self, parameters: int) -> "Directions":
        """The same among more parameters. The new axes are not stretched."""
        known = self.trends.shape[1]
        if known == 0:
            return Directions.even(parameters)
        trends = np.pad(self.trends, [(0, 0), (0, parameters - known)])
        return Directions(trends, np.insert(self.shares, known, np.zeros(parameters - known)))


class Points(NamedTuple):
    """Values of the parameters, scramble after scramble. Each scramble has as many."""

    #: z, y and the base variables of `Laws`, each (points, parameters).
    scores: Floats
    y: Floats
    base: Floats
    #: (points,); they add up to 1.
    weights: Floats


def draw(laws: Laws, directions: Directions, count: int, seed: int) -> Points:
    """At least `count` points: a power of two in each scramble."""
    exponent = max(math.ceil(math.log2(count / SCRAMBLES)), 1)
    is_small = count * len(laws) <= _MOST_CACHED_SCORES
    make = _cached_plain_points if is_small else _plain_points
    choosers, scores = make(len(laws), exponent, seed)
    weights = np.ones(len(scores))
    if laws:
        scores = _stretched(scores, choosers, directions)
        weights = 1 / _mixture_over_normal(scores, directions)
    y = laws.at_scores(scores)
    return Points(scores, y, laws.base_values(scores, y), weights / weights.sum())


def draw_in_parts(laws: Laws, directions: Directions, count: int, seed: int) -> Iterator[Points]:
    """The same in independent parts of equal size, in little memory however many there are."""
    num_parts = 1
    while count * len(laws) > num_parts * MOST_SCORES:
        num_parts *= 2
    for part in range(num_parts):
        yield draw(laws, directions, math.ceil(count / num_parts), seed + (part << 32))


def _plain_points(parameters: int, exponent: int, seed: int) -> tuple[Floats, Floats]:
    """For 2^`exponent` points of each scramble: a uniform number that chooses the point's
    direction, and its scores."""
    from scipy import special
    from scipy.stats import qmc

    generator = np.random.default_rng(seed)
    sequences = [qmc.Sobol(1 + parameters, seed=generator) for _ in range(SCRAMBLES)]
    uniform = np.vstack([sequence.random_base2(exponent) for sequence in sequences])
    uniform += 2.0**-31  # they have 30 bits, and may be 0
    return uniform[:, 0], special.ndtri(uniform[:, 1:])


_cached_plain_points = functools.lru_cache(maxsize=16)(_plain_points)


def _stretched(scores: Floats, choosers: Floats, directions: Directions) -> Floats:
    """A copy of the scores. Those with the second quarter of `choosers` are widened, and those with
    the upper half are stretched."""
    _, parameters = scores.shape
    rows = np.flatnonzero(choosers >= 0.5)
    ends = np.cumsum(directions.shares)[:-1]
    chosen = np.searchsorted(ends, 2 * choosers[rows] - 1, side="right")
    vectors = np.vstack([np.eye(parameters), directions.trends])[chosen]
    along = np.sum(scores[rows] * vectors, axis=1)
    further = np.clip(fitted.STRETCH * along, -_FARTHEST_SCORE, _FARTHEST_SCORE)
    result = scores.copy()
    result[rows] += (further - along)[:, None] * vectors
    is_widened = (choosers >= 0.25) & (choosers < 0.5)
    widened = _widening(parameters) * scores[is_widened]
    result[is_widened] = np.clip(widened, -_FARTHEST_SCORE, _FARTHEST_SCORE)
    return result


def _widening(parameters: int) -> float:
    """The stretch, shared among all axes. It finds tails that lie along no known direction."""
    return 1 + (fitted.STRETCH - 1) / parameters


def _along(scores: Floats, trends: Floats) -> Floats:
    """The points' coordinates along each axis, and then each trend: (points, directions)."""
    return np.hstack([scores, scores @ trends.T])


def _mixture_over_normal(scores: Floats, directions: Directions) -> Floats:
    """A stretch by s along e multiplies the density by exp((e . z)^2 (1 - 1 / s^2) / 2) / s."""
    _, parameters = scores.shape
    exponents = _along(scores, directions.trends) ** 2 * (1 - fitted.STRETCH**-2) / 2
    of_stretched = np.exp(exponents) @ directions.shares / fitted.STRETCH
    widening = _widening(parameters)
    of_widened = np.exp(np.sum(scores**2, axis=1) * (1 - widening**-2) / 2) / widening**parameters
    return 1 / 4 + of_widened / 4 + of_stretched / 2


def directions_for(points: Points, functions: Floats) -> Directions:
    """The directions that suit the variances of these functions, (functions, points).

    With v the weights in proportion to (f - E f)^2, a direction e gets a share in proportion to
    sum_i v_i (e . z_i)^2 - 1: how far out along it the variance sits. Every axis also gets a
    little, as a pilot can miss a tail.
    """
    _, parameters = points.scores.shape
    squares = points.weights * (functions - (functions @ points.weights)[:, None]) ** 2
    varies = np.ptp(functions, axis=1) > 1e-9 * np.abs(functions).max(axis=1)
    if parameters == 0 or not varies.any():
        return Directions.even(parameters)
    trends = _trends(points, functions[varies])
    variance_shares = squares[varies] / (squares[varies].sum(axis=1, keepdims=True) + _TINY)
    excess = variance_shares @ _along(points.scores, trends) ** 2 - 1
    # Along a direction that does not matter, the excess is noise of this deviation.
    noise = np.sqrt(2 * np.sum(variance_shares**2, axis=1, keepdims=True))
    excess = np.maximum(excess - noise, 0)
    excess[:, parameters:] += np.eye(len(trends))  # quantiles need the trend in any case
    shares = np.mean(excess / excess.sum(axis=1, keepdims=True), axis=0)
    shares *= 1 - fitted.EVEN_STRETCH_SHARE
    shares[:parameters] += fitted.EVEN_STRETCH_SHARE / parameters
    return Directions(trends, shares)


def _trends(points: Points, functions: Floats) -> Floats:
    """For each function, the unit vector along which it grows most: (functions, parameters).

    It is fitted to the normal scores of the function's values, which have no heavy tail.
    """
    from scipy import special

    weights, scores = points.weights, points.scores
    normal_values = np.empty_like(functions)
    for row, values in zip(normal_values, functions, strict=True):
        # Equal values must get equal scores, whatever their rounding.
        _, groups = np.unique((values / np.abs(values).max()).astype("f4"), return_inverse=True)
        masses = np.bincount(groups, weights)
        probabilities = np.cumsum(masses) - masses / 2
        row[:] = special.ndtri(np.clip(probabilities, 1e-6, 1 - 1e-6))[groups]
    gram = scores.T @ (weights[:, None] * scores)
    ridge = scores.shape[1] / len(scores) * np.eye(len(gram))  # there may be few points
    slopes = np.linalg.solve(gram + ridge, scores.T @ (weights * normal_values).T).T
    slopes[~slopes.any(axis=1), 0] = 1
    return slopes / np.linalg.norm(slopes, axis=1, keepdims=True)


class Choice(NamedTuple):
    """A few points that stand for many."""

    rows: Ints
    #: Each one's weight among the many, over the chance with which it was chosen.
    weights: Floats


def choose(weights: Floats, importance: Floats, order: Ints, count: int, offset: float) -> Choice:
    """Choose `count` different points, with chances in proportion to their `importance`.

    A sum over the chosen points is then unbiased. They lie at equal steps of the summed chances, so
    they are spread along the `order`. The `offset`, from 0 to 1, places the first of them.
    """
    chances = np.zeros(len(weights))
    is_certain = np.zeros(len(weights), dtype=bool)
    count = min(count, int(np.count_nonzero(importance)))
    while np.count_nonzero(is_certain) < count:
        places_left = count - np.count_nonzero(is_certain)
        others = np.where(is_certain, 0.0, importance)
        chances = np.where(is_certain, 1.0, places_left * others / others.sum())
        if chances.max() <= 1:
            break
        is_certain = chances >= 1
    chances[is_certain] = 1
    steps = np.searchsorted(np.cumsum(chances[order]), offset + np.arange(count))
    rows = order[np.minimum(steps, len(order) - 1)]
    return Choice(rows, weights[rows] / chances[rows])

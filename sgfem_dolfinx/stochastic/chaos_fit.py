"""Fits a sparse chaos expansion to values at weighted points, by least squares.

The index set grows in rounds. Each takes in the candidates that the residual holds most of: the
products of a present P_nu with a polynomial of one further parameter. A quarter of the points is
held back, and ends the growth when more indices no longer help.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .. import fitted
from ..arrays import Floats
from .distributions import Distribution
from .evaluation import HornerTree
from .indices import Index, shifted
from .points import Points
from .recurrences import MAX_DEGREE

_LEAST_NEWCOMERS = 8
_DEGREES_AHEAD = 3  # so that a function that is even or odd can grow too
_LEADING_RESIDUALS = 3  # of many functions' residuals, so many principal components choose
_RIDGE = 1e-13
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class ChaosFit:
    """Some functions, each as the sum of c_nu P_nu(y)."""

    laws: Sequence[Distribution]
    #: The zero index is first.
    indices: Sequence[Index]
    #: (functions, indices)
    coefficients: Floats
    #: The root mean square of what it misses at the points that were held back, as a share of the
    #: functions' deviation.
    misfit: float

    def __call__(self, y: Floats) -> Floats:
        """The functions at each row y of the base variables: (functions, points)."""
        tree = HornerTree(self.indices, self.laws)
        return np.array([tree(coefficients, y.T) for coefficients in self.coefficients])


@functools.lru_cache(maxsize=1024)
def _highest_sampled_degree(law: Distribution) -> int:
    """The highest degree whose polynomial has next to none of its mean square past the points.

    Later ones could cancel at all points, and claim a variance that no scatter would show.
    """
    step = 1 / 16
    scores = np.arange(fitted.SAMPLED_SCORE, 38, step)  # up to where the density underflows
    scores = np.append(-scores, scores)
    weights = step * np.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi)
    y = np.where(scores < 0, *law.support) if law.is_bounded() else law.at_normal(scores)
    with np.errstate(all="ignore"):
        unsampled = law.polynomials(y, MAX_DEGREE) ** 2 @ weights
    is_sampled = np.append(unsampled < fitted.UNSAMPLED_MEAN_SQUARE, False)
    return max(int(is_sampled.argmin()) - 1, 1)


class _Design:
    """The P_nu of a growing index set at the points, times the roots of their weights."""

    def __init__(self, laws: Sequence[Distribution], points: Points) -> None:
        self._laws = laws
        self._y = points.base
        self.indices: list[Index] = [()]
        #: (indices, points)
        self.rows = np.sqrt(points.weights)[None]
        self._highest_degrees = np.zeros(len(laws), dtype=int)

    def _single_polynomials(self) -> tuple[list[tuple[int, int]], Floats]:
        """The pairs (m, degree) that may extend an index, and their values, (pairs, points)."""
        pairs = []
        values = []
        for m, (law, highest) in enumerate(zip(self._laws, self._highest_degrees, strict=True), 1):
            degree = highest + _DEGREES_AHEAD + highest // 2 if highest else 2
            degree = min(degree, _highest_sampled_degree(law))
            pairs += [(m, n) for n in range(1, degree + 1)]
            values.append(law.polynomials(self._y[:, m - 1], degree)[1:])
        return pairs, np.vstack(values)

    def grow(self, residuals: Floats, count: int) -> bool:
        """Take in up to `count` candidates, for residuals (a few, the first points). False if none
        is left.

        The points do not resolve a polynomial whose mean square over them is far from 1. That is
        no candidate, as its coefficient would claim a variance that nothing has seen.
        """
        pairs, singles = self._single_polynomials()
        num_points = residuals.shape[1]
        rows, values = self.rows[:, :num_points], singles[:, :num_points]
        with np.errstate(over="ignore", invalid="ignore"):
            mean_squares = rows**2 @ (values**2).T / (rows[0] @ rows[0])
            gains = sum((rows @ (residual * values).T) ** 2 for residual in residuals)
        is_resolved = np.abs(np.log(mean_squares + _TINY)) < math.log(fitted.RESOLVED_POLYNOMIAL)
        gains = np.divide(gains, mean_squares, out=np.zeros_like(gains), where=is_resolved)
        parameter_of_pair = np.array([m for m, _ in pairs])
        degrees = np.zeros((len(self.indices), len(self._laws) + 1), dtype=int)
        for row, index in zip(degrees, self.indices, strict=True):
            row[1 : len(index) + 1] = index
        gains[degrees[:, parameter_of_pair] > 0] = 0

        known = set(self.indices)
        new_rows: list[Floats] = []
        for position in np.argsort(-gains, axis=None, kind="stable").tolist():
            parent, pair = divmod(position, len(pairs))
            if len(new_rows) == count or gains[parent, pair] == 0:
                break
            m, degree = pairs[pair]
            index = shifted(self.indices[parent], m, degree)
            if index not in known:
                known.add(index)
                self.indices.append(index)
                self._highest_degrees[m - 1] = max(self._highest_degrees[m - 1], degree)
                new_rows.append(self.rows[parent] * singles[pair])
        self.rows = np.vstack([self.rows, *new_rows])
        return len(new_rows) > 0


def chaos_fit(
    laws: Sequence[Distribution], points: Points, values: Floats, accuracy: float
) -> ChaosFit:
    """The fit of `values`, (functions, points), which are all in one unit. The `laws` are those of
    the base variables.

    It grows no further once its `misfit` is below the `accuracy`.
    """
    means = values @ points.weights
    weighted = (values - means[:, None]) * np.sqrt(points.weights)
    num_fitted = 3 * len(points.weights) // 4  # whole scrambles
    to_fit, held_back = np.split(weighted, [num_fitted], axis=1)
    deviation = float(np.linalg.norm(held_back))
    most_indices = min(num_fitted // fitted.POINTS_PER_INDEX, fitted.MOST_FITTED_INDICES)

    design = _Design(laws, points)
    residuals = to_fit
    best_size, least_misfit = 1, 1.0 if deviation > 0 else 0.0
    failures = 0
    while laws and least_misfit > accuracy and failures < 2:
        size = len(design.indices)
        count = min(max(size // 2, _LEAST_NEWCOMERS), most_indices - size)
        if not design.grow(_principal_components(residuals), count):
            break
        fitted_rows, held_rows = np.split(design.rows, [num_fitted], axis=1)
        coefficients = _least_squares(fitted_rows, to_fit)
        residuals = to_fit - coefficients @ fitted_rows
        misfit = float(np.linalg.norm(held_back - coefficients @ held_rows)) / deviation
        failures = 0 if misfit < fitted.WORTHWHILE_FIT * least_misfit else failures + 1
        if misfit < least_misfit:
            best_size, least_misfit = len(design.indices), misfit

    sizes = np.linalg.norm(_least_squares(design.rows[:best_size], weighted), axis=0)
    noise = least_misfit * np.linalg.norm(weighted) / len(points.weights) ** 0.5
    sizes[0] = np.inf
    kept = np.flatnonzero(sizes > fitted.SIGNIFICANT_COEFFICIENT * noise)
    coefficients = _least_squares(design.rows[kept], weighted)
    coefficients[:, 0] += means
    return ChaosFit(laws, [design.indices[i] for i in kept], coefficients, least_misfit)


def _principal_components(residuals: Floats) -> Floats:
    """A few combinations of the rows that hold the most of their squares."""
    if len(residuals) <= _LEADING_RESIDUALS:
        return residuals
    vectors = np.linalg.eigh(residuals @ residuals.T).eigenvectors
    return vectors[:, -_LEADING_RESIDUALS:].T @ residuals


def _least_squares(rows: Floats, targets: Floats) -> Floats:
    """The c, (targets, rows), for which c @ rows is nearest to the targets.

    The rows are nearly orthonormal, so the normal equations lose no accuracy.
    """
    gram = rows @ rows.T + _RIDGE * np.eye(len(rows))
    return np.linalg.solve(gram, rows @ targets.T).T

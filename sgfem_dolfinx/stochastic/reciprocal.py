"""Moments of 1 / b, for a positive b that is affine in a few independent parameters."""

import math

import numpy as np

from ..arrays import Floats, Ints
from .distributions import Distribution
from .gauss_rules import radau_rule

#: A parameter's law, the side (-1 or 1) at which it lowers b, and its share in E[b] - min b.
Part = tuple[Distribution, int, float]


class Reciprocal:
    """b = `least` + a sum of `parts`, with E[b] = 1, for polynomials up to `degree`.

    As 1 / b is the integral of exp(-t b) over t, each moment is an integral of a product over the
    parameters. A Gauss-Radau rule with a node at the dangerous end bounds each factor above.
    """

    def __init__(
        self, least: float, parts: tuple[Part, ...], degree: int, is_rough: bool = False
    ) -> None:
        start, step = (-7, 1.0) if is_rough else (-21, 0.5)  # in log t; good to 1e-3, or to 1e-8
        t = np.exp(np.arange(start, math.log(40 / least), step))
        self._weights = step * np.exp(-least * t) * np.array([t, t**2])
        self._of_cube = self._weights[1] * t / 2
        # Polynomials of this degree resolve the distance `least` from an end.
        size = 2 ** math.ceil(math.log2(degree + 2 + 8 / least**0.5))
        self._rules = []
        for law, side, share in parts:
            distances, values = radau_rule(law, side, size)
            decay = np.exp(-np.outer(distances, (1 - least) * share * t))
            self._rules.append((values[np.minimum(range(degree + 1), len(values) - 1)], decay))
        self._tables = [values**2 @ decay for values, decay in self._rules]

    def __call__(self, degrees: Ints) -> Floats:
        """E[P^2 / b] and E[P^2 / b^2], (2, n), for the P with these `degrees`, (n, parts)."""
        tables = [table[own] for table, own in zip(self._tables, degrees.T, strict=True)]
        return self._weights @ np.prod(tables, axis=0).T

    def moments(self) -> Floats:
        """E[1 / b], E[1 / b^2] and E[1 / b^3]."""
        decay = np.prod([table[0] for table in self._tables], axis=0)
        return np.vstack([self._weights, self._of_cube]) @ decay

    def of_sum(self, degrees: Ints, coefficients: Floats) -> Floats:
        """E[r^2 / b] and E[r^2 / b^2] for r = the sum of `coefficients` times those P, each with
        the sign that it has where b is least."""
        by_t = np.empty(self._weights.shape[1])
        pairs = [own[:, None] * (own.max() + 1) + own for own in degrees.T]
        for i in range(len(by_t)):
            products = np.ones((len(degrees),) * 2)
            for (values, decay), own, places in zip(self._rules, degrees.T, pairs, strict=True):
                used = values[: own.max() + 1]
                products *= (used * decay[:, i] @ used.T).take(places)
            by_t[i] = coefficients @ products @ coefficients
        return self._weights @ by_t

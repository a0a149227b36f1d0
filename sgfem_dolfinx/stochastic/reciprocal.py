"""Moments of 1 / b, for a positive b that is affine in a few independent parameters."""

import math

import numpy as np

from ..arrays import Floats, Ints
from .distributions import Distribution
from .gauss_rules import radau_rule

#: A parameter's law, the side (-1 or 1) at which it lowers b, and its share in E[b] - min b.
Part = tuple[Distribution, int, float]

_STEP = 0.5  # in log t; the trapezoidal rule is then good to 1e-8


class Reciprocal:
    """b = `least` + a sum of `parts`, with E[b] = 1, for polynomials up to `degree`.

    As 1 / b is the integral of exp(-t b) over t, each moment is an integral of a product over the
    parameters. A Gauss-Radau rule with a node at the dangerous end bounds each factor above.
    """

    def __init__(self, least: float, parts: tuple[Part, ...], degree: int) -> None:
        t = np.exp(np.arange(-21, math.log(40 / least), _STEP))
        self._weights = _STEP * np.exp(-least * t) * np.array([t, t**2])
        # Polynomials of this degree resolve the distance `least` from an end.
        size = 2 ** math.ceil(math.log2(degree + 2 + 8 / least**0.5))
        self._tables = []
        for law, side, share in parts:
            distances, squares = radau_rule(law, side, size)
            decay = np.exp(-np.outer(distances, (1 - least) * share * t))
            self._tables.append(squares[np.minimum(range(degree + 1), len(squares) - 1)] @ decay)

    def __call__(self, degrees: Ints) -> Floats:
        """E[P^2 / b] and E[P^2 / b^2], (2, n), for the P with these `degrees`, (n, parts)."""
        tables = [table[own] for table, own in zip(self._tables, degrees.T, strict=True)]
        return self._weights @ np.prod(tables, axis=0).T

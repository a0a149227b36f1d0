"""Moments of 1 / b, for a positive b that is affine in a few independent parameters."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from .distributions import Distribution
from .gauss_rules import radau_rule

#: A parameter's law, the side (-1 or 1) at which it lowers b, and its fraction of E[b] - min b.
Part = tuple[Distribution, int, float]


class _Parameter(NamedTuple):
    """One parameter's quadrature rule, with nodes y_i and weights w_i."""

    #: sqrt(w_i) P_n(y_i), (degrees, nodes).
    polynomials: Floats
    #: exp(-t b_m(y_i)), (nodes, values of t).
    decay: Floats


class Reciprocal:
    """Moments of 1 / b for b = least + the sum of b_m(y_m), with affine b_m >= 0 and E[b] = 1.

    As 1 / b^k is the integral of t^(k-1) exp(-t b) / (k-1)! over t > 0, each moment is an integral
    of a product over the parameters. We take it by the trapezoidal rule in log t. A Gauss-Radau
    rule with a node where b_m = 0 bounds each factor above.

    Args:
        least: The least value of b.
        parts: What describes each b_m.
        degree: The highest degree of the polynomials P that will be asked for.
        is_rough: Whether three digits will do, in place of eight.
    """

    def __init__(
        self, least: float, parts: tuple[Part, ...], degree: int, is_rough: bool = False
    ) -> None:
        first_log_t = -7 if is_rough else -21
        step = 1.0 if is_rough else 0.5
        t = np.exp(np.arange(first_log_t, math.log(40 / least), step))  # until exp(-t b) < e^-40
        common_weights = step * np.exp(-least * t)
        # The weights of the values of t: (2, t) for 1 / b and 1 / b^2, and (t,) for 1 / b^3.
        self._weights = common_weights * np.array([t, t**2])
        self._cube_weights = common_weights * t**2 * t / 2
        # Polynomials of this degree resolve the distance `least` from an end.
        size = 2 ** math.ceil(math.log2(degree + 2 + 8 / least**0.5))
        self._parameters = []
        # For each parameter, E[P_n^2 exp(-t b_m)] as (degrees, t).
        self._tables = []
        for law, side, fraction in parts:
            rule = radau_rule(law, side, size)
            decay = np.exp(-np.outer(rule.distances, (1 - least) * fraction * t))
            # The rule's highest polynomial stands in for any that it lacks.
            degrees = np.minimum(range(degree + 1), len(rule.polynomials) - 1)
            polynomials = rule.polynomials[degrees]
            self._parameters.append(_Parameter(polynomials, decay))
            self._tables.append(polynomials**2 @ decay)

    def __call__(self, degrees: Ints) -> Floats:
        """E[P^2 / b] and E[P^2 / b^2], (2, n), for the P with these `degrees`, (n, parameters)."""
        factors = [table[column] for table, column in zip(self._tables, degrees.T, strict=True)]
        return self._weights @ np.prod(factors, axis=0).T

    def moments(self) -> Floats:
        """E[1 / b], E[1 / b^2] and E[1 / b^3]."""
        decay = np.prod([table[0] for table in self._tables], axis=0)  # at degree 0, P = 1
        return np.vstack([self._weights, self._cube_weights]) @ decay

    def of_sum(self, degrees: Ints, coefficients: Floats) -> Floats:
        """E[r^2 / b] and E[r^2 / b^2], for r = the sum of coefficients[j] P_j.

        P_j has the degrees in row j of `degrees`, (n, parameters), and the sign that makes it
        positive where b is least.
        """
        count = len(degrees)
        # For each parameter, where the pair (P_j, P_k) lies in a flat table over pairs of degrees.
        pair_places = [column[:, None] * (column.max() + 1) + column for column in degrees.T]
        integrand = np.empty(len(self._cube_weights))  # E[r^2 exp(-t (b - least))] for each t
        for i in range(len(integrand)):
            gram = np.ones((count, count))
            for parameter, column, places in zip(
                self._parameters, degrees.T, pair_places, strict=True
            ):
                polynomials = parameter.polynomials[: column.max() + 1]
                by_degrees = (polynomials * parameter.decay[:, i]) @ polynomials.T
                gram *= by_degrees.take(places)
            integrand[i] = coefficients @ gram @ coefficients
        return self._weights @ integrand

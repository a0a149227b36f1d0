"""The lower tail of a sum of independent parameters: how likely a coefficient is to be negative.

Both functions rest on the cumulant generating function K(t) = log E exp(t (y - E y)).
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from .distributions import Distribution
from .gauss_rules import gauss_rule
from .quantile_table import QuantileTable

_GAUSS_NODES = 48  # of the rule that integrates exp(t y)
_BISECTIONS = 14  # they narrow six decades of t to about 0.1%


class _Cumulants(NamedTuple):
    """K(t), K'(t) and K''(t), each with the shape of t."""

    value: Floats
    slope: Floats
    curvature: Floats


@functools.lru_cache(maxsize=2048)
def sub_gaussian_variance(law: Distribution) -> float:
    """The least s^2 with E exp(t (y - E y)) <= exp(s^2 t^2 / 2); for a uniform law, Var y.

    A log-normal law has none; its variance stands in.
    """
    if not law.is_bounded():
        return law.std() ** 2
    magnitudes = np.geomspace(1e-2, 1e2, 80)
    t = np.concatenate([-magnitudes, magnitudes]) / law.std()
    needed_at_t = 2 * _cumulants(law, t).value / t**2
    return float(max(law.std() ** 2, np.max(needed_at_t)))


def chance_below_zero(
    centre: Floats, modes: Floats, laws: Sequence[Distribution], rest: float
) -> Floats:
    """P(X <= 0) at each point, for X = centre + sum of (y_m - E y_m) modes[m] + a normal variable.

    With K(t) = log E exp(-t X), and the saddlepoint t > 0 at which K'(t) = 0, this is about
    exp(K(t)) erfcx(t sqrt(K''(t) / 2)) / 2. That is good to some tens of percent far in a tail.

    Args:
        centre: The mean of X, (points,).
        modes: The factor of each parameter, (parameters, points).
        laws: The distribution of each parameter.
        rest: The variance of the normal variable, which stands for all further modes.
    """
    from scipy import special

    modes_by_law = {}
    for law in set(laws):
        has_this_law = [candidate is law for candidate in laws]
        modes_by_law[law] = modes[has_this_law]

    def cumulants_of_minus_x(t: Floats) -> _Cumulants:
        value = rest * t**2 / 2 - centre * t
        slope = rest * t - centre
        curvature = rest + np.zeros_like(t)
        for law, law_modes in modes_by_law.items():
            by_mode = _cumulants(law, -t * law_modes)
            value += np.sum(by_mode.value, axis=0)
            slope -= np.sum(by_mode.slope * law_modes, axis=0)
            curvature += np.sum(by_mode.curvature * law_modes**2, axis=0)
        return _Cumulants(value, slope, curvature)

    # Bisect in log t, within three decades of 1 / std X.
    inverse_std = cumulants_of_minus_x(np.zeros(np.shape(centre))).curvature ** -0.5
    log_low = np.log(1e-3 * inverse_std)
    log_high = np.log(1e3 * inverse_std)
    for _ in range(_BISECTIONS):
        log_t = (log_low + log_high) / 2
        at_t = cumulants_of_minus_x(np.exp(log_t))
        is_below_saddlepoint = at_t.slope < 0
        log_low = np.where(is_below_saddlepoint, log_t, log_low)
        log_high = np.where(is_below_saddlepoint, log_high, log_t)
    width = np.sqrt(np.abs(at_t.curvature) / 2)
    return np.exp(at_t.value) * special.erfcx(np.exp(log_t) * width) / 2


def _cumulants(law: Distribution, t: Floats) -> _Cumulants:
    """K(t) of one law. Its derivatives are the mean and the variance under the weight exp(t y)."""
    if law.spec["name"] == "normal":
        variance = law.std() ** 2
        return _Cumulants(variance * (t**2 / 2), variance * t, np.full(np.shape(t), variance))
    nodes, weights = _centred_rule(law)
    exponents = t[..., None] * nodes
    peak = exponents.max(axis=-1)  # taken out, so that nothing overflows
    tilted_weights = weights * np.exp(exponents - peak[..., None])
    mass = tilted_weights @ np.ones(len(nodes))
    tilted_mean = tilted_weights @ nodes / mass
    tilted_square = tilted_weights @ nodes**2 / mass
    return _Cumulants(np.log(mass) + peak, tilted_mean, tilted_square - tilted_mean**2)


@functools.lru_cache(maxsize=2048)
def _centred_rule(law: Distribution) -> tuple[Floats, Floats]:
    """Quadrature nodes for y - E y, and their weights, which are kept above zero."""
    if law.is_tabulated:
        nodes, weights = QuantileTable(law.spec).rule(reach=7, step=14 / _GAUSS_NODES)
    else:
        nodes, weights = gauss_rule(law, _GAUSS_NODES)
    return nodes - law.mean(), np.maximum(weights, 1e-300)

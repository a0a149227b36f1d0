"""The lower tail of a sum of independent parameters."""

import functools
from collections.abc import Sequence

import numpy as np

from ..arrays import Floats
from .distributions import Distribution
from .gauss_rules import gauss_rule

_NODES = 48


@functools.lru_cache(maxsize=2048)
def sub_gaussian_variance(law: Distribution) -> float:
    """The least s^2 with E exp(t (y - E y)) <= exp(s^2 t^2 / 2); for a uniform law, Var y.

    A log-normal law has none; its variance stands in.
    """
    if not law.is_bounded():
        return law.std() ** 2
    t = np.outer([-1, 1], np.geomspace(1e-2, 1e2, 80)).ravel() / law.std()
    return float(max(law.std() ** 2, np.max(2 * _cumulants(law, t)[0] / t**2)))


def chance_below_zero(
    centre: Floats, modes: Floats, laws: Sequence[Distribution], rest: float
) -> Floats:
    """P(centre + sum of (y_m - E y_m) modes[m] + a normal with variance `rest` <= 0), by column.

    This is the saddlepoint approximation, which is good to some tens of percent far in a tail.
    """
    from scipy import special

    groups = {law: modes[[own is law for own in laws]] for law in set(laws)}

    def cumulants(t: Floats) -> Floats:
        result = np.array([rest * t**2 / 2 - centre * t, rest * t - centre, rest + 0 * t])
        for law, own in groups.items():
            result += np.sum(_cumulants(law, -t * own) * [1 + 0 * own, -own, own**2], axis=1)
        return result

    scale = cumulants(0 * centre)[2] ** -0.5
    low, high = np.log(1e-3 * scale), np.log(1e3 * scale)
    for _ in range(14):
        middle = (low + high) / 2
        value, slope, curvature = cumulants(np.exp(middle))
        low, high = np.where(slope < 0, middle, low), np.where(slope < 0, high, middle)
    return np.exp(value) * special.erfcx(np.exp(middle) * np.sqrt(np.abs(curvature) / 2)) / 2


def _cumulants(law: Distribution, t: Floats) -> Floats:
    """log E exp(t (y - E y)) and its first two derivatives, along a new first axis."""
    if law.spec["name"] == "normal":
        return law.std() ** 2 * np.array([t**2 / 2, t, 1 + 0 * t])
    nodes, weights = _rule(law)
    logs = t[..., None] * nodes
    tilted = weights * np.exp(logs - logs.max(axis=-1, keepdims=True))
    mass, first, second = (tilted @ nodes**k for k in range(3))
    return np.array(
        [np.log(mass) + logs.max(axis=-1), first / mass, second / mass - (first / mass) ** 2]
    )


@functools.lru_cache(maxsize=2048)
def _rule(law: Distribution) -> tuple[Floats, Floats]:
    nodes, weights = gauss_rule(law, _NODES)
    return nodes - law.mean(), np.maximum(weights, 1e-300)

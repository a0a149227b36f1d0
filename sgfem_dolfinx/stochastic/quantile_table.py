"""Any continuous law, as a rising function y(z) of a standard normal *score* z.

A table is plain data, so it can be stored, and it is quick however slow the user's law is. It holds
a *stretched* y: the logarithm of the distance from a finite end, or else an inverse hyperbolic
sine. That keeps the relative accuracy in both tails.
"""

import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import InputError

#: A law is asked up to the first score, and must answer up to the second. The table goes on
#: straight to the third.
_ASKED, _NEEDED, _FARTHEST = 8.0, 4.0, 12.0
_FIRST_STEP = 0.125
_ACCURACY = 1e-7  # of the stretched y
_MOST_ENTRIES = 4000
_MOST_SPLITS = 24
#: Values nearer to a finite end than this share of the law's width are moved to there. Rounding
#: would lose them once the mean is subtracted.
_NEAREST = 1e-12


class QuantileTable:
    """y(z), by monotone cubic interpolation. `spec` has the keys that `of` gives it."""

    def __init__(self, spec: Mapping[str, Any]) -> None:
        self.spec = spec

    @staticmethod
    def of(at_score: Callable[[Floats], Floats], low: float, high: float) -> "QuantileTable":
        """The table of a law on (low, high). Steps are split until they are right inside."""
        below, median, above = _asked(at_score, np.array([-1.0, 0.0, 1.0]))
        if not below < above:
            raise InputError("the distribution's quantiles must be finite, and must rise")
        if np.isfinite(low):
            scale = {"side": 1, "origin": low, "width": above - low}
        elif np.isfinite(high):
            scale = {"side": -1, "origin": high, "width": high - below}
        else:
            scale = {"side": 0, "origin": median, "width": above - below}
        stretched = QuantileTable(scale).stretched

        z = np.arange(-_ASKED, _ASKED + _FIRST_STEP, _FIRST_STEP)
        z, t = _usable_part(z, stretched(_asked(at_score, z)))
        is_doubtful = np.ones(len(z) - 1, dtype=bool)
        for _ in range(_MOST_SPLITS):
            # In the very middle, the errors of the two slopes might cancel.
            middles = (0.6 * z[:-1] + 0.4 * z[1:])[is_doubtful]
            if not 0 < len(middles) <= _MOST_ENTRIES - len(z):
                break
            exact = stretched(_asked(at_score, middles))
            # Far out, a law's own quantiles are often noisy, and matter little.
            allowed = _ACCURACY * np.exp(np.maximum(middles**2 - _NEEDED**2, 0) / 3)
            is_wrong = np.abs(_interpolant(z, t)(middles) - exact) > allowed
            order = np.argsort(np.append(z, middles[is_wrong]))
            is_new = order >= len(z)
            z, t = np.append(z, middles[is_wrong])[order], np.append(t, exact[is_wrong])[order]
            is_doubtful = is_new[:-1] | is_new[1:]
        ends = [_continued(z[::-1], t[::-1], -_FARTHEST), _continued(z, t, _FARTHEST)]
        scores = [-_FARTHEST, *z.tolist(), _FARTHEST]
        values = np.maximum.accumulate([ends[0], *t, ends[1]]).tolist()
        return QuantileTable({**scale, "scores": scores, "values": values})

    @staticmethod
    def through(values: Floats, chances: Floats) -> "QuantileTable":
        """The table of a bounded law, from rising `values` and its distribution function there."""
        from scipy import special

        scale = {"side": 0, "origin": values[0], "width": values[-1] - values[0]}
        scores = np.clip(special.ndtri(np.clip(chances, 0, 1)), -_FARTHEST, _FARTHEST)
        # Where the law has a gap, the scores must rise all the same.
        scores = np.maximum.accumulate(scores) + 1e-12 * np.arange(len(scores))
        stretched = QuantileTable(scale).stretched(values)
        return QuantileTable({**scale, "scores": scores, "values": stretched})

    def stretched(self, y: ArrayLike) -> Floats:
        """What the table holds in place of y."""
        side = self.spec["side"]
        distance = (np.asarray(y) - self.spec["origin"]) / self.spec["width"]
        if side == 0:
            return np.arcsinh(distance)
        return side * np.log(np.maximum(side * distance, _NEAREST))

    @cached_property
    def _curve(self) -> Any:
        return _interpolant(np.array(self.spec["scores"]), np.array(self.spec["values"]))

    def __call__(self, z: ArrayLike) -> Floats:
        """y at these scores."""
        side, t = self.spec["side"], self._curve(np.clip(z, -_FARTHEST, _FARTHEST))
        distance = np.sinh(t) if side == 0 else side * np.maximum(np.exp(side * t), _NEAREST)
        return self.spec["origin"] + self.spec["width"] * distance

    def scores(self, y: Floats) -> Floats:
        """The inverse: one step of Newton's method from that of the straight lines."""
        t = self.stretched(y)
        z = np.interp(t, self.spec["values"], self.spec["scores"])
        slopes = self._curve(z, 1)
        steps = np.divide(t - self._curve(z), slopes, out=np.zeros(np.shape(t)), where=slopes > 0)
        return z + np.clip(steps, -_FIRST_STEP, _FIRST_STEP)

    def logpdf(self, y: Floats) -> Floats:
        """The logarithm of the density, phi(z) / y'(z)."""
        side, z, t = self.spec["side"], self.scores(y), self.stretched(y)
        slopes = self.spec["width"] * self._curve(z, 1) * (np.exp(side * t) if side else np.cosh(t))
        with np.errstate(divide="ignore", invalid="ignore"):
            return -(z**2 + np.log(2 * np.pi)) / 2 - np.log(slopes)

    def rule(self, reach: float = _FARTHEST, step: float = 1 / 256) -> tuple[Floats, Floats]:
        """Values of y and their weights: the midpoint rule in z, up to scores of this size."""
        z = np.arange(-reach + step / 2, reach, step)
        weights = np.exp(-(z**2) / 2)
        return self(z), weights / weights.sum()

    def moments(self) -> tuple[float, float]:
        """The mean and the deviation. One that does not exist is taken of the law's bulk."""
        y, weights = self.rule()
        mean, std = _moments(y, weights)
        bulk_mean, bulk_std = _moments(*self.rule(reach=3))
        farthest = np.abs(y[[0, -1]] - bulk_mean).max() / bulk_std
        has_mean = farthest * weights[0] < _ACCURACY
        has_std = farthest * weights[0] ** 0.5 < _ACCURACY**0.5
        return mean if has_mean else bulk_mean, std if has_std else bulk_std


def _moments(y: Floats, weights: Floats) -> tuple[float, float]:
    mean = float(weights @ y)
    with np.errstate(over="ignore"):
        return mean, float(weights @ (y - mean) ** 2) ** 0.5


def _interpolant(z: Floats, t: Floats) -> Any:
    """The cubic spline, with slopes of at most three times the chords', so that it never falls."""
    from scipy.interpolate import CubicHermiteSpline, CubicSpline

    chords = np.pad(np.diff(t) / np.diff(z), 1, mode="edge")
    steepest = 3 * np.minimum(chords[:-1], chords[1:])
    return CubicHermiteSpline(z, t, np.clip(CubicSpline(z, t)(z, 1), 0, steepest))


def _asked(at_score: Callable[[Floats], Floats], z: Floats) -> Floats:
    """The law's values; not a number where it fails, as numerical inversions do far out."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            return np.asarray(at_score(z), dtype=float)
        except (ValueError, RuntimeError, ArithmeticError):
            if len(z) == 1:
                return np.full(1, np.nan)
    return np.concatenate([_asked(at_score, half) for half in np.array_split(z, 2)])


def _usable_part(z: Floats, t: Floats) -> tuple[Floats, Floats]:
    """The entries round z = 0 up to the first that are not finite, or that fall."""
    with np.errstate(invalid="ignore"):
        steps = np.diff(t)
    faults = np.flatnonzero(~np.isfinite(steps) | (steps < 0))
    first = faults[z[faults] < 0].max(initial=-1) + 1
    last = faults[z[faults] >= 0].min(initial=len(z) - 1)
    if z[first] > -_NEEDED or z[last] < _NEEDED:
        raise InputError("the distribution's quantiles must be finite, and must rise")
    return z[first : last + 1], t[first : last + 1]


def _continued(z: Floats, t: Floats, score: float) -> float:
    """The value at a `score` past the last entry, along the chord of the last unit of z."""
    earlier = np.argmin(np.abs(np.abs(z - z[-1]) - 1))
    return float(t[-1] + (t[-1] - t[earlier]) / (z[-1] - z[earlier]) * (score - z[-1]))

"""Distributions of one parameter, and their orthonormal polynomials."""

import functools
import hashlib
import math
import weakref
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError, choice, number, unknown
from . import recurrences, scipy_laws
from .recurrences import TERMS

# Polynomials in a log-normal variable are not dense. Those in its p-th root come within about
# 1e-10 of 1 / y before they stall, if log_std^2 / p is at most this.
_TAME_VARIANCE = 0.0625
MAX_LOG_STD = 2.5


@dataclass(frozen=True, eq=False)
class Distribution:
    """A distribution, known by the recurrence of its orthonormal polynomials:

    `s P_n = beta[n] P_(n+1) + alpha[n] P_n + beta[n-1] P_(n-1)`, with `P_0 = 1`.

    s is y itself; for a log-normal law, y = shift + median s^power. Make one with `of`.
    """

    #: Plain data that says which distribution this is; `quantile` is computed from it.
    spec: Mapping[str, Any]
    #: The smallest and the largest value of the parameter.
    support: tuple[float, float]
    alpha: Floats = field(repr=False)
    beta: Floats = field(repr=False)

    @staticmethod
    def of(given: Any) -> "Distribution":
        """The distribution that `given` describes.

        Args:
            given: `"uniform"`, `"truncated-gaussian"` or `{"name": "beta", "a": 2, "b": 5}`,
                all on [-1, 1]; `"normal"`, the standard one; or a `scipy.stats` distribution of
                the old or the new style that is bounded, normal or log-normal.
        """
        if isinstance(given, Distribution):
            return given
        if isinstance(given, str):
            given = {"name": given}
        if isinstance(given, Mapping):
            return _named(given)
        if hasattr(given, "support") and hasattr(given, "cdf"):
            return _from_scipy(given)
        raise InputError(
            f"a distribution is a name or a frozen scipy.stats distribution, not {given!r:.60}"
        )

    def mean(self) -> float:
        """E[y]."""
        if self.spec["name"] != "lognormal":
            return float(self.alpha[0])
        return self.spec["shift"] + self.spec["median"] * math.exp(self.spec["log_std"] ** 2 / 2)

    def std(self) -> float:
        """The standard deviation of y."""
        return math.hypot(*self.coupled(0).values())

    @property
    def is_wide(self) -> bool:
        """Whether y P_n has more terms than three, as for a log-normal law that is not narrow."""
        return self.spec.get("power", 1) > 1

    def is_bounded(self) -> bool:
        """Whether the support is finite."""
        return math.isfinite(self.support[1])

    def reach(self, deviations: float = 6) -> Floats:
        """The least and the greatest y - E[y]; for a law without bounds, those that are as rare as
        so many `deviations` of a normal one."""
        ends = self.support if self.is_bounded() else self.at_normal([-deviations, deviations])
        return np.subtract(ends, self.mean())

    def at_normal(self, z: Any) -> Floats:
        """A normal or log-normal y, as a function of a standard normal z."""
        if self.spec["name"] == "normal":
            return self.mean() + self.std() * np.asarray(z)
        return self.spec["shift"] + self.spec["median"] * np.exp(self.spec["log_std"] * np.array(z))

    def of_root(self, s: Floats) -> Floats:
        """y as a function of the recurrence's variable."""
        if self.spec["name"] != "lognormal":
            return s
        return self.spec["shift"] + self.spec["median"] * np.abs(s) ** self.spec["power"]

    @functools.cached_property
    def _couplings(self) -> dict[int, dict[int, float]]:
        return {}

    def coupled(self, n: int) -> dict[int, float]:
        """k -> E[(y - E y) P_n P_k], where that is not zero."""
        if n not in self._couplings:
            row = np.eye(1, TERMS, n)[0]
            if self.spec["name"] == "lognormal":
                for _ in range(self.spec["power"]):
                    row = recurrences.times(row, self.alpha, self.beta)
                row *= self.spec["median"]
                row[n] = (row[n] - self.mean() + self.spec["shift"]) * (n > 0)
            else:
                row = recurrences.times(row, self.alpha - self.alpha[0], self.beta)
            self._couplings[n] = {k: float(row[k]) for k in np.flatnonzero(row).tolist()}
        return self._couplings[n]

    def polynomials(self, y: Floats, degree: int) -> Floats:
        """P_0(y), ..., P_degree(y), along a new first axis."""
        spec = self.spec
        if spec["name"] == "lognormal":
            y = np.maximum((y - spec["shift"]) / spec["median"], 0) ** (1 / spec["power"])
        values = np.zeros((degree + 1, *np.shape(y)))
        values[0] = 1
        for n in range(degree):
            if self.beta[n] == 0:  # a law with n + 1 atoms has no further polynomial
                break
            lower = self.beta[n - 1] * values[n - 1] if n else 0
            values[n + 1] = ((y - self.alpha[n]) * values[n] - lower) / self.beta[n]
        return values

    def draw(self, size: int, generator: np.random.Generator) -> Floats:
        """`size` random values of y."""
        if self.spec["name"] == "beta":  # far quicker than inverting its distribution function
            return 2 * generator.beta(self.spec["a"], self.spec["b"], size) - 1
        if not self.is_bounded():
            return self.at_normal(generator.normal(size=size))
        return self.quantile(generator.random(size))

    def quantile(self, p: Floats) -> Floats:
        """The inverse of the distribution function."""
        from scipy import special

        spec = self.spec
        match spec["name"]:
            case "uniform":
                return 2 * p - 1
            case "truncated-gaussian":
                return special.ndtri(special.ndtr(-1) + p * special.erf(0.5**0.5))
            case "normal" | "lognormal":
                return self.at_normal(special.ndtri(p))
            case "beta":
                return 2 * special.betaincinv(spec["a"], spec["b"], p) - 1
            case "scipy":
                law = scipy_laws.family(spec["family"])(*spec["args"], **spec["kwds"])
                return np.clip(law.ppf(p), *self.support)
            case "atoms":
                return np.array(spec["values"])[np.searchsorted(spec["cdf"][:-1], p)]
        return np.interp(p, spec["cdf"], spec["values"])


def _named(given: Mapping[str, Any]) -> Distribution:
    names = ["uniform", "truncated-gaussian", "beta", "normal"]
    name = choice("distribution", given.get("name"), names)
    keys = ["name", "a", "b"] if name == "beta" else ["name"]
    for key in given:
        if key not in keys:
            raise unknown(f"key of the {name} distribution", key, keys)
    if name == "truncated-gaussian":
        return _truncated_gaussian()
    if name == "uniform":
        return _uniform()
    if name == "normal":
        return _normal(0.0, 1.0)
    a, b = (number(f"the beta distribution's {key}", given.get(key), 1e-6, 1e6) for key in "ab")
    return Distribution({"name": name, "a": a, "b": b}, (-1.0, 1.0), *recurrences.jacobi(a, b))


@functools.cache
def _uniform() -> Distribution:
    return Distribution({"name": "uniform"}, (-1.0, 1.0), *recurrences.jacobi(1.0, 1.0))


@functools.lru_cache(maxsize=256)
def _normal(mean: float, std: float) -> Distribution:
    """Its polynomials are Hermite's."""
    recurrence = (np.full(TERMS, mean), std * np.sqrt(np.arange(1, TERMS + 1)))
    return Distribution({"name": "normal"}, (-np.inf, np.inf), *recurrence)


def _lognormal(shift: float, median: float, log_std: float) -> Distribution:
    log_std = number("a log-normal law's log_std", float(f"{log_std:.13g}"), 0, MAX_LOG_STD)
    power = math.ceil(log_std**2 / _TAME_VARIANCE - 1e-6) or 1
    spec = {"shift": shift, "median": median, "log_std": log_std, "power": power}
    recurrence = recurrences.stieltjes_wigert(log_std / power)
    return Distribution({"name": "lognormal", **spec}, (shift, np.inf), *recurrence)


@functools.cache
def _truncated_gaussian() -> Distribution:
    y, weights = recurrences.gauss_panels(-np.cos(np.linspace(0, np.pi, 601)))
    widths = np.ptp(y, axis=1, keepdims=True)
    recurrence = recurrences.lanczos(y.ravel(), (widths * weights * np.exp(-(y**2) / 2)).ravel())
    return Distribution({"name": "truncated-gaussian"}, (-1.0, 1.0), *recurrence)


def _from_scipy(given: Any) -> Distribution:
    law = scipy_laws.ScipyLaw(given)
    if normal := law.as_normal():
        return _normal(*normal)
    if lognormal := law.as_lognormal():
        return _lognormal(*lognormal)
    return _of_measure(*law.as_bounded())


#: The bounded SciPy laws that are in use, by a digest of all that they are made from.
_BOUNDED: weakref.WeakValueDictionary[bytes, Distribution] = weakref.WeakValueDictionary()


def _of_measure(
    spec: Mapping[str, Any], support: tuple[float, float], y: Floats, weights: Floats
) -> Distribution:
    """Equal laws share one recurrence, which takes most of the time."""
    description = repr((spec, support)).encode() + y.tobytes() + weights.tobytes()
    digest = hashlib.sha256(description).digest()
    law = _BOUNDED.get(digest)
    if law is None:
        law = Distribution(spec, support, *recurrences.lanczos(y, weights))
        _BOUNDED[digest] = law
    return law

"""Distributions of one parameter, and their orthonormal polynomials. A *law* is a distribution."""

import functools
import hashlib
import math
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import fitted
from ..arrays import Floats
from ..errors import InputError, choice, number, unknown
from . import recurrences, scipy_laws
from .foreign_laws import from_openturns
from .quantile_table import QuantileTable
from .recurrences import TERMS
from .scipy_laws import ScipyDistribution

#: The widest log-normal law that is accepted.
MAX_LOG_STD = 2.5


@dataclass(frozen=True, eq=False)
class Distribution:
    """A distribution, known by the recurrence of its orthonormal polynomials:

    `s P_n = beta[n] P_(n+1) + alpha[n] P_n + beta[n-1] P_(n-1)`, with `P_0 = 1`.

    s is y itself; for a log-normal law, y = shift + median s^power. An unbounded law of any other
    kind is *tabulated*: it has no polynomials, and its recurrence tells only its mean and its
    deviation. Make one with `of`.
    """

    #: Plain data that says which distribution this is; `quantile` is computed from it.
    spec: Mapping[str, Any]
    #: The smallest and the largest value of the parameter.
    support: tuple[float, float]
    #: The recurrence's diagonal, by degree.
    alpha: Floats = field(repr=False)
    #: The recurrence's off-diagonal, by degree; zero once a discrete law has no more polynomials.
    beta: Floats = field(repr=False)

    def __repr__(self) -> str:
        name = self.spec.get("family", self.spec["name"])
        low, high = self.support
        return (
            f"Distribution({name}, mean={self.mean():.6g}, std={self.std():.6g}, "
            f"support=({low:.6g}, {high:.6g}))"
        )

    @staticmethod
    def of(given: object) -> "Distribution":
        """The distribution that `given` describes.

        Args:
            given: `"uniform"`, `"truncated-gaussian"` or `{"name": "beta", "a": 2, "b": 5}`,
                all on [-1, 1]; `"normal"`, the standard one; any distribution of one variable
                from `scipy.stats`, of the old or the new style, or from OpenTURNS; or anything else
                that has a quantile function `ppf`.
        """
        if isinstance(given, Distribution):
            return given
        if isinstance(given, str):
            given = {"name": given}
        if isinstance(given, Mapping):
            return _named(given)
        if hasattr(given, "support") and hasattr(given, "cdf"):
            return _from_scipy(given)
        if hasattr(given, "computeQuantile"):
            return _from_scipy(from_openturns(given))
        if hasattr(given, "ppf"):
            return _from_quantiles(given.ppf)
        if hasattr(given, "cov") or hasattr(given, "rvs"):
            raise InputError(
                "a distribution must be that of one variable, with a quantile function; only a "
                "vector Constant takes a multivariate_normal"
            )
        raise InputError(
            f"a distribution is a name or a frozen scipy.stats distribution, not {given!r:.60}"
        )

    def mean(self) -> float:
        """E[y]. For a law that has none, as Cauchy's, it is that of its bulk; and so is `std`."""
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
        return all(map(math.isfinite, self.support))

    @property
    def is_tabulated(self) -> bool:
        """Whether it is known by its quantiles alone, so that only the reduced method takes it."""
        return self.spec["name"] == "quantiles"

    @property
    def is_discrete(self) -> bool:
        """Whether it has finitely many values."""
        return self.spec["name"] == "atoms"

    @functools.cached_property
    def _table(self) -> QuantileTable:
        if self.spec["name"] == "table":
            return QuantileTable.through(np.array(self.spec["values"]), np.array(self.spec["cdf"]))
        return QuantileTable(self.spec)

    @functools.cached_property
    def _in_scipy(self) -> ScipyDistribution | None:
        """The same law as a frozen one of SciPy; None if only its table is known."""
        from scipy import stats

        spec = self.spec
        if "family" in spec:
            return scipy_laws.family(spec["family"])(*spec["args"], **spec["kwds"])
        match spec["name"]:
            case "uniform":
                return stats.uniform(-1, 2)
            case "truncated-gaussian":
                return stats.truncnorm(-1, 1)
            case "normal":
                return stats.norm(self.mean(), self.std())
            case "lognormal":
                return stats.lognorm(spec["log_std"], spec["shift"], spec["median"])
            case "beta":
                return stats.beta(spec["a"], spec["b"], -1, 2)
            case "atoms":
                chances = np.diff(spec["cdf"], prepend=0)
                return stats.rv_discrete(values=(spec["values"], chances / chances.sum()))
        return None

    def logpdf(self, y: Floats) -> Floats:
        """The logarithm of the density; for a discrete law, of the probability.

        Args:
            y: Values of the parameter, of any shape.
        """
        law = self._in_scipy
        if law is None:
            low, high = self.support
            return np.where((y >= low) & (y <= high), self._table.logpdf(y), -np.inf)
        return law.logpmf(y) if self.is_discrete else law.logpdf(y)

    def scores(self, y: Floats) -> Floats:
        """The inverse of `at_normal`, for a continuous law. It is finite even at the ends.

        Args:
            y: Values of the parameter, of any shape.
        """
        from scipy import special

        law = self._in_scipy
        if law is None:
            return self._table.scores(y)
        below, above = (np.maximum(chance, 1e-300) for chance in (law.cdf(y), law.sf(y)))
        return np.where(below < above, special.ndtri(below), -special.ndtri(above))

    def reach(self, deviations: float = fitted.UNBOUNDED_REACH_DEVIATIONS) -> Floats:
        """The least and the greatest y - E[y].

        Args:
            deviations: A law without bounds is taken to end at the values that are as rare as so
                many standard deviations of a normal law.
        """
        ends = self.support if self.is_bounded() else self.at_normal([-deviations, deviations])
        return np.subtract(ends, self.mean())

    def at_normal(self, z: ArrayLike) -> Floats:
        """y as a rising function of a standard normal variable.

        Args:
            z: Values of the standard normal variable.
        """
        from scipy import special

        if self.spec["name"] in ("quantiles", "table"):
            return np.clip(self._table(z), *self.support)
        if self.is_bounded():
            return self.quantile(special.ndtr(z))
        if self.spec["name"] == "normal":
            return self.mean() + self.std() * np.asarray(z)
        return self.spec["shift"] + self.spec["median"] * np.exp(self.spec["log_std"] * np.array(z))

    def of_root(self, s: Floats) -> Floats:
        """y as a function of the recurrence's variable, which for a log-normal law is a root of y.

        Args:
            s: Values of the recurrence's variable.
        """
        if self.spec["name"] != "lognormal":
            return s
        return self.spec["shift"] + self.spec["median"] * np.abs(s) ** self.spec["power"]

    @functools.cached_property
    def _couplings(self) -> dict[int, dict[int, float]]:
        return {}

    def coupled(self, n: int) -> dict[int, float]:
        """By degree k, those E[(y - E y) P_n P_k] that are not zero.

        Args:
            n: The degree of the polynomial that is multiplied by y - E y.
        """
        if n > 0:
            self._check_has_polynomials()
        if n not in self._couplings:
            row = self._times_centred_y(n)
            self._couplings[n] = {k: float(row[k]) for k in np.flatnonzero(row).tolist()}
        return self._couplings[n]

    def _check_has_polynomials(self) -> None:
        if self.is_tabulated:
            raise InputError(
                f"{self!r} has no polynomials, as it is unbounded, and neither normal nor "
                "log-normal; only method='reduced' takes it"
            )

    def _times_centred_y(self, n: int) -> Floats:
        """The coefficients of (y - E y) P_n in P_0, P_1, ..."""
        row = recurrences.single_polynomial(n, TERMS)
        if self.spec["name"] != "lognormal":
            return recurrences.times(row, self.alpha - self.mean(), self.beta)
        for _ in range(self.spec["power"]):  # y = shift + median s^power
            row = recurrences.times(row, self.alpha, self.beta)
        row *= self.spec["median"]
        if n == 0:
            row[n] = 0  # E[y - E y], without its rounding
        else:
            row[n] = row[n] - self.mean() + self.spec["shift"]
        return row

    def polynomials(self, y: Floats, degree: int) -> Floats:
        """P_0(y), ..., P_degree(y), along a new first axis.

        Args:
            y: Values of the parameter, of any shape.
            degree: The highest degree.
        """
        self._check_has_polynomials()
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
        """Random values of y.

        Args:
            size: The number of values.
            generator: The source of the random numbers.
        """
        if self.spec["name"] == "beta":  # far quicker than inverting its distribution function
            return 2 * generator.beta(self.spec["a"], self.spec["b"], size) - 1
        if not self.is_bounded():
            return self.at_normal(generator.normal(size=size))
        return self.quantile(generator.random(size))

    def quantile(self, p: Floats) -> Floats:
        """The inverse of the distribution function.

        Args:
            p: An array of probabilities.
        """
        from scipy import special

        spec = self.spec
        match spec["name"]:
            case "uniform":
                return 2 * p - 1
            case "truncated-gaussian":
                return special.ndtri(special.ndtr(-1) + p * special.erf(0.5**0.5))
            case "beta":
                return 2 * special.betaincinv(spec["a"], spec["b"], p) - 1
            case "scipy":
                law = scipy_laws.family(spec["family"])(*spec["args"], **spec["kwds"])
                return np.clip(law.ppf(p), *self.support)
            case "atoms":
                steps = spec["cdf"][:-1]  # the last is 1 only up to rounding
                return np.array(spec["values"])[np.searchsorted(steps, p)]
        return self.at_normal(special.ndtri(p))


def _named(given: Mapping[str, Any]) -> Distribution:
    """The law with the "name", and for a beta law the "a" and "b", in `given`."""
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
    a = number("the beta distribution's a", given.get("a"), 1e-6, 1e6)
    b = number("the beta distribution's b", given.get("b"), 1e-6, 1e6)
    return Distribution({"name": name, "a": a, "b": b}, (-1.0, 1.0), *recurrences.jacobi(a, b))


@functools.cache
def _uniform() -> Distribution:
    return Distribution({"name": "uniform"}, (-1.0, 1.0), *recurrences.jacobi(1.0, 1.0))


@functools.lru_cache(maxsize=256)
def _normal(mean: float, std: float) -> Distribution:
    """The normal law, whose polynomials are Hermite's."""
    alpha = np.full(TERMS, mean)
    beta = std * np.sqrt(np.arange(1, TERMS + 1))
    return Distribution({"name": "normal"}, (-np.inf, np.inf), alpha, beta)


def _lognormal(shift: float, median: float, log_std: float) -> Distribution:
    """The law of shift + median exp(log_std z), for a standard normal z.

    Polynomials in a wide log-normal variable are not dense, so we take those in a root of it.
    """
    log_std = number("a log-normal law's log_std", float(f"{log_std:.13g}"), 0, MAX_LOG_STD)
    power = max(math.ceil(log_std**2 / fitted.LOGNORMAL_ROOT_VARIANCE - 1e-6), 1)
    spec = {"shift": shift, "median": median, "log_std": log_std, "power": power}
    recurrence = recurrences.stieltjes_wigert(log_std / power)
    return Distribution({"name": "lognormal", **spec}, (shift, np.inf), *recurrence)


@functools.cache
def _truncated_gaussian() -> Distribution:
    """The standard normal law cut to [-1, 1], from a fine quadrature of its density."""
    panel_ends = -np.cos(np.linspace(0, np.pi, 601))
    y, gauss_weights = recurrences.gauss_panels(panel_ends)
    widths = np.ptp(y, axis=1, keepdims=True)
    weights = widths * gauss_weights * np.exp(-(y**2) / 2)
    alpha, beta = recurrences.lanczos(y.ravel(), weights.ravel())
    return Distribution({"name": "truncated-gaussian"}, (-1.0, 1.0), alpha, beta)


def _from_scipy(given: ScipyDistribution) -> Distribution:
    law = scipy_laws.ScipyLaw(given)
    normal = law.as_normal()
    if normal is not None:
        return _normal(normal.mean, normal.std)
    lognormal = law.as_lognormal()
    if lognormal is not None:
        return _lognormal(lognormal.shift, lognormal.median, lognormal.log_std)
    bounded = law.as_bounded()
    if bounded is None:
        return _tabulated(*law.as_table())
    return _of_measure(bounded.spec, bounded.support, bounded.points, bounded.weights)


def _from_quantiles(quantile: Callable[[Floats], Floats]) -> Distribution:
    """The law that has this quantile function."""
    from scipy import special

    with np.errstate(all="ignore"):
        ends = np.asarray(quantile(np.array([0.0, 1.0])), dtype=float)
    low, high = np.where(np.isnan(ends), [-np.inf, np.inf], ends).tolist()
    table = QuantileTable.of(lambda z: quantile(special.ndtr(z)), low, high)
    return _tabulated(table.spec, (low, high))


def _tabulated(spec: Mapping[str, Any], support: tuple[float, float]) -> Distribution:
    mean, std = QuantileTable(spec).moments()
    recurrence = np.full(TERMS, mean), np.full(TERMS, std)
    return Distribution({"name": "quantiles", **spec}, support, *recurrence)


#: The bounded SciPy laws that are in use, by a digest of all that they are made from.
_BOUNDED: weakref.WeakValueDictionary[bytes, Distribution] = weakref.WeakValueDictionary()


def _of_measure(
    spec: Mapping[str, Any], support: tuple[float, float], y: Floats, weights: Floats
) -> Distribution:
    """The law with these `weights` at the points `y`. Equal laws share one costly recurrence."""
    description = repr((spec, support)).encode() + y.tobytes() + weights.tobytes()
    digest = hashlib.sha256(description).digest()
    law = _BOUNDED.get(digest)
    if law is None:
        law = Distribution(spec, support, *recurrences.lanczos(y, weights))
        _BOUNDED[digest] = law
    return law

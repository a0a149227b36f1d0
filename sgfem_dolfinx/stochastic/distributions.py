"""Bounded and normal distributions of one parameter, and their orthonormal polynomials."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError, choice, number, unknown

MAX_DEGREE = 200
_TERMS = 2 * MAX_DEGREE + 2  # the quantity multiplies two polynomials, one of a degree more
_MAX_ATOMS = 100_000


@dataclass(frozen=True, eq=False)
class Distribution:
    """A bounded or normal distribution, known by the recurrence of its orthonormal polynomials:

    `y P_n = beta[n] P_(n+1) + alpha[n] P_n + beta[n-1] P_(n-1)`, with `P_0 = 1`.

    Make one with `Distribution.of`.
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
                all on [-1, 1]; `"normal"`, the standard one; or a frozen `scipy.stats`
                distribution that is bounded or normal, on its own support.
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
        return float(self.alpha[0])

    def std(self) -> float:
        """The standard deviation of y."""
        return float(self.beta[0])

    def is_bounded(self) -> bool:
        """Whether the support is finite."""
        return self.spec["name"] != "normal"

    def reach(self) -> Floats:
        """The least and the greatest y - E[y]; for a normal law, those with a chance of 1e-9."""
        if self.is_bounded():
            return np.subtract(self.support, self.mean())
        return np.array([-6.0, 6.0]) * self.std()

    def polynomials(self, y: Floats, degree: int) -> Floats:
        """P_0(y), ..., P_degree(y), along a new first axis."""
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
            return generator.normal(self.mean(), self.std(), size)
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
            case "normal":
                return self.mean() + self.std() * special.ndtri(p)
            case "beta":
                return 2 * special.betaincinv(spec["a"], spec["b"], p) - 1
            case "scipy":
                return _scipy_family(spec["family"])(*spec["args"], **spec["kwds"]).ppf(p)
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
    return Distribution({"name": name, "a": a, "b": b}, (-1.0, 1.0), *_jacobi(a, b))


def _jacobi(a: float, b: float) -> tuple[Floats, Floats]:
    """The recurrence of the density (1 + y)^(a - 1) (1 - y)^(b - 1)."""
    n = np.arange(1, _TERMS)
    s = 2 * n + a + b
    alpha = (a - b) * (a + b - 2) / ((s - 2) * s)
    squares = 4 * (n + 1) * (n + a) * (n + b) * (n + a + b - 1) / (s**2 * (s + 1) * (s - 1))
    variance = 4 * a * b / ((a + b) ** 2 * (a + b + 1))
    return np.append((a - b) / (a + b), alpha), np.sqrt(np.append(variance, squares))


@functools.cache
def _uniform() -> Distribution:
    return Distribution({"name": "uniform"}, (-1.0, 1.0), *_jacobi(1.0, 1.0))


@functools.lru_cache(maxsize=256)
def _normal(mean: float, std: float) -> Distribution:
    """Its polynomials are Hermite's."""
    recurrence = (np.full(_TERMS, mean), std * np.sqrt(np.arange(1, _TERMS + 1)))
    return Distribution({"name": "normal"}, (-np.inf, np.inf), *recurrence)


@functools.cache
def _truncated_gaussian() -> Distribution:
    y, weights = _gauss_panels(-np.cos(np.linspace(0, np.pi, 601)))
    widths = np.ptp(y, axis=1, keepdims=True)
    recurrence = _lanczos(y.ravel(), (widths * weights * np.exp(-(y**2) / 2)).ravel())
    return Distribution({"name": "truncated-gaussian"}, (-1.0, 1.0), *recurrence)


def _lanczos(y: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The recurrence of a discrete measure."""
    centre, radius = (y.max() + y.min()) / 2, np.ptp(y) / 2
    t = y - centre
    # Only a measure with few points loses its orthogonality within these terms.
    memory = _TERMS if len(y) < 5 * _TERMS else 2
    basis = [np.sqrt(weights / weights.sum())]
    alpha, beta = np.full(_TERMS, t @ basis[0] ** 2), np.zeros(_TERMS)
    for n in range(_TERMS):
        vector, earlier = t * basis[-1], np.array(basis)
        alpha[n] = vector @ basis[-1]
        for _ in range(2):
            vector -= (earlier @ vector) @ earlier
        if (length := np.linalg.norm(vector)) <= 1e-12 * radius:
            break
        beta[n], basis = length, [*basis, vector / length][-memory:]
    # Rounding must not give a symmetric law diagonal entries, each of which costs a matrix.
    alpha[np.abs(alpha) < 1e-12 * radius] = 0
    return alpha + centre, beta


def _scipy_family(name: str) -> Any:
    from scipy import stats

    family = getattr(stats, name, None)
    return family if isinstance(family, stats.rv_continuous) else None


def _from_scipy(law: Any) -> Distribution:
    try:
        low, high = map(float, law.support())
    except TypeError as error:
        raise InputError("freeze the scipy.stats distribution by giving its parameters") from error
    if np.isnan([low, high]).any():
        raise InputError("the scipy.stats distribution has invalid parameters")
    family = getattr(law, "dist", law)
    if type(family) is type(_scipy_family("norm")):
        return _normal(float(law.mean()), float(law.std()))
    if np.isinf([low, high]).any():
        raise InputError(
            f"the distribution is unbounded, on ({low:g}, {high:g}), and not normal. Truncate it, "
            "as scipy.stats.truncnorm does; for a log-normal coefficient, use fields.lognormal"
        )
    spec: dict[str, Any]
    if hasattr(law, "pdf"):
        edges, y, weights = _panels(law, low, high)
        if type(family) is type(_scipy_family(getattr(family, "name", ""))):
            args = [float(value) for value in getattr(law, "args", ())]
            kwds = {key: float(value) for key, value in getattr(law, "kwds", {}).items()}
            spec = {"name": "scipy", "family": family.name, "args": args, "kwds": kwds}
        else:
            spec = {"name": "table", "values": edges.tolist(), "cdf": law.cdf(edges).tolist()}
    else:
        if not hasattr(family, "xk") and high - low > _MAX_ATOMS:
            raise InputError(f"a discrete distribution may have at most {_MAX_ATOMS:,} values")
        y = low + (family.xk - family.xk[0] if hasattr(family, "xk") else np.arange(high - low + 1))
        weights = getattr(family, "pk", law.pmf(y))
        spec = {"name": "atoms", "values": y.tolist(), "cdf": np.cumsum(weights).tolist()}
    if low == high:
        raise InputError("the distribution has only one value; add it to the mean instead")
    return Distribution(spec, (low, high), *_lanczos(y, weights))


def _panels(law: Any, low: float, high: float) -> tuple[Floats, Floats, Floats]:
    """Panel ends, nodes and weights of a composite Gauss rule for a density.

    Panels shrink toward the ends, where densities can be singular, and follow the quantiles,
    which finds narrow peaks. Each panel gets its exact mass.
    """
    graded = np.append(np.sin(np.linspace(0, np.pi / 4, 300)) ** 2, 0.5 ** np.arange(2, 44))
    width = high - low
    quantiles = law.ppf(np.linspace(0, 1, 201)[1:-1])
    edges = np.unique(np.concatenate([low + width * graded, high - width * graded, quantiles]))
    y, gauss = _gauss_panels(edges)
    weights = np.nan_to_num(gauss * law.pdf(y), posinf=1.0)
    below = law.cdf(edges)
    above = law.sf(edges) if hasattr(law, "sf") else 1 - below
    mass = np.maximum(np.where(below[1:] < 0.5, np.diff(below), -np.diff(above)), 0)
    weights *= (mass / np.maximum(weights.sum(axis=1), 1e-300))[:, None]
    return edges, y.ravel(), weights.ravel()


def _gauss_panels(edges: Floats) -> tuple[Floats, Floats]:
    """Gauss nodes (panels, 12), and the weights on a panel of length 2."""
    t, weights = np.polynomial.legendre.leggauss(12)
    return edges[:-1, None] + np.diff(edges)[:, None] * (t + 1) / 2, weights

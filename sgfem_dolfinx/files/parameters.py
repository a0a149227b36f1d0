"""The tables [parameters] and [[correlation]] of a problem file."""

import math

import numpy as np

from ..errors import InputError, choice, number, positive
from ..fields.lognormal import MAX_LOG_MEAN, logarithmic
from ..stochastic.scipy_laws import ScipyDistribution
from .tables import Keys, all_keys, as_list, checked, unquoted

_KEYS = {
    "uniform": Keys(required=["min", "max"]),
    "normal": Keys(required=["mean", "std"], optional=["min", "max"]),
    "lognormal": Keys(optional=["mean", "std", "log_mean", "log_std"]),
    "log-uniform": Keys(required=["min", "max"]),
    "beta": Keys(required=["a", "b", "min", "max"]),
    "triangular": Keys(required=["min", "mode", "max"]),
    "gumbel": Keys(required=["mean", "std"]),
    "weibull": Keys(required=["mean", "std"], optional=["min"]),
    "gamma": Keys(required=["mean", "std"], optional=["min"]),
}
_SPELLINGS = {"log-normal": "lognormal", "loguniform": "log-uniform", "gaussian": "normal"}


def parameters(given: object) -> dict[str, ScipyDistribution | float]:
    """By name, a frozen `scipy.stats` distribution or a number."""
    if not isinstance(given, dict):
        raise InputError(f"[parameters] must be a table, not {given!r:.60}")
    return {name: _parameter(entry, f"[parameters] {name}") for name, entry in given.items()}


def _parameter(given: object, name: str) -> ScipyDistribution | float:
    """One entry of the table, which messages call `name`."""
    if not isinstance(given, dict):
        return number(f"{name}, if it is no table with a distribution,", unquoted(given))
    table = checked(given, name, all_keys(_KEYS.values()), required=["distribution"])
    kind = _kind(str(table.pop("distribution")))
    checked(table, f"{name}, which is {kind},", _KEYS[kind].optional, _KEYS[kind].required)
    values = {key: number(f"{name}: {key}", value) for key, value in table.items()}
    for key in values.keys() & {"std", "log_std", "a", "b"}:
        positive(f"{name}: {key}", values[key])
    low = values.get("min", -math.inf)
    high = values.get("max", math.inf)
    if not low < high:
        raise InputError(f"{name}: min must be below max, but they are {low:g} and {high:g}")
    return _law(kind, values, low=low, high=high, name=name)


def _kind(given: str) -> str:
    """The key of `_KEYS` that a user's name for a distribution stands for."""
    spelling = given.strip().lower().replace("_", "-")
    if spelling in _SPELLINGS:
        return _SPELLINGS[spelling]
    return choice("distribution", given, _KEYS)


def _law(
    kind: str, values: dict[str, float], low: float, high: float, name: str
) -> ScipyDistribution:
    """The distribution of this kind on [low, high]. SciPy takes its shapes, `loc` and `scale`."""
    from scipy import stats

    match kind:
        case "uniform":
            return stats.uniform(low, high - low)
        case "log-uniform":
            return stats.loguniform(positive(f"{name}: min", low), high)
        case "beta":
            return stats.beta(values["a"], values["b"], low, high - low)
        case "triangular":
            mode = number(f"{name}: mode", values["mode"], low, high)
            return stats.triang((mode - low) / (high - low), low, high - low)
        case "gumbel":
            scale = values["std"] * math.sqrt(6) / math.pi
            return stats.gumbel_r(values["mean"] - np.euler_gamma * scale, scale)
        case "weibull" | "gamma":
            return _one_sided(kind, values["mean"], values["std"], values.get("min", 0.0), name)
        case "normal":
            mean = values["mean"]
            std = values["std"]
            if math.isinf(low) and math.isinf(high):
                return stats.norm(mean, std)
            return stats.truncnorm((low - mean) / std, (high - mean) / std, mean, std)
    if values.keys() not in ({"mean", "std"}, {"log_mean", "log_std"}):
        raise InputError(f"{name}, which is lognormal, needs mean and std, or log_mean and log_std")
    if "mean" in values:
        positive(f"{name}: mean", values["mean"])
    log_mean, log_std = logarithmic(values)
    median = math.exp(number(f"{name}: log_mean", log_mean, -MAX_LOG_MEAN, MAX_LOG_MEAN))
    return stats.lognorm(log_std, scale=median)


def _one_sided(kind: str, mean: float, std: float, low: float, name: str) -> ScipyDistribution:
    """The Weibull or the gamma law above `low` that has this mean and deviation."""
    from scipy import optimize, special, stats

    height = number(f"{name}: mean", mean, low, above=True) - low
    spread = number(f"{name}: std / (mean - min)", std / height, 1e-4, 10)
    if kind == "gamma":
        return stats.gamma(spread**-2, low, height * spread**2)

    def excess(inverse_shape: float) -> float:
        """Of log(E y^2 / (E y)^2), over what is asked."""
        of_law = special.gammaln(1 + 2 * inverse_shape) - 2 * special.gammaln(1 + inverse_shape)
        return of_law - math.log1p(spread**2)

    inverse_shape = optimize.brentq(excess, 1e-5, 10, xtol=1e-15)
    return stats.weibull_min(1 / inverse_shape, low, height / math.gamma(1 + inverse_shape))


def correlation(given: object) -> dict[tuple[str, str], float]:
    """By pair of names, the values of one table [correlation] or of several [[correlation]]."""
    pairs: dict[tuple[str, str], float] = {}
    for position, entry in enumerate(as_list(given), 1):
        label = f"[[correlation]] number {position}"
        table = checked(entry, label, [], required=["between", "value"])
        names = as_list(table["between"])
        if len(names) != 2:
            raise InputError(f'{label}: between takes two names, like ["k", "film"]')
        first, second = (str(name).strip() for name in names)
        if pairs.setdefault((first, second), table["value"]) != table["value"]:
            raise InputError(f"{label}: the correlation of {first} and {second} is given twice")
    return pairs

"""The table [parameters] of a problem file."""

import math

from ..errors import InputError, choice, number, positive
from ..fields.lognormal import MAX_LOG_MEAN, logarithmic
from ..stochastic.scipy_laws import ScipyDistribution
from .tables import Keys, all_keys, checked, unquoted

_KEYS = {
    "uniform": Keys(required=["min", "max"]),
    "normal": Keys(required=["mean", "std"], optional=["min", "max"]),
    "lognormal": Keys(optional=["mean", "std", "log_mean", "log_std"]),
    "log-uniform": Keys(required=["min", "max"]),
    "beta": Keys(required=["a", "b", "min", "max"]),
    "triangular": Keys(required=["min", "mode", "max"]),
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

"""The table [parameters] of a problem file."""

import math
from typing import Any

from ..errors import InputError, choice, number, positive
from ..fields.lognormal import logarithmic
from .tables import checked, unquoted

# For each distribution, the keys that it needs and those that it may have.
_KEYS = {
    "uniform": (["min", "max"], []),
    "normal": (["mean", "std"], ["min", "max"]),
    "lognormal": ([], ["mean", "std", "log_mean", "log_std"]),
    "log-uniform": (["min", "max"], []),
    "beta": (["a", "b", "min", "max"], []),
    "triangular": (["min", "mode", "max"], []),
}
_SPELLINGS = {"log-normal": "lognormal", "loguniform": "log-uniform", "gaussian": "normal"}


def parameters(given: Any) -> dict[str, Any]:
    """By name, a frozen `scipy.stats` distribution or a number."""
    if not isinstance(given, dict):
        raise InputError(f"[parameters] must be a table, not {given!r:.60}")
    return {name: _parameter(entry, f"[parameters] {name}") for name, entry in given.items()}


def _parameter(given: Any, name: str) -> Any:
    if not isinstance(given, dict):
        return number(f"{name}, if it is no table with a distribution,", unquoted(given))
    every = dict.fromkeys(key for keys in _KEYS.values() for key in (*keys[0], *keys[1]))
    table = checked(given, name, every, ["distribution"])
    kind = str(table.pop("distribution"))
    kind = _SPELLINGS.get(kind.strip().lower().replace("_", "-")) or choice(
        "distribution", kind, _KEYS
    )
    required, optional = _KEYS[kind]
    checked(table, f"{name}, which is {kind},", optional, required)
    values = {key: number(f"{name}: {key}", value) for key, value in table.items()}
    for key in values.keys() & {"std", "log_std", "a", "b"}:
        positive(f"{name}: {key}", values[key])
    low, high = values.get("min", -math.inf), values.get("max", math.inf)
    if not low < high:
        raise InputError(f"{name}: min must be below max, but they are {low:g} and {high:g}")
    return _law(kind, values, low, high, name)


def _law(kind: str, values: dict[str, float], low: float, high: float, name: str) -> Any:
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
            mean, std = values["mean"], values["std"]
            if math.isinf(low) and math.isinf(high):
                return stats.norm(mean, std)
            return stats.truncnorm((low - mean) / std, (high - mean) / std, mean, std)
    if values.keys() not in ({"mean", "std"}, {"log_mean", "log_std"}):
        raise InputError(f"{name}, which is lognormal, needs mean and std, or log_mean and log_std")
    if "mean" in values:
        positive(f"{name}: mean", values["mean"])
    centre, spread = logarithmic(values)
    return stats.lognorm(spread, scale=math.exp(number(f"{name}: log_mean", centre, -200, 200)))

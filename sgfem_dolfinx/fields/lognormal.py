"""Log-normal fields: the exponential of a Gaussian one."""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ..arrays import Floats
from ..data.functions import Data
from ..errors import InputError, number, positive
from ..stochastic.distributions import Distribution
from .base import AffineField, affine
from .gstools_models import is_model
from .karhunen_loeve import ComputedSeries, covariance

MAX_LOG_STD = 5


class LogNormalField:
    """a = exp(log_mean + sum of y_m t_m), with standard normal y_m. `lognormal` makes one."""

    def __init__(self, stated: dict[str, Data], exponent: AffineField) -> None:
        #: Those of `mean`, `std`, `log_mean` and `log_std` that were given.
        self.stated = stated
        #: log a - log_mean: over `log_std` for a kernel, and as it is for listed modes.
        self.exponent = exponent

    @property
    def num_modes(self) -> int | None:
        """The number of modes. See `covariance` for when it grows."""
        return self.exponent.num_modes

    def distribution(self, m: int) -> Distribution:
        """The distribution of y_m, which is standard normal."""
        return self.exponent.distribution(m)

    def variance_share(self, modes: int | None = None) -> float:
        """The share of the variance of log a in its first `modes` modes."""
        return self.exponent.variance_share(modes)

    def __repr__(self) -> str:
        values, modes = self.stated, f"{self.num_modes} listed modes"
        if len(values) == 2:
            modes = f"{self.num_modes} modes with {self.variance_share():.2%} of the variance"
        diagonal = None
        if isinstance(self.exponent, ComputedSeries):
            diagonal = self.exponent.uniform_diagonal
            if diagonal is None:
                modes = f"a kernel whose diagonal varies, {modes}"
        if diagonal is not None and all(isinstance(v, Real) for v in values.values()):
            centre, spread = logarithmic(values, diagonal)
            spread *= math.sqrt(diagonal)
            mean = math.exp(centre + spread**2 / 2)
            std = mean * math.expm1(spread**2) ** 0.5
            values = {"mean": mean, "std": std, "log_mean": centre, "log_std": spread}
        shown = (
            f"{k}={v:.4g}" if isinstance(v, Real) else f"{k} varies" for k, v in values.items()
        )
        return f"LogNormalField({', '.join(shown)}, {modes})"


def logarithmic(pair: dict[str, Any], diagonal: Floats | float = 1.0) -> tuple[Any, Any]:
    """log_mean and log_std, from the values of either pair; Var log a = log_std^2 `diagonal`."""
    if "log_mean" in pair:
        return pair["log_mean"], pair["log_std"]
    variance = np.log1p((pair["std"] / pair["mean"]) ** 2)
    return np.log(pair["mean"]) - variance * diagonal / 2, np.sqrt(variance)


def lognormal(
    mesh: Any = None,
    *,
    mean: Data = None,
    std: Data = None,
    log_mean: Data = None,
    log_std: Data = None,
    correlation_length: Any = None,
    kernel: str | Callable[[Floats, Floats], Floats] | Any = None,
    smoothness: float | None = None,
    num_modes: int | None = None,
    modes: Sequence[Data] | None = None,
) -> LogNormalField:
    """A field whose logarithm is Gaussian. Collective.

    Give `mean` and `std`, or `log_mean` and `log_std`; each is a function of space. They are tied
    by log_std^2 = log(1 + (std / mean)^2) and log_mean = log(mean) - log_std^2 / 2.

    The covariance of log a is log_std(x) log_std(x') kernel(x, x'). If kernel(x, x) is not 1, as
    after kriging, `mean` or `log_mean` still holds everywhere, and the deviation where it is 1.

    Args:
        mesh: The domain; `modes` need none.
        mean: That of a at each point.
        std: Its standard deviation.
        log_mean: The mean of its natural logarithm.
        log_std: The logarithm's standard deviation.
        correlation_length: That of log a. This and the next three are as in `covariance`.
        kernel: With `log_mean` alone, a GSTools model's variance is that of log a.
        smoothness: The Matérn kernel's nu.
        num_modes: Where to cut log a; `log_mean` stays as it is.
        modes: In place of a deviation and a kernel, the t_m of log a = log_mean + sum of y_m t_m.
    """
    given = {"mean": mean, "std": std, "log_mean": log_mean, "log_std": log_std}
    stated = {name: value for name, value in given.items() if value is not None}
    options = {
        "correlation_length": correlation_length,
        "kernel": kernel,
        "smoothness": smoothness,
        "num_modes": num_modes,
    }
    options = {name: value for name, value in options.items() if value is not None}
    if modes is not None:
        if options or list(stated) not in (["mean"], ["log_mean"]):
            raise InputError("modes go with either mean or log_mean, and with nothing else")
        if callable(modes):
            raise InputError("the modes of a log-normal field must come as a list")
        return LogNormalField(_checked(stated), affine(0, modes, distribution="normal"))
    if is_model(kernel) and list(stated) == ["log_mean"]:
        stated["log_std"] = math.sqrt(kernel.var)
    if list(stated) not in (["mean", "std"], ["log_mean", "log_std"]):
        raise InputError(
            "a log-normal field takes mean and std, or log_mean and log_std, and no mixture; "
            f"it got {' and '.join(stated) or 'none of them'}"
        )
    if mesh is None:
        raise InputError("a log-normal field needs the mesh, unless its modes are listed")
    if correlation_length is None and (kernel is None or isinstance(kernel, str)):
        raise InputError("a log-normal field needs a correlation_length")
    stated = _checked(stated)
    return LogNormalField(stated, covariance(mesh, 0, 1, distribution="normal", **options))


def _checked(stated: dict[str, Data]) -> dict[str, Data]:
    """Functions of space are checked when they meet a mesh."""
    limits = {"log_mean": (-200, 200), "log_std": (0, MAX_LOG_STD), "std": (0, math.inf)}
    result = dict(stated)
    for name, value in stated.items():
        if isinstance(value, Real):
            result[name] = (
                number(name, value, *limits[name]) if name in limits else positive(name, value)
            )
    if all(isinstance(result.get(name), float) for name in ("mean", "std")):
        number("std / mean", result["std"] / result["mean"], 0, math.exp(MAX_LOG_STD**2 / 2))
    return result

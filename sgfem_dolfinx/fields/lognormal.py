"""Log-normal fields: the exponential of a Gaussian one.

A user states one by a pair of functions of space: the `mean` and `std` of the field a itself, or
the `log_mean` and `log_std` of log a. With listed modes, `mean` or `log_mean` stands alone.
"""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..data.functions import Composed, Data
from ..errors import InputError, number, positive
from ..mesh.tags import TaggedMesh
from ..parallel import one_thread_per_rank
from ..stochastic.distributions import Distribution
from .base import AffineField, GivenLengths, affine, domain_of
from .gstools_models import CovarianceModel, is_model
from .karhunen_loeve import ComputedSeries, Covariance
from .kernels import Kernel
from .measurements import Measured, Measurements, frozen

#: The largest `log_std` that is accepted.
MAX_LOG_STD = 5
#: The largest size of `log_mean` that is accepted, so that squares of the field do not overflow.
MAX_LOG_MEAN = 200

#: One number, or an array of values at points.
NumberOrValues = Any


class LogNormalField:
    """a = exp(log_mean + sum of y_m t_m), with standard normal y_m. `lognormal` makes one."""

    def __init__(self, stated: dict[str, Data], exponent: AffineField) -> None:
        #: By name, whichever of `mean`, `std`, `log_mean` and `log_std` were given.
        self.stated = stated
        #: The Gaussian field: (log a - log_mean) / log_std for a kernel, and log a - log_mean for
        #: listed modes.
        self.exponent = exponent

    @property
    def num_modes(self) -> int | None:
        """The number of modes. Unless they are listed or cut, it grows as runs need more."""
        return self.exponent.num_modes

    def distribution(self, m: int) -> Distribution:
        """The distribution of y_m, which is standard normal.

        Args:
            m: The parameter's number: 1, 2, ...
        """
        return self.exponent.distribution(m)

    def variance_share(self, modes: int | None = None) -> float:
        """The fraction of the variance of log a that its first modes hold.

        Args:
            modes: How many modes to count. The default is `num_modes`.
        """
        return self.exponent.variance_share(modes)

    def __repr__(self) -> str:
        statistics = self.stated
        if isinstance(self.exponent, ComputedSeries):
            modes = f"{self.num_modes} modes with {self.variance_share():.2%} of the variance"
            diagonal = self.exponent.uniform_diagonal
            if diagonal is None:
                modes = f"a kernel whose diagonal varies, {modes}"
            elif all(isinstance(value, Real) for value in self.stated.values()):
                statistics = _both_pairs(self.stated, diagonal)
        else:
            modes = f"{self.num_modes} listed modes"
        descriptions = [
            f"{name}={value:.4g}" if isinstance(value, Real) else f"{name} varies"
            for name, value in statistics.items()
        ]
        return f"LogNormalField({', '.join(descriptions)}, {modes})"


class LogMoments(NamedTuple):
    """log a has the mean `log_mean`, and the variance `log_std`^2 kernel(x, x)."""

    log_mean: NumberOrValues
    log_std: NumberOrValues


def logarithmic(pair: Mapping[str, NumberOrValues], diagonal: Floats | float = 1.0) -> LogMoments:
    """The pair of log a, from the values of either pair by name.

    log_std^2 = log(1 + (std / mean)^2), and log_mean = log(mean) - log_std^2 `diagonal` / 2, where
    `diagonal` is kernel(x, x).
    """
    if "log_mean" in pair:
        return LogMoments(pair["log_mean"], pair["log_std"])
    variance = np.log1p((pair["std"] / pair["mean"]) ** 2)
    log_mean = np.log(pair["mean"]) - variance * diagonal / 2
    return LogMoments(log_mean, log_std=np.sqrt(variance))


def _both_pairs(pair: Mapping[str, float], diagonal: float) -> dict[str, float]:
    """The means and deviations of a and log a, for a kernel with kernel(x, x) = `diagonal`."""
    log_mean, log_std = logarithmic(pair, diagonal)
    log_std *= math.sqrt(diagonal)
    mean = math.exp(log_mean + log_std**2 / 2)
    std = mean * math.expm1(log_std**2) ** 0.5
    return {"mean": mean, "std": std, "log_mean": log_mean, "log_std": log_std}


@one_thread_per_rank()
def lognormal(
    mesh: dolfinx.mesh.Mesh | TaggedMesh | None = None,
    *,
    mean: Data = None,
    std: Data = None,
    log_mean: Data = None,
    log_std: Data = None,
    correlation_length: GivenLengths | None = None,
    kernel: str | Kernel | CovarianceModel | None = None,
    smoothness: float | None = None,
    num_modes: int | None = None,
    modes: Sequence[Data] | None = None,
    measured: Measured | None = None,
    noise: ArrayLike = 0.0,
) -> LogNormalField:
    """A field whose logarithm is Gaussian. Collective.

    Give `mean` and `std`, or `log_mean` and `log_std`; each is a function of space. They are tied
    by log_std^2 = log(1 + (std / mean)^2) and log_mean = log(mean) - log_std^2 / 2.

    The covariance of log a is log_std(x) log_std(x') kernel(x, x'). If kernel(x, x) is not 1, as
    after kriging, `mean` or `log_mean` still holds everywhere, and the deviation where it is 1.

    Args:
        mesh: The domain; `modes` need none.
        mean: The mean of a at each point.
        std: The standard deviation of a.
        log_mean: The mean of the natural logarithm of a.
        log_std: The logarithm's standard deviation.
        correlation_length: The correlation length of log a: one number, or one for each axis.
        kernel: The correlation of log a: a name, a callable or a GSTools model, as `covariance`
            takes them. With `log_mean` alone, a GSTools model's variance is that of log a.
        smoothness: The Matérn kernel's nu.
        num_modes: Where to cut log a; `log_mean` stays as it is.
        modes: In place of a deviation and a kernel, the t_m of log a = log_mean + sum of y_m t_m.
        measured: Points, (n, dim), and the values of a there. log a is then conditioned on them, by
            simple kriging; the means and deviations above are those without the measurements.
        noise: The deviation of the error in a measurement's logarithm; or one for each.
    """
    stated = _given(mean=mean, std=std, log_mean=log_mean, log_std=log_std)
    options = _given(correlation_length=correlation_length, kernel=kernel, smoothness=smoothness)
    if modes is not None:
        has_more = options or num_modes is not None or measured is not None or np.any(noise)
        if has_more or list(stated) not in (["mean"], ["log_mean"]):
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
    grid = domain_of(mesh)
    measurements = Measurements.of(measured, noise, grid.dim)
    covariance = Covariance(grid, **options)
    if measurements is not None:
        centre, spread = _logarithmic_data(frozen(stated), covariance.kernel)
        change = covariance.condition(measurements.logarithms().standardised(centre, spread, grid))
        kriged = Composed(
            lambda before, size, score: before + size * score, [centre, spread, change]
        )
        stated = {"log_mean": kriged, "log_std": spread}
    return LogNormalField(stated, covariance.series(0, 1, num_modes, "normal"))


def _logarithmic_data(pair: Mapping[str, Data], kernel: Kernel) -> LogMoments:
    """`logarithmic` for functions of space."""
    if "log_mean" in pair:
        return LogMoments(pair["log_mean"], pair["log_std"])

    def moments(mean: Floats, std: Floats, diagonal: Floats | float = 1.0) -> LogMoments:
        return logarithmic({"mean": mean, "std": std}, diagonal)

    given = [pair["mean"], pair["std"]]
    return LogMoments(
        Composed(lambda *values: moments(*values).log_mean, [*given, lambda x: kernel(x, x)]),
        Composed(lambda *values: moments(*values).log_std, given),
    )


def _given(**arguments: Data) -> dict[str, Data]:
    """The arguments that are not None, in their order."""
    return {name: value for name, value in arguments.items() if value is not None}


def _checked(stated: dict[str, Data]) -> dict[str, Data]:
    """The same with its numbers checked. Functions of space are checked when they meet a mesh."""
    ranges = {
        "log_mean": (-MAX_LOG_MEAN, MAX_LOG_MEAN),
        "log_std": (0, MAX_LOG_STD),
        "std": (0, math.inf),
    }
    checked = dict(stated)
    for name, value in stated.items():
        if not isinstance(value, Real):
            continue
        if name == "mean":
            checked[name] = positive(name, value)
        else:
            checked[name] = number(name, value, *ranges[name])
    if isinstance(checked.get("mean"), float) and isinstance(checked.get("std"), float):
        largest_ratio = math.exp(MAX_LOG_STD**2 / 2)  # where log_std is about `MAX_LOG_STD`
        number("std / mean", checked["std"] / checked["mean"], 0, largest_ratio)
    return checked

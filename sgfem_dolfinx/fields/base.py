"""What all affine fields share, and fields made of modes that the user gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..arrays import Floats
from ..data.functions import Data
from ..errors import InputError, LimitError, integer, number
from ..stochastic.distributions import Distribution
from ..stochastic.indices import MAX_PARAMETERS


class AffineField(ABC):
    """A random coefficient. The functions of `sgfem_dolfinx.fields` make them."""

    def __init__(self, mean: Data, num_modes: int | None, distribution: Any) -> None:
        #: The term a_0 that no parameter multiplies.
        self.mean = mean
        #: The number of modes; None for infinitely many. See `covariance` for when it grows.
        self.num_modes = num_modes
        self._laws: dict[int, Distribution] = {}
        self._law_of: Callable[[int], Any]
        if isinstance(distribution, list | tuple):
            if num_modes is None or len(distribution) < num_modes:
                raise InputError(
                    f"{len(distribution)} distributions are given for "
                    f"{num_modes or 'infinitely many'} modes; give one for each, or one for all"
                )
            self._laws = {m: Distribution.of(law) for m, law in enumerate(distribution, 1)}
            self._law_of = _no_distribution
        elif callable(distribution) and not hasattr(distribution, "cdf"):
            self._law_of = distribution
        else:
            common = Distribution.of(distribution)
            self._law_of = lambda m: common

    def distribution(self, m: int) -> Distribution:
        """The distribution of y_m, for m = 1, 2, ..."""
        if m not in self._laws:
            self._laws[m] = Distribution.of(self._law_of(m))
        return self._laws[m]

    def mode(self, m: int) -> Data:
        """The function of space a_m, for m = 1, 2, ..."""
        return self._mode(integer("m", m, 1, np.inf if self.num_modes is None else self.num_modes))

    @abstractmethod
    def _mode(self, m: int) -> Data: ...

    def variance_share(self, modes: int | None = None) -> float:
        """For a Karhunen-Loève expansion, the share of the variance in its first `modes` modes."""
        raise InputError("only Karhunen-Loève expansions know the variance that they leave out")


def _no_distribution(m: int) -> None:
    raise InputError(f"the list of distributions has none for parameter {m}")


class GivenModes(AffineField):
    """See `affine`."""

    def __init__(self, mean: Data, modes: Any, distribution: Any) -> None:
        if not callable(modes):
            if not isinstance(modes, list | tuple | np.ndarray):
                raise InputError(f"modes must be a list or a callable of m, not {modes!r:.60}")
            if len(modes) > MAX_PARAMETERS:
                raise LimitError(f"a field may have at most {MAX_PARAMETERS:,} listed modes")
        self._modes = modes if callable(modes) else tuple(modes)
        super().__init__(mean, None if callable(modes) else len(modes), distribution)

    def _mode(self, m: int) -> Data:
        if not callable(self._modes):
            return self._modes[m - 1]
        try:
            return self._modes(m)
        except TypeError as error:
            raise InputError(
                f"modes was called with the mode's number {m}, and failed: {error}. "
                "A single function of x goes in a list"
            ) from error


class Series(AffineField):
    """A field whose modes decay, and are cheaper to evaluate together than one by one."""

    #: The most modes that belong to the problem; `num_modes` may grow up to it. None: no end.
    limit: int | None = None
    #: Whether the user chose that limit, so that further modes are no part of the problem.
    is_cut = False

    def left_out(self, modes: int) -> Floats | None:
        """The mean over the domain of the variance past the first 0, 1, ..., `modes` modes, if the
        covariance is known."""
        return None

    @abstractmethod
    def values(self, x: Floats, modes: Sequence[int]) -> Iterator[Floats]:
        """a_m(x) for each m in turn; x has shape (3, ...)."""

    def _mode(self, m: int) -> Data:
        return lambda x: next(self.values(np.asarray(x, dtype=np.float64), [m]))


def affine(
    mean: Data, modes: Sequence[Data] | Callable[[int], Data], *, distribution: Any = "uniform"
) -> AffineField:
    """a(x, y) = mean(x) + y_1 modes[0](x) + y_2 modes[1](x) + ...

    Args:
        mean: A function of space.
        modes: A list of functions of space, in any order of importance. Or, for infinitely many
            of decaying size, a callable that returns a_m for m = 1, 2, ...; then y_m - E[y_m]
            multiplies a_m, so that the parameters not in use add nothing to the mean.
        distribution: Anything that `Distribution.of` takes, for all parameters; a list with one
            for each; or a callable of m.
    """
    return GivenModes(mean, modes, distribution)


def lengths_of(correlation_length: Any, dim: int) -> Floats:
    """One positive correlation length for each axis."""
    given = [correlation_length] * dim
    if isinstance(correlation_length, list | tuple | np.ndarray):
        given = list(correlation_length)
    if len(given) != dim:
        raise InputError(f"correlation_length must be one number or {dim}, not {len(given)}")
    return np.array([number("correlation_length", length, 1e-30, 1e30) for length in given])

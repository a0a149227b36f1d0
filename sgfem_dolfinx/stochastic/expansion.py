"""A scalar polynomial chaos expansion: the quantity of interest as a random variable."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, Mask
from ..errors import InputError, integer, number, numbers, warn
from .distributions import Distribution
from .evaluation import HornerTree
from .indices import Index, factors
from .probability import probability_range, unresolved

_BATCH = 16_384
_DRAWS_AT_ONCE = 2**22


def basis_values(
    indices: Sequence[Index], distributions: Sequence[Distribution], y: Floats
) -> Iterator[Floats]:
    """P_nu(y) for each index in turn; `y` has shape (samples, parameters)."""
    tables = [
        law.polynomials(y[:, m], max(nu[m] for nu in indices if len(nu) > m))
        for m, law in enumerate(distributions[: max(map(len, indices))])
    ]
    for nu in indices:
        values = np.ones(len(y))
        for table, n in zip(tables, nu, strict=False):
            if n:
                values *= table[n]
        yield values


def checked_parameters(y: ArrayLike, laws: Sequence[Distribution], required: int) -> Floats:
    """`y` as an array (..., parameters) within the supports.

    Past the `required` parameters, those that are missing are set to their means.
    """
    values = np.atleast_1d(numbers("y", y))
    if (given := values.shape[-1]) < required:
        raise InputError(
            f"the last axis of y must hold at least {required} parameters, "
            f"but y has shape {values.shape}"
        )
    for m, law in enumerate(laws[:given]):
        low, high = law.support
        slack, column = 1e-9 * (high - low), values[..., m]
        outside = ~((column >= low - slack) & (column <= high + slack) & np.isfinite(column))
        if outside.any():
            raise InputError(
                f"y_{m + 1} = {column[outside][0]:g} is outside its range [{low:g}, {high:g}]"
            )
    means = np.tile([law.mean() for law in laws[given:]], (*values.shape[:-1], 1))
    return np.concatenate([values[..., : len(laws)], means], axis=-1)


def sobol_members(indices: Sequence[Index], m: int, total: bool) -> Mask:
    """Which indices count toward the total or first-order Sobol index of y_m."""
    degrees = np.array([nu[m - 1] if len(nu) >= m else 0 for nu in indices])
    return (degrees > 0) & (total | (degrees == [sum(nu) for nu in indices]))


class Expansion:
    """Q(y) = sum over nu of c_nu P_nu(y), with orthonormal P_nu.

    It needs no mesh, is the same on every rank, and nothing in it is collective.
    Results hand these out; see `Result.quantity` and `SolutionField.apply`.
    """

    def __init__(
        self,
        indices: Sequence[Index],
        coefficients: ArrayLike,
        distributions: Sequence[Distribution],
        required: int | None = None,
        error_estimate: float | None = None,
    ) -> None:
        #: The multi-indices nu; the zero index is first.
        self.indices = tuple(indices)
        #: The coefficients c_nu.
        self.coefficients = np.array(coefficients, dtype=np.float64)
        #: The distribution of each parameter.
        self.distributions = tuple(distributions)
        #: The number of parameters that Q takes.
        self.num_parameters = len(self.distributions)
        #: The estimate of E|Q - this|; None if no dual solution has corrected it.
        self.error_estimate = error_estimate
        self._required = self.num_parameters if required is None else required
        self._last_samples: tuple[Any, Floats] = (None, np.zeros(0))

    @cached_property
    def _evaluate(self) -> HornerTree:
        return HornerTree(self.indices, self.distributions)

    def mean(self) -> float:
        """E[Q] = c_0."""
        return float(self.coefficients[0])

    def variance(self) -> float:
        """Var Q, the sum of c_nu^2 over nu != 0."""
        return float(np.sum(self.coefficients[1:] ** 2))

    def std(self) -> float:
        """The standard deviation of Q."""
        return self.variance() ** 0.5

    def sobol_first(self) -> Floats:
        """For each parameter, the share of Var Q that it causes alone; 0 if Var Q = 0."""
        return self._sobol(total=False)

    def sobol_total(self) -> Floats:
        """For each parameter, the share of Var Q in which it takes part; 0 if Var Q = 0."""
        return self._sobol(total=True)

    def _sobol(self, total: bool) -> Floats:
        parts = np.zeros(self.num_parameters)
        for used, c in zip(map(factors, self.indices), self.coefficients, strict=True):
            if total or len(used) == 1:
                parts[[m - 1 for m, _ in used]] += c**2
        return parts / (self.variance() or 1.0)

    def __call__(self, y: ArrayLike) -> Any:
        """Q at `y` of shape (..., parameters); the result has shape (...).

        Parameters past `num_parameters` have no effect. Those of a series may be left out, from
        the end: they are then at their means.
        """
        points = checked_parameters(y, self.distributions, self._required)
        flat = points.reshape(int(np.prod(points.shape[:-1])), points.shape[-1])
        return self._at(flat.T).reshape(points.shape[:-1])[()]

    def _at(self, y: Floats) -> Floats:
        parts = np.array_split(y, y.shape[1] // _BATCH + 1, axis=1)
        return np.concatenate([self._evaluate(self.coefficients, part) for part in parts])

    def sample(self, size: int, *, seed: int = 0) -> Floats:
        """Q at `size` random parameter values; a seed gives the same ones on every rank."""
        result = np.empty(integer("size", size, 1))
        if isinstance(seed, int | float):
            integer("seed", seed)
        generator = np.random.default_rng(seed)
        most = _DRAWS_AT_ONCE // max(self.num_parameters, 64)
        for part in np.array_split(result, -(-len(result) // most)):
            draws = [law.draw(len(part), generator) for law in self.distributions]
            part[:] = self._at(np.reshape(draws, (len(draws), len(part))))
        return result

    def _sorted_samples(self, size: int, seed: int) -> Floats:
        if self._last_samples[0] != (key := (size, seed, self.coefficients.tobytes())):
            self._last_samples = (key, np.sort(self.sample(size, seed=seed)))
        return self._last_samples[1]

    def quantile(self, p: ArrayLike, *, samples: int = 1_000_000, seed: int = 0) -> Any:
        """The value that Q stays below with probability `p`, estimated from samples."""
        levels = numbers("p", p)
        for level in levels.ravel():
            number("p", level, 0, 1)
        return np.quantile(self._sorted_samples(samples, seed), levels)

    def exceedance(self, threshold: ArrayLike, *, samples: int = 1_000_000, seed: int = 0) -> Any:
        """P(Q > threshold), from samples. If none of them exceeds it, a warning says how large the
        probability may still be. `exceedance_range` has the error."""
        values, limits = self._sorted_samples(samples, seed), _thresholds(threshold)
        for limit in limits[limits >= values[-1]].ravel().tolist():
            warn(unresolved(values, limit, self.error_estimate))
        return (len(values) - np.searchsorted(values, limits, side="right")) / len(values)

    def exceedance_range(
        self, threshold: ArrayLike, *, samples: int = 1_000_000, seed: int = 0
    ) -> Floats:
        """The least and the greatest P(Q > threshold) that `error_estimate` and the sampling allow,
        along a new last axis."""
        if self.error_estimate is None:
            raise InputError(
                "no dual solution has corrected this quantity, so it has no error estimate; "
                "make it the goal of a run"
            )
        values, limits = self._sorted_samples(samples, seed), _thresholds(threshold)
        ranges = [probability_range(values, t, self.error_estimate) for t in limits.ravel()]
        return np.reshape(ranges, (*limits.shape, 2))

    def __repr__(self) -> str:
        error = self.error_estimate
        trust = "no dual solution and no estimate" if error is None else f"error {error:.3g}"
        return (
            f"Expansion(mean={self.mean():.8g}, std={self.std():.4g}, "
            f"{len(self.indices)} terms in {self.num_parameters} parameters, {trust})"
        )


def _thresholds(given: ArrayLike) -> Floats:
    limits = numbers("the threshold", given)
    if np.isnan(limits).any():
        raise InputError("the threshold is not a number")
    return limits

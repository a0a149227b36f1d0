"""A scalar polynomial chaos expansion: the quantity of interest as a random variable."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, Mask
from ..errors import InputError, integer, number
from .distributions import Distribution
from .indices import Index

_BATCH = 16_384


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


def checked_parameters(y: ArrayLike, distributions: Sequence[Distribution]) -> Floats:
    """`y` as an array (..., parameters) whose values lie within the supports."""
    values = np.atleast_1d(np.asarray(y, dtype=np.float64))
    if values.shape[-1] < len(distributions):
        raise InputError(
            f"the last axis of y must hold at least {len(distributions)} parameters, "
            f"but y has shape {values.shape}"
        )
    for m, law in enumerate(distributions):
        low, high = law.support
        slack, column = 1e-9 * (high - low), values[..., m]
        outside = ~((column >= low - slack) & (column <= high + slack))
        if outside.any():
            raise InputError(
                f"y_{m + 1} = {column[outside][0]:g} is outside its range [{low:g}, {high:g}]"
            )
    return values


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
        self, indices: Sequence[Index], coefficients: ArrayLike, laws: Sequence[Distribution]
    ) -> None:
        #: The multi-indices nu; the zero index is first.
        self.indices = tuple(indices)
        #: The coefficients c_nu.
        self.coefficients = np.array(coefficients, dtype=np.float64)
        #: The distribution of each parameter.
        self.distributions = tuple(laws)
        #: The number of parameters that Q takes.
        self.num_parameters = len(self.distributions)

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
        parts = [
            np.sum(self.coefficients[sobol_members(self.indices, m, total)] ** 2)
            for m in range(1, self.num_parameters + 1)
        ]
        return np.array(parts) / (self.variance() or 1.0)

    def __call__(self, y: ArrayLike) -> Any:
        """Q at `y` of shape (..., parameters); the result has shape (...).

        Parameters past `num_parameters` have no effect.
        """
        points = checked_parameters(y, self.distributions)
        flat = points.reshape(int(np.prod(points.shape[:-1])), points.shape[-1])
        result = np.zeros(len(flat))
        for start in range(0, len(flat), _BATCH):
            batch = slice(start, start + _BATCH)
            values = basis_values(self.indices, self.distributions, flat[batch])
            for coefficient, polynomial in zip(self.coefficients, values, strict=True):
                result[batch] += coefficient * polynomial
        return result.reshape(points.shape[:-1])[()]

    def sample(self, size: int, *, seed: int = 0) -> Floats:
        """Q at `size` random parameter values; a seed gives the same ones on every rank."""
        result = np.empty(integer("size", size, 1))
        generator = np.random.default_rng(seed)
        for part in np.array_split(result, -(-len(result) // (4 * _BATCH))):
            draws = [law.draw(len(part), generator) for law in self.distributions]
            part[:] = self(np.reshape(draws, (len(draws), len(part))).T)
        return result

    def quantile(self, p: ArrayLike, *, samples: int = 1_000_000, seed: int = 0) -> Any:
        """The value that Q stays below with probability `p`, estimated from samples."""
        levels = np.asarray(p, dtype=np.float64)
        for level in levels.ravel():
            number("p", level, 0, 1)
        return np.quantile(self.sample(samples, seed=seed), levels)

    def exceedance(self, threshold: ArrayLike, *, samples: int = 1_000_000, seed: int = 0) -> Any:
        """p = P(Q > threshold), from samples: its standard error is sqrt(p (1 - p) / samples)."""
        limits = np.asarray(threshold, dtype=np.float64)
        if np.isnan(limits).any():
            raise InputError("the threshold is not a number")
        values = np.sort(self.sample(samples, seed=seed))
        return (len(values) - np.searchsorted(values, limits, side="right")) / len(values)

    def __repr__(self) -> str:
        return (
            f"Expansion(mean={self.mean():.8g}, std={self.std():.4g}, "
            f"{len(self.indices)} terms in {self.num_parameters} parameters)"
        )

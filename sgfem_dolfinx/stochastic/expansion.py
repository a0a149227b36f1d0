"""A scalar polynomial chaos expansion: the quantity of interest as a random variable."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, Mask
from ..errors import InputError, integer, number, numbers, unknown, warn
from .distributions import Distribution
from .evaluation import HornerTree
from .indices import Index, factors
from .probability import probability_range, unresolved

_BATCH = 16_384
_DRAWS_AT_ONCE = 2**22
#: A deviation below this share of a solution or of a quantity is rounding.
ROUNDING = 1e-12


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


def all_names(names: Sequence[str], count: int) -> tuple[str, ...]:
    """The names of the first `count` parameters, given those of the first few."""
    return (*names[:count], *(f"y_{m}" for m in range(len(names) + 1, count + 1)))


def number_of(parameter: int | str, names: Sequence[str]) -> int:
    """The number m = 1, 2, ... of a parameter that is given by it or by its name."""
    if not isinstance(parameter, str):
        return integer("m", parameter, 1)
    if parameter not in names:
        raise unknown("parameter", parameter, names)
    return names.index(parameter) + 1


def _by_label(y: Any, names: Sequence[str]) -> Any:
    """A DataFrame, one of its rows or a structured array as a dict; anything else as it is."""
    if hasattr(y, "columns"):
        labels = list(y.columns)
    elif hasattr(y, "keys"):
        labels = list(y.keys())
    else:
        labels = list(getattr(getattr(y, "dtype", None), "names", None) or ())
    if not any(isinstance(label, str) for label in labels):  # pandas' default is 0, 1, ...
        return y
    if not isinstance(y, Mapping) and set(labels).isdisjoint(names):
        order = ", ".join(names)
        warn(f"no label of y names a parameter, so its values are taken in order: {order:.200}")
        return y
    if len(set(labels)) < len(labels):
        repeated = next(label for label in labels if labels.count(label) > 1)
        raise InputError(f"y has the parameter {repeated} twice")
    return {label: y[label] for label in labels}


def checked_parameters(
    y: Any, laws: Sequence[Distribution], required: int, names: Sequence[str]
) -> Floats:
    """`y` as an array (..., parameters) within the supports.

    Past the `required` parameters, those that are missing are set to their means; in a dict by
    name, or a table with named columns, any may be.
    """
    y = _by_label(y, names)
    if isinstance(y, Mapping):
        given = {number_of(name, names): numbers(str(name), value) for name, value in y.items()}
        columns = [given.get(m, law.mean()) for m, law in enumerate(laws, 1)]
        y = np.stack(np.broadcast_arrays(0.0, *columns), axis=-1)[..., 1:]
    values = np.atleast_1d(numbers("y", y))
    if (count := values.shape[-1]) < required:
        raise InputError(
            f"the last axis of y must hold at least {required} parameters, "
            f"but y has shape {values.shape}"
        )
    for m, law in enumerate(laws[:count]):
        low, high = law.support
        slack, column = 1e-9 * (high - low if law.is_bounded() else 0), values[..., m]
        outside = ~((column >= low - slack) & (column <= high + slack) & np.isfinite(column))
        if outside.any():
            raise InputError(
                f"{names[m]} = {column[outside][0]:g} is outside its range [{low:g}, {high:g}]"
            )
    means = np.tile([law.mean() for law in laws[count:]], (*values.shape[:-1], 1))
    return np.concatenate([values[..., : len(laws)], means], axis=-1)


def sobol_members(indices: Sequence[Index], m: int, total: bool) -> Mask:
    """Which indices count toward the total or first-order Sobol index of y_m."""
    degrees = np.array([nu[m - 1] if len(nu) >= m else 0 for nu in indices])
    return (degrees > 0) & (total | (degrees == [sum(nu) for nu in indices]))


class Expansion:
    """Q(y) = sum over nu of c_nu P_nu(y), with orthonormal P_nu.

    It needs no mesh, is the same on every rank, and nothing in it is collective. Numbers shift and
    scale it, as in `1.8 * Q + 32`. See `Result.quantities` and `SolutionField.apply`.
    """

    def __init__(
        self,
        indices: Sequence[Index],
        coefficients: ArrayLike,
        distributions: Sequence[Distribution],
        required: int | None = None,
        error_estimate: float | None = None,
        names: Sequence[str] = (),
    ) -> None:
        #: The multi-indices nu; the zero index is first.
        self.indices = tuple(indices)
        #: The coefficients c_nu.
        self.coefficients = np.array(coefficients, dtype=np.float64)
        #: The distribution of each parameter.
        self.distributions = tuple(distributions)
        #: The number of parameters that Q takes.
        self.num_parameters = len(self.distributions)
        #: Their names; y_1, y_2, ... for those that were given none.
        self.names = all_names(names, self.num_parameters)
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

    def without_rounding(self, rounding: float = 0.0) -> "Expansion":
        """Q, or the constant E[Q] if the deviation is within `rounding` or the mean's own.

        Sobol indices are shares, so those of rounding would look like any others.
        """
        if self.std() > max(rounding, ROUNDING * abs(self.mean())):
            return self
        coefficients = np.zeros_like(self.coefficients)
        coefficients[0] = self.mean()
        laws, error = self.distributions, self.error_estimate
        return Expansion(self.indices, coefficients, laws, self._required, error, self.names)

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

    def _mapped(self, factor: object, shift: object) -> "Expansion":
        if not isinstance(factor, Real) or not isinstance(shift, Real):
            return NotImplemented
        scale, error = number("the factor", factor), self.error_estimate
        coefficients = scale * self.coefficients
        coefficients[0] += number("the shift", shift)
        error = None if error is None else abs(scale) * error
        laws, required = self.distributions, self._required
        return Expansion(self.indices, coefficients, laws, required, error, self.names)

    def __add__(self, shift: float) -> "Expansion":
        return self._mapped(1, shift)

    def __mul__(self, factor: float) -> "Expansion":
        return self._mapped(factor, 0)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Expansion":
        return self._mapped(-1, 0)

    def __sub__(self, shift: float) -> "Expansion":
        return self._mapped(1, -shift) if isinstance(shift, Real) else NotImplemented

    def __rsub__(self, shift: float) -> "Expansion":
        return self._mapped(-1, shift)

    def __truediv__(self, divisor: float) -> "Expansion":
        return self._mapped(1 / divisor, 0) if isinstance(divisor, Real) else NotImplemented

    def __call__(self, y: ArrayLike | Mapping[str, ArrayLike]) -> Any:
        """Q at `y` of shape (..., parameters), or a dict or DataFrame by name; the result is (...).

        Parameters past `num_parameters` have no effect. Those of a series may be left out, from
        the end, and by name any may: they are then at their means.
        """
        points = checked_parameters(y, self.distributions, self._required, self.names)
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

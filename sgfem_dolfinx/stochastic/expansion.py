"""A scalar polynomial chaos expansion: the quantity of interest as a random variable.

For a multi-index nu, P_nu(y) is the product over m of the orthonormal polynomial of y_m that has
the degree nu_m.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, Mask
from ..errors import InputError, integer, number, numbers
from ..parallel import warn
from .distributions import Distribution
from .evaluation import HornerTree
from .indices import Index, factors
from .parameter_values import all_names, checked_parameters
from .probability import Samples

#: A NumPy float for one input, and an array for an array of inputs.
FloatOrArray: TypeAlias = Any

# Both bound the memory that many samples take.
_POINTS_AT_ONCE = 16_384
_DRAWS_AT_ONCE = 2**22
_DEFAULT_SAMPLES = 1_000_000
#: A deviation below this fraction of a solution or of a quantity is rounding.
ROUNDING = 1e-12


def basis_values(
    indices: Sequence[Index], distributions: Sequence[Distribution], y: Floats
) -> Iterator[Floats]:
    """P_nu(y), (samples,), for each index in turn; `y` has shape (samples, parameters)."""
    num_active = max(map(len, indices))
    tables = []  # for each parameter, its polynomials as (degrees, samples)
    for position, law in enumerate(distributions[:num_active]):
        highest_degree = max(nu[position] for nu in indices if len(nu) > position)
        tables.append(law.polynomials(y[:, position], highest_degree))
    for nu in indices:
        values = np.ones(len(y))
        for table, n in zip(tables, nu, strict=False):
            if n:
                values *= table[n]
        yield values


def sobol_members(indices: Sequence[Index], m: int, total: bool) -> Mask:
    """Which indices count toward the total or first-order Sobol index of y_m."""
    degrees = np.array([nu[m - 1] if len(nu) >= m else 0 for nu in indices])
    uses_y_m = degrees > 0
    if total:
        return uses_y_m
    uses_no_other = degrees == [sum(nu) for nu in indices]
    return uses_y_m & uses_no_other


class Expansion:
    """Q(y) = sum over nu of c_nu P_nu(y), with orthonormal P_nu.

    It needs no mesh, is the same on every rank, and nothing in it is collective. Numbers shift and
    scale it, as in `1.8 * Q + 32`. See `Result.quantities` and `SolutionField.apply`.

    Under the reduced method, a small linear system gives the values of Q. The c_nu are then fitted
    to those when they are first asked for, and serve only for the Sobol indices.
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
        self._describe(distributions, required, error_estimate, names)

    def _describe(
        self,
        distributions: Sequence[Distribution],
        required: int | None,
        error_estimate: float | None,
        names: Sequence[str],
    ) -> None:
        """Set all that does not depend on how Q is evaluated."""
        #: The distribution of each parameter.
        self.distributions = tuple(distributions)
        #: The number of parameters that Q takes.
        self.num_parameters = len(self.distributions)
        #: Their names; y_1, y_2, ... for those that were given none.
        self.names = all_names(names, self.num_parameters)
        #: The estimate of E|Q - this|; None if no dual solution has corrected it.
        self.error_estimate = error_estimate
        # How many parameters an array y must hold; the modes of a series may be left out.
        self._required = self.num_parameters if required is None else required
        # The latest samples, after what tells them from others.
        self._last_samples: tuple[object, Samples] | None = None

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

    def _standard_error(self) -> float:
        """That of `mean` and `std`, if they were sampled."""
        return 0.0

    def without_rounding(self, rounding: float = 0.0) -> "Expansion":
        """Q, or the constant E[Q] if its deviation is mere rounding.

        Sobol indices are fractions, so those of rounding errors would look like any others.

        Args:
            rounding: A deviation up to this is rounding, as is one up to 1e-12 of the mean.
        """
        if self.std() > max(rounding, ROUNDING * abs(self.mean())):
            return self
        coefficients = np.zeros_like(self.coefficients)
        coefficients[0] = self.mean()
        return self._with_coefficients(coefficients, self.error_estimate)

    def _with_coefficients(self, coefficients: Floats, error_estimate: float | None) -> "Expansion":
        """Another expansion in the same polynomials."""
        return Expansion(
            indices=self.indices,
            coefficients=coefficients,
            distributions=self.distributions,
            required=self._required,
            error_estimate=error_estimate,
            names=self.names,
        )

    def sobol_first(self) -> Floats:
        """For each parameter, the fraction of Var Q that it causes alone; 0 if Var Q = 0."""
        return self._sobol(total=False)

    def sobol_total(self) -> Floats:
        """For each parameter, the fraction of Var Q in which it takes part; 0 if Var Q = 0."""
        return self._sobol(total=True)

    def _sobol(self, total: bool) -> Floats:
        """For each y_m, the sum of c_nu^2 / Var Q over the nu that use it: at all, or alone."""
        variances = np.zeros(self.num_parameters)
        for nu, coefficient in zip(self.indices, self.coefficients, strict=True):
            positions = [m - 1 for m, _ in factors(nu)]
            if total or len(positions) == 1:
                variances[positions] += coefficient**2
        whole_variance = np.sum(self.coefficients[1:] ** 2)
        if whole_variance == 0:
            return variances
        return variances / whole_variance

    def _mapped(self, factor: object, shift: object) -> "Expansion":
        """factor * Q + shift, or `NotImplemented` unless both are numbers."""
        if not isinstance(factor, Real) or not isinstance(shift, Real):
            return NotImplemented
        scale = number("the factor", factor)
        error = None if self.error_estimate is None else abs(scale) * self.error_estimate
        return self._scaled(scale, number("the shift", shift), error)

    def _scaled(self, scale: float, shift: float, error_estimate: float | None) -> "Expansion":
        """scale * Q + shift."""
        coefficients = scale * self.coefficients
        coefficients[0] += shift
        return self._with_coefficients(coefficients, error_estimate)

    def __add__(self, shift: float) -> "Expansion":
        return self._mapped(1, shift)

    def __mul__(self, factor: float) -> "Expansion":
        return self._mapped(factor, 0)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Expansion":
        return self._mapped(-1, 0)

    def __sub__(self, shift: float) -> "Expansion":
        return self._mapped(1, -shift) if isinstance(shift, Real) else NotImplemented

    def __rsub__(self, shift: float) -> "Expansion":
        return self._mapped(-1, shift)

    def __truediv__(self, divisor: float) -> "Expansion":
        return self._mapped(1 / divisor, 0) if isinstance(divisor, Real) else NotImplemented

    def __call__(self, y: ArrayLike | Mapping[str, ArrayLike]) -> FloatOrArray:
        """Q at given values of the parameters.

        Args:
            y: An array of shape (..., parameters), or a dict or DataFrame by name. Parameters past
                `num_parameters` have no effect. Those of a series may be left out, from the end,
                and by name any may: they are then at their means.

        Returns:
            The values, of shape (...).
        """
        points = checked_parameters(y, self.distributions, self._required, self.names)
        shape = points.shape[:-1]
        rows = points.reshape(math.prod(shape), self.num_parameters)
        values = self._at(rows.T).reshape(shape)
        return values[()]  # an array without axes becomes a number

    def _at(self, y: Floats) -> Floats:
        """Q, (points,), at unchecked `y` of shape (parameters, points)."""
        batches = np.array_split(y, y.shape[1] // _POINTS_AT_ONCE + 1, axis=1)
        return np.concatenate([self._evaluate(self.coefficients, batch) for batch in batches])

    def sample(self, size: int, *, seed: int = 0) -> Floats:
        """Q at random values of the parameters.

        Args:
            size: The number of samples.
            seed: The seed of the random numbers. It gives the same samples on every rank.
        """
        values = np.empty(integer("size", size, 1))
        generator = random_numbers(seed)
        batch_size = _DRAWS_AT_ONCE // max(self.num_parameters, 64)
        for batch in np.array_split(values, math.ceil(len(values) / batch_size)):
            draws = [law.draw(len(batch), generator) for law in self.distributions]
            batch[:] = self._at(np.reshape(draws, (len(draws), len(batch))))
        return values

    def _samples(self, size: int | None, seed: int) -> Samples:
        """The latest are kept, as several statistics often need them."""
        key = (size, seed, self._state())
        if self._last_samples is None or self._last_samples[0] != key:
            self._last_samples = (key, self._new_samples(size, seed))
        return self._last_samples[1]

    def _state(self) -> object:
        """What a user may change in place, and the samples depend on."""
        return self.coefficients.tobytes()

    def _new_samples(self, size: int | None, seed: int) -> Samples:
        return Samples(self.sample(_DEFAULT_SAMPLES if size is None else size, seed=seed))

    def quantile(self, p: ArrayLike, *, samples: int | None = None, seed: int = 0) -> FloatOrArray:
        """The value that Q stays below with probability `p`, estimated from samples.

        Args:
            p: A probability, or an array of them.
            samples: The number of samples; by default a million. Under the reduced method they are
                weighted Sobol points that reach far into the tails, and by default as many as take
                a few seconds.
            seed: The seed of the random numbers.
        """
        levels = numbers("p", p)
        for level in levels.ravel():
            number("p", level, 0, 1)
        return self._samples(samples, seed).quantile(levels)

    def exceedance(
        self, threshold: ArrayLike, *, samples: int | None = None, seed: int = 0
    ) -> FloatOrArray:
        """P(Q > threshold), estimated from samples. `exceedance_range` has the error.

        If no sample exceeds a threshold, a warning says how large the probability may still be.

        Args:
            threshold: A value of Q, or an array of them.
            samples: The number of samples, as for `quantile`.
            seed: The seed of the random numbers.
        """
        drawn = self._samples(samples, seed)
        limits = _thresholds(threshold)
        largest_sample = drawn.values[-1]
        for limit in limits[limits >= largest_sample].ravel().tolist():
            warn(drawn.unresolved(limit, self.error_estimate))
        return drawn.exceedance(limits)

    def exceedance_range(
        self, threshold: ArrayLike, *, samples: int | None = None, seed: int = 0
    ) -> Floats:
        """The least and the greatest P(Q > threshold) that `error_estimate` and the sampling allow.

        Args:
            threshold: A value of Q, or an array of them.
            samples: The number of samples, as for `quantile`.
            seed: The seed of the random numbers.

        Returns:
            The two probabilities, along a new last axis.
        """
        if self.error_estimate is None:
            raise InputError(
                "no dual solution has corrected this quantity, so it has no error estimate; "
                "make it the goal of a run"
            )
        drawn = self._samples(samples, seed)
        limits = _thresholds(threshold)
        ranges = [drawn.exceedance_range(t, self.error_estimate) for t in limits.ravel()]
        return np.reshape(ranges, (*limits.shape, 2))

    def _form(self) -> str:
        """How Q is given, for its printed form."""
        return f"{len(self.indices)} terms"

    def __repr__(self) -> str:
        error = self.error_estimate
        trust = "no dual solution and no estimate" if error is None else f"error {error:.3g}"
        return (
            f"Expansion(mean={self.mean():.8g}, std={self.std():.4g}, "
            f"{self._form()} in {self.num_parameters} parameters, {trust})"
        )


def random_numbers(seed: int) -> np.random.Generator:
    """The generator for a user's seed, which may be anything that NumPy takes as one."""
    if isinstance(seed, int | float):
        integer("seed", seed)
    return np.random.default_rng(seed)


def standard_error_of(quantity: Expansion) -> float:
    """How far its mean and deviation may be from those of its own values."""
    return quantity._standard_error()  # noqa: SLF001


def samples_of(quantity: Expansion, size: int | None, seed: int) -> Samples:
    """Those from which a quantity's quantiles and probabilities are taken."""
    return quantity._samples(size, seed)  # noqa: SLF001


def _thresholds(given: ArrayLike) -> Floats:
    limits = numbers("the threshold", given)
    if np.isnan(limits).any():
        raise InputError("the threshold is not a number")
    return limits

"""What can be learnt of a function of the parameters by evaluating and sampling it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import InputError, integer, number, numbers
from ..parallel import warn
from .display import card
from .joint_law import JointLaw, Origin, random_numbers
from .laws import Copula, Laws
from .parameter_values import all_names, checked_parameters
from .probability import Samples

#: A NumPy float for one input, and an array for an array of inputs.
FloatOrArray: TypeAlias = Any

_DEFAULT_SAMPLES = 1_000_000
_SAMPLES_TO_SHOW = 2**15


class RandomVariable(ABC):
    """Q(y). `Expansion` is the public kind."""

    # These defaults also serve for pickles that lack them.
    #: The name of the goal; empty for any other quantity. Pictures show it, and you may set it.
    name = ""
    _copula = Copula()
    _origin = Origin()

    def __init__(
        self, laws: Laws, required: int | None, error_estimate: float | None, names: Sequence[str]
    ) -> None:
        self._copula = laws.copula
        #: The distribution of each parameter.
        self.distributions = tuple(laws.marginals)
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

    @property
    def _laws(self) -> Laws:
        return Laws(self.distributions, self._copula)

    @property
    def inputs(self) -> JointLaw:
        """The joint law of the parameters."""
        return JointLaw(self._laws, self.names)

    @abstractmethod
    def mean(self) -> float:
        """E[Q]."""

    @abstractmethod
    def variance(self) -> float:
        """Var Q."""

    @abstractmethod
    def _at(self, y: Floats) -> Floats:
        """Q, (points,), at unchecked `y` of shape (points, parameters)."""

    def std(self) -> float:
        """The standard deviation of Q."""
        return self.variance() ** 0.5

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
        values = self._at(rows).reshape(shape)
        return values[()]  # an array without axes becomes a number

    def sample(self, size: int, *, seed: int = 0) -> Floats:
        """Q at random values of the parameters, which are `inputs.rvs(size, seed)`.

        Args:
            size: The number of samples.
            seed: The seed of the random numbers. It gives the same samples on every rank.
        """
        batches = self._laws.draws(integer("size", size, 1), random_numbers(seed))
        return np.concatenate([self._at(y) for y in batches])

    def _samples(self, size: int | None, seed: int) -> Samples:
        """The latest are kept, as several statistics often need them."""
        key = (size, seed, self._state())
        if self._last_samples is None or self._last_samples[0] != key:
            self._last_samples = (key, self._new_samples(size, seed))
        return self._last_samples[1]

    def _state(self) -> object:
        """What a user may change in place, and the samples depend on."""
        return None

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
        return self._samples(samples, seed).quantile(probabilities(p))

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

    def tail_mean(self, p: ArrayLike, *, samples: int | None = None, seed: int = 0) -> FloatOrArray:
        """The mean of Q above its quantile `p`: the conditional value at risk.

        For the lower tail, take `-(-Q).tail_mean(p)`.

        Args:
            p: A probability below 1, or an array of them.
            samples: The number of samples, as for `quantile`.
            seed: The seed of the random numbers.
        """
        levels = probabilities(p)
        if np.any(levels == 1):
            raise InputError("p must be below 1 for the mean of a tail")
        drawn = self._samples(samples, seed)
        return np.reshape([drawn.tail_mean(level) for level in levels.ravel()], levels.shape)[()]

    def _repr_html_(self) -> str:
        error = self.error_estimate
        facts = {"mean": f"{self.mean():.6g}", "standard deviation": f"{self.std():.4g}"}
        drawn = self._new_samples(_SAMPLES_TO_SHOW, seed=0)
        low, high = drawn.quantile(np.array([0.05, 0.95]))
        facts["5% and 95% quantiles"] = f"{low:.4g}, {high:.4g}"
        facts["error estimate"] = "none" if error is None else f"{error:.2g}"
        varies = self.std() > 0 and np.ptp(drawn.values) > 0
        return card(self.name or "quantity", facts, drawn if varies else None)


def probabilities(p: ArrayLike) -> Floats:
    """A user's probabilities, checked."""
    levels = numbers("p", p)
    for level in levels.ravel():
        number("p", level, 0, 1)
    return levels


def samples_of(quantity: RandomVariable, size: int | None, seed: int) -> Samples:
    """Those from which a quantity's quantiles and probabilities are taken."""
    return quantity._samples(size, seed)  # noqa: SLF001


def _thresholds(given: ArrayLike) -> Floats:
    limits = numbers("the threshold", given)
    if np.isnan(limits).any():
        raise InputError("the threshold is not a number")
    return limits

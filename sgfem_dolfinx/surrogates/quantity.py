"""A quantity of the reduced method, as an `Expansion`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .. import fitted
from ..arrays import Floats
from ..errors import integer
from ..parallel import warn
from ..stochastic.expansion import ROUNDING, Expansion, random_numbers
from ..stochastic.indices import Index
from ..stochastic.probability import Samples
from .chaos_fit import ChaosFit, chaos_fit
from .factors import Factors
from .moments import affordable_points
from .points import Directions, draw, draw_in_parts
from .small_system import SmallSystem

_SEED_OF_FITS = 100  # no stage of a run's sampling has it
_POINTS_AT_ONCE = 16_384


@dataclass(frozen=True, eq=False)
class Goal:
    """One of the small system's own goals."""

    system: SmallSystem
    number: int

    def __call__(self, y: Floats) -> Floats:
        """Q at each row of y."""
        return np.concatenate([part.goals[self.number] for part in self.system.in_batches(y)])


@dataclass(frozen=True, eq=False, kw_only=True)
class AppliedFunctional:
    """sum_t theta_t(y) (l_t . c(y) + offset_t), for the coordinates c of one solution."""

    system: SmallSystem
    #: The solution's position: 0 for u.
    solution: int
    factors: Factors
    #: The l_t, (terms, size of the basis); and the offsets, (terms,).
    vectors: Floats
    offsets: Floats

    def __call__(self, y: Floats) -> Floats:
        """Its value at each row of y."""
        values = []
        for batch in np.array_split(y, len(y) // _POINTS_AT_ONCE + 1):
            thetas = self.factors(self.factors.centred(batch))
            coordinates = self.system.solve(batch).coordinates[self.solution]
            values.append(np.sum(thetas * (coordinates @ self.vectors.T + self.offsets), axis=1))
        return np.concatenate(values)


@dataclass(frozen=True, eq=False, kw_only=True)
class Surrogate:
    """Q~(y) = `scale` * `function`(y) + `shift`, with its mean and its deviation."""

    function: Goal | AppliedFunctional
    scale: float = 1.0
    shift: float = 0.0
    mean: float
    std: float
    #: The standard error of those two, as the root of the sum of their squares.
    standard_error: float
    #: Where its tails are.
    directions: Directions

    def __call__(self, y: Floats) -> Floats:
        """Q~ at each row of y."""
        if self.scale == 0:
            return np.full(len(y), self.shift)
        return self.scale * self.function(y) + self.shift

    def mapped(self, scale: float, shift: float) -> "Surrogate":
        """scale * Q~ + shift."""
        return replace(
            self,
            scale=scale * self.scale,
            shift=scale * self.shift + shift,
            mean=scale * self.mean + shift,
            std=abs(scale) * self.std,
            standard_error=abs(scale) * self.standard_error,
        )

    def without_rounding(self, rounding: float) -> "Surrogate":
        """The constant E Q~ if the deviation is at most `rounding`, or that of the mean."""
        if self.std > max(rounding, ROUNDING * abs(self.mean)):
            return self
        return self.mapped(0.0, self.mean)


class ReducedQuantity(Expansion):
    """`Expansion` explains the arguments after the first."""

    def __init__(
        self,
        surrogate: Surrogate,
        required: int,
        error_estimate: float | None,
        names: Sequence[str],
    ) -> None:
        self._surrogate = surrogate
        self._system = surrogate.function.system
        self._describe(self._system.factors.laws, required, error_estimate, names)

    def mean(self) -> float:
        return self._surrogate.mean

    def variance(self) -> float:
        return self._surrogate.std**2

    def _standard_error(self) -> float:
        return self._surrogate.standard_error

    def without_rounding(self, rounding: float = 0.0) -> Expansion:
        surrogate = self._surrogate.without_rounding(rounding)
        return ReducedQuantity(surrogate, self._required, self.error_estimate, self.names)

    def _scaled(self, scale: float, shift: float, error_estimate: float | None) -> Expansion:
        surrogate = self._surrogate.mapped(scale, shift)
        return ReducedQuantity(surrogate, self._required, error_estimate, self.names)

    def _at(self, y: Floats) -> Floats:
        return self._surrogate(y.T)

    def _state(self) -> object:
        return None

    def _new_samples(self, size: int | None, seed: int) -> Samples:
        if size is None:
            size = affordable_points(self._system.cost, fitted.WORK_FOR_QUANTILES)
        directions, count = self._surrogate.directions, integer("samples", size, 1)
        first_seed = int(random_numbers(seed).integers(2**31))
        values, weights = [], []
        for points in draw_in_parts(self.distributions, directions, count, first_seed):
            values.append(self._surrogate(points.y))
            weights.append(points.weights)
        return Samples(np.concatenate(values), np.concatenate(weights))

    def _form(self) -> str:
        return f"a system of size {self._system.size}"

    @cached_property
    def _fit(self) -> ChaosFit:
        """A chaos expansion of Q~, as good as a tenth of the error estimate if that can be had."""
        surrogate, laws = self._surrogate, self.distributions
        if surrogate.std == 0:
            return ChaosFit(laws, [()], np.array([[surrogate.mean]]), misfit=0.0)
        count = affordable_points(self._system.cost, fitted.WORK_FOR_FITS)
        points = draw(laws, surrogate.directions, min(count, fitted.POINTS_FOR_FITS), _SEED_OF_FITS)
        error = 0.0 if self.error_estimate is None else self.error_estimate
        accuracy = min(error / surrogate.std, fitted.DEVIATION_ACCURACY) / 10
        return chaos_fit(laws, points, surrogate(points.y)[None], accuracy)

    @cached_property
    def indices(self) -> tuple[Index, ...]:  # type: ignore[override]
        """The multi-indices of the fit."""
        return tuple(self._fit.indices)

    @cached_property
    def coefficients(self) -> Floats:  # type: ignore[override]
        """Those of the fit, but for the mean, which sampling has found more accurately."""
        return np.append(self.mean(), self._fit.coefficients[0, 1:])

    def _sobol(self, total: bool) -> Floats:
        missed = self._fit.misfit**2
        if missed > fitted.VARIANCE_MISSED_BY_SOBOL:
            warn(
                f"the Sobol indices come from polynomials that miss about {min(missed, 1):.0%} of "
                "the quantity's variance, so they are rough"
            )
        return super()._sobol(total)


def surrogate_of(quantity: ReducedQuantity) -> Surrogate:
    """What stands behind a quantity of the reduced method."""
    return quantity._surrogate  # noqa: SLF001

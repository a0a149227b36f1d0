"""A function of the parameters whose statistics come from sampling it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from .. import fitted
from ..arrays import Floats
from ..errors import InputError
from ..parallel import warn
from .chaos_fit import ChaosFit, chaos_fit
from .laws import Laws
from .moments import Sampling, affordable_points
from .points import Directions, Points, directions_for, draw, draw_in_parts
from .probability import Samples

#: A deviation below this fraction of a solution or of a quantity is rounding.
ROUNDING = 1e-12
_SEED_OF_FITS = 100  # no stage of a run's sampling has it


class Function(Protocol):
    """A scalar function of the parameters."""

    @property
    def laws(self) -> Laws:
        """Those of the parameters."""

    @property
    def cost(self) -> int:
        """About what a value costs, in multiplications of a matrix product."""

    @property
    def form(self) -> str:
        """How it is given, for the printed form of a quantity."""

    def __call__(self, y: Floats) -> Floats:
        """Its value at each row of y."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Surrogate:
    """Q~(y) = `scale` * `function`(y) + `shift`, with its mean and its deviation."""

    function: Function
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

    def samples(self, count: int | None, seed: int) -> Samples:
        """Weighted ones; by default as many as take a few seconds."""
        if count is None:
            count = affordable_points(self.function.cost, fitted.WORK_FOR_QUANTILES)
        values, weights = [], []
        for points in draw_in_parts(self.function.laws, self.directions, count, seed):
            values.append(_finite(self(points.y), self.mean))
            weights.append(points.weights)
        return Samples(np.concatenate(values), np.concatenate(weights))

    def fit(self, error: float) -> ChaosFit:
        """A chaos expansion of Q~, as good as a tenth of its `error` if that can be had."""
        laws = self.function.laws
        if self.std == 0:
            return ChaosFit(laws.base, [()], np.array([[self.mean]]), misfit=0.0)
        count = affordable_points(self.function.cost, fitted.WORK_FOR_FITS)
        points = draw(laws, self.directions, min(count, fitted.POINTS_FOR_FITS), _SEED_OF_FITS)
        accuracy = min(error / self.std, fitted.DEVIATION_ACCURACY) / 10
        return chaos_fit(laws.base, points, _finite(self(points.y), self.mean)[None], accuracy)


def _finite(values: Floats, substitute: float) -> Floats:
    """Points reach so far out that a root or a logarithm may fail, at a negligible weight."""
    return np.where(np.isfinite(values), values, substitute)


@dataclass(frozen=True, eq=False)
class Combination:
    """A `Function` that applies a user's `operation` to the values of other ones."""

    operation: Callable[..., Floats]
    parts: Sequence[Function]
    #: Those of the part with the most parameters.
    laws: Laws

    @property
    def cost(self) -> int:
        return sum(part.cost for part in self.parts)

    @property
    def form(self) -> str:
        return "a function of other quantities"

    def operands(self, y: Floats) -> list[Floats]:
        """Each part at each row of y."""
        return [part(y[:, : len(part.laws)]) for part in self.parts]

    def applied(self, operands: Sequence[Floats]) -> Floats:
        """The operation, checked."""
        with np.errstate(all="ignore"):
            values = np.asarray(self.operation(*operands))
        if values.shape != operands[0].shape or values.dtype.kind not in "biuf":
            raise InputError(
                "combine needs a function that takes arrays, as NumPy's do, and returns a real "
                "number for each of their entries"
            )
        return values.astype(float)

    def __call__(self, y: Floats) -> Floats:
        return self.applied(self.operands(y))


def combined(
    combination: Combination, errors: Sequence[float] | None
) -> tuple[Surrogate, float | None]:
    """A combination with its statistics, and its error if its parts have these `errors`."""
    laws = combination.laws
    pilot = draw(laws, Directions.even(len(laws)), fitted.POINTS_OF_PILOT, seed=0)
    values = combination(pilot.y)
    chance = pilot.weights[~np.isfinite(values)].sum()
    if chance > fitted.NEGLIGIBLE_WEIGHT:
        raise InputError(
            f"the combined quantity is not finite, with a chance of about {chance:.1g}"
        )
    typical = float(np.median(values[np.isfinite(values)]))

    def evaluate(y: Floats) -> Floats:
        return _finite(combination(y), typical)[None]

    values = _finite(values, typical)[None]
    directions = directions_for(pilot, values)
    sampling = Sampling(evaluate, laws, directions, pilot, values)
    inherited = None if errors is None else _inherited_error(combination, errors, pilot)
    allowed = max(fitted.SAMPLING_SHARE * (inherited or 0), 1e-5 * sampling.moments[0].std)
    most_points = affordable_points(combination.cost, fitted.WORK_FOR_QUANTILES)
    sampling.reach(np.array([allowed]), min(most_points, fitted.MOST_POINTS_OF_COMBINATION))
    (moments,) = sampling.moments
    if moments.error > fitted.UNSETTLED_COMBINATION * moments.std > ROUNDING * abs(moments.mean):
        warn(
            "the mean and the deviation of the combined quantity do not settle, and may not exist, "
            "as for a division by something that comes near zero. Its quantiles still hold"
        )
    surrogate = Surrogate(
        function=combination,
        mean=moments.mean,
        std=moments.std,
        standard_error=moments.standard_error,
        directions=directions,
    )
    return surrogate.without_rounding(0), None if inherited is None else inherited + moments.error


def _inherited_error(combination: Combination, errors: Sequence[float], points: Points) -> float:
    """The sum over the parts of the root mean square change, as each moves by its error."""
    operands = combination.operands(points.y)
    values = combination.applied(operands)
    error = 0.0
    for position, step in enumerate(errors):
        changes = np.zeros(len(values))
        for sign in (-1, 1):
            moved = list(operands)
            moved[position] = operands[position] + sign * step
            with np.errstate(invalid="ignore"):
                change = np.abs(combination.applied(moved) - values)
            changes = np.maximum(changes, _finite(change, 0))
        error += float(points.weights @ changes**2) ** 0.5
    return error

"""One goal's estimate under the reduced method, with what the loop may ask of it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .. import fitted
from ..adaptivity.messages import cut_modes_warnings, too_rough
from ..adaptivity.method import GoalEstimate, Target
from ..arrays import Floats
from ..stochastic.surrogate import Surrogate


@dataclass(frozen=True, eq=False, kw_only=True)
class ReducedEstimate(GoalEstimate):
    """`GoalEstimate` explains the methods. `error` is the sum of the mesh's error and the rest."""

    method = "reduced"

    #: The quantity; None without a goal.
    surrogate: Surrogate | None = field(repr=False)
    #: How far the estimate of E|Q - Q~| passes `error`, which holds for the mean and the deviation.
    surplus: float
    #: The number of full solves that have corrected those two.
    solves: int
    #: The part of `error` from the modes that no run can take in.
    unreachable: float
    #: The tightest tolerance, less what no step can reduce.
    usable_tolerance: float
    #: Why the rest cannot become as small as that, or None.
    limit: str | None
    #: Why the quantity has no mean or no variance, or None.
    divergence: str | None
    #: Where the goal's maximum lies; None if it is none, or the mesh's error is not estimated.
    peak: str | None
    #: What the modes that `num_modes` cuts off would add.
    cut_error: float
    #: Gives `mean_solutions`.
    means: Callable[[], tuple[Floats, Floats]] = field(repr=False)

    def reducible_error(self, drive: str) -> float:
        return self.error - self.factor * (self.rounding + self.unreachable)

    @property
    def is_mesh_fine_enough(self) -> bool:
        """Whether the mesh leaves enough of the tolerance to the rest."""
        return self.mesh_error <= fitted.MESH_SHARE * self.usable_tolerance

    def rough_deviation(self) -> float:
        return self.deviation()

    def deviation(self) -> float:
        return 0.0 if self.surrogate is None else self.surrogate.std

    def mean_solutions(self) -> tuple[Floats, Floats]:
        return self.means()

    def completed(self) -> "ReducedEstimate":
        return self

    def reason_for_limit(self, target: Target) -> str | None:
        if self.divergence is not None:
            return self.divergence
        is_too_coarse = any(
            part.space > fitted.ROUGHLY_RIGHT * part.norm for part in self.solutions
        )
        if self.unreachable > target.highest_tolerance and not is_too_coarse:
            return too_rough(self.system.model, self.unreachable)
        # A tolerance that is a share of zero, or lies in the rounding, has a better reason to stop.
        has_better_reason = target.stuck > 0 or target.highest_tolerance > 2 * target.tolerance
        return None if has_better_reason else self.limit

    def _keeps_rising(self, target: Target) -> bool:
        """Whether the last refinements have each raised the goal's size, and by no less than
        before."""
        count = fitted.RISES_OF_SINGULAR_MAXIMUM
        values = [row.goal for row in target.rows if row.is_refined][-count:]
        if len(values) < count:
            return False
        sizes = np.abs(np.array([*values, self.value]))
        rises = np.diff(sizes)
        is_lasting = rises[-1] >= fitted.LASTING_RISE * rises[0]
        return bool(is_lasting and np.all(rises > fitted.LEAST_SINGULAR_RISE * sizes[:-1]))

    def reason_for_stall(self, target: Target) -> str | None:
        if self.peak is not None and self._keeps_rising(target):
            return (
                f"the maximum sits on a singularity near {self.peak}, so it grows with every "
                "refinement. Take Functional.average round that point, leave the place out with "
                "over=, or round the corner in the mesh"
            )
        if target.stuck and self.unreachable > self.rounding:
            return too_rough(self.system.model, target.stuck)
        return None if target.stuck else self.limit

    def ignored_error(self, target: Target) -> float:
        return self.cut_error

    def warnings(self, target: Target) -> list[str]:
        warnings = cut_modes_warnings(self.cut_error, target)
        if self.divergence is not None and not np.isfinite(target.tolerance):
            warnings.append(self.divergence)
        own_error = self.error + self.surplus
        is_notable = self.error <= target.tolerance or self.surplus > self.error
        if is_notable and own_error > target.tolerance:
            if self.solves > 0:
                cause = f"{self.solves:,} full solves have corrected the mean and the deviation"
            else:
                cause = "the modes left out hardly change the mean and the deviation"
            warnings.append(
                f"{cause}, and the estimate of {self.error:.2g} is for those. The surrogate itself "
                f"is off by about {own_error:.2g}; its samples, quantiles and probabilities have "
                "that error, and exceedance_range counts it"
            )
        return warnings

"""One goal's estimate under the paper's method, with what the loop may ask of it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .. import fitted
from ..adaptivity.messages import cut_modes_warnings, too_rough
from ..adaptivity.method import GoalEstimate, Target
from ..arrays import Floats, Ints
from ..estimation.energy_estimate import EnergyEstimate
from .detail_indices import DetailIndices
from .far_modes import unseen_noise, with_far_modes
from .limits import modes_out_of_reach, too_many_indices
from .lognormal import limits as lognormal_limits
from .lognormal.direct_terms import with_direct_terms
from .quantity import CorrectedQuantity, Correction, deviation_lost
from .solver import Solved


@dataclass(frozen=True, eq=False, kw_only=True)
class ChaosEstimate(GoalEstimate):
    """`GoalEstimate` explains the methods, which are collective."""

    method = "chaos"

    solved: Solved = field(repr=False)
    #: The candidates for the index set; and how many further degrees each stands for.
    detail_indices: DetailIndices = field(repr=False)
    further_degrees: Ints = field(repr=False)
    #: Each index's part in the energies of u and z: (solutions, indices).
    energies: Floats = field(repr=False)
    #: For u and for z, the squared energy error that unseen modes of variance 1 would add.
    unseen_rates: Mapping[EnergyEstimate, float] = field(repr=False)
    #: The terms of the quantity; None without a goal.
    correction: Correction | None = field(default=None, repr=False)

    @cached_property
    def quantity(self) -> CorrectedQuantity | None:
        """The quantity to hand out. It holds no mesh, and is expanded only when asked."""
        if self.correction is None:
            return None
        return CorrectedQuantity(self.correction, self.error, self.rounding)

    def rough_deviation(self) -> float:
        return 0.0 if self.correction is None else self.correction.rough_std

    def deviation(self) -> float:
        return 0.0 if self.quantity is None else self.quantity.expansion.std()

    def mean_solutions(self) -> tuple[Floats, Floats]:
        return self.solved.primal.values[0], self.solved.duals[self.number].values[0]

    def completed(self) -> "ChaosEstimate":
        """The quantity takes in the terms past the detail indices that matter, and the error what
        the remaining ones would add to its deviation."""
        if self.correction is None or not 0 < self.error < math.inf:
            return self
        correction, of_modes, of_mesh = self.correction, 0.0, 0.0
        if self.detail_indices.counted:
            far = with_far_modes(
                correction, self.solved, self.number, sizes=self._far_mode_sizes(), error=self.error
            )
            correction = far.correction
            of_modes = far.truncation_error
            of_mesh = far.quadrature_error if self.with_mesh else 0.0
        correction, noise = with_direct_terms(correction, self.solved, self.number, self.error)
        rises = {
            "unseen modes": of_modes + of_mesh,
            "direct terms": deviation_lost(correction, noise),
        }
        error = self.error + sum(rises.values())
        shares = {name: share * self.error / error for name, share in self.safeguards.items()}
        for name, rise in rises.items():
            if rise:
                shares[name] = shares.get(name, 0.0) + rise / error
        completed = replace(self, correction=correction, error=error, safeguards=shares)
        return _with_mesh_error(completed, of_mesh) if of_mesh else completed

    def _far_mode_sizes(self) -> Floats:
        """(solutions, indices): bounds on the squared error that all unseen modes together cause in
        each coefficient of u and z."""
        # The rates hold a factor of at least 1 / 3, which a bound must not have.
        rates = np.array([self.unseen_rates[solution] for solution in self.solutions])
        squares = 3 * self.detail_indices.counted * rates
        relative = squares / np.maximum(self.energies.sum(axis=1), 1e-300)
        return self.energies * math.sqrt(relative.max())

    def reason_for_limit(self, target: Target) -> str | None:
        rates = [self.unseen_rates[solution] for solution in target.driving]
        level = self.solved.level
        out_of_reach = modes_out_of_reach(level, self.detail_indices, rates, target)
        return out_of_reach or too_many_indices(self, target)

    def reason_for_stall(self, target: Target) -> str | None:
        """The causes that only this method has: a log-normal field that is too wild for
        polynomials, or a series with more modes than a run can take in."""
        is_for_goal = len(target.driving) == 2
        shares = self.safeguards if is_for_goal else target.driving[0].safeguards
        if reason := lognormal_limits.too_many_terms(shares, target):
            return reason
        if not target.stuck:
            return lognormal_limits.too_wild(self.refinable.model, target)
        is_rounding = shares.get("rounding", 0) > fitted.BLAMED_SHARE
        if shares.get("unseen modes", 0) > fitted.BLAMED_SHARE and not is_rounding:
            return too_rough(self.system.model, target.stuck)
        return None

    def ignored_error(self, target: Target) -> float:
        return self._rise(target, self.detail_indices.ignored)

    def warnings(self, target: Target) -> list[str]:
        return cut_modes_warnings(self._rise(target, self.system.model.spectrum.cut), target)

    def _rise(self, target: Target, variance: float) -> float:
        """What unseen modes of this variance would add to the target's error: through the energy
        errors, and as noise in the quantity's deviation."""
        squares = np.square([solution.total for solution in target.driving])
        rates = np.array([self.unseen_rates[solution] for solution in target.driving])
        rise = np.sqrt(squares + variance * rates).prod() - np.sqrt(squares).prod()
        if variance and self.correction is not None and len(target.driving) == 2:
            spectrum, in_view = self.system.model.spectrum, self.detail_indices.parameters
            noise = unseen_noise(self.correction, spectrum, in_view, variance)
            rise += deviation_lost(self.correction, noise)
        return float(rise)


def _with_mesh_error(estimate: ChaosEstimate, error: float) -> ChaosEstimate:
    """Counts a part of the estimate as the data's, and puts it on the largest cells' edges."""
    grid = estimate.refinable.grid
    weights = grid.sum_on_edges(grid.volumes[:, None] ** 2)
    indicators = estimate.data_indicators + error * weights / grid.comm.allreduce(weights.sum())
    return replace(estimate, data_error=estimate.data_error + error, data_indicators=indicators)

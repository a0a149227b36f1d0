"""Foresees that a run would need more modes, or more indices, than it can have."""

import math
from collections.abc import Sequence

import numpy as np

from .. import fitted
from ..adaptivity.messages import too_rough
from ..adaptivity.method import GoalEstimate, Target
from ..stochastic.indices import MAX_INDICES
from ..system import coercivity
from .detail_indices import DetailIndices
from .level import ChaosLevel


def modes_out_of_reach(
    level: ChaosLevel, detail_indices: DetailIndices, rates: Sequence[float], target: Target
) -> str | None:
    """The reason to stop if the modes past the last that a run can take in rule out the target.

    Unseen modes of variance s^2 leave the energy error sqrt(rate s^2) in each driving solution,
    which has one of the `rates`. If the modes that the target needs would be refused, that
    happens now. Collective.
    """
    is_too_coarse = any(part.space > fitted.ROUGHLY_RIGHT * part.norm for part in target.driving)
    if is_too_coarse or not detail_indices.counted:
        return None
    spectrum = level.system.model.spectrum

    def errors_after(parameters: int) -> np.ndarray:
        """Those that the modes past the first 0, 1, ..., `parameters` leave."""
        return np.sqrt(rates).prod() * spectrum.tails(parameters) ** (len(rates) / 2)

    parameters = detail_indices.parameters
    while errors_after(parameters)[-1] > target.highest_tolerance:
        if parameters >= spectrum.last:
            return too_rough(level.system.model, errors_after(parameters)[-1])
        parameters = min(2 * parameters, spectrum.last)
    surely_needed = np.count_nonzero(errors_after(parameters) > 2 * target.highest_tolerance)
    coercivity.check_ahead(level.system, int(surely_needed))
    return None


def too_many_indices(goal: GoalEstimate, target: Target) -> str | None:
    """The reason to stop if the indices would run out long before the target.

    The parametric error is taken to fall like (number of indices)^-rate, with the rate measured
    since the last level that had a third as many.
    """
    count = goal.basis_size
    present = math.prod(solution.param for solution in target.driving)
    earlier = [row for row in target.rows if row.indices <= count / 3]
    if count < fitted.INDICES_FOR_A_RATE or not earlier or present <= target.tolerance:
        return None
    row = earlier[-1]
    before = math.prod(
        row.mu_param if solution is goal.primal else row.zeta_param or 0
        for solution in target.driving
    )
    rate = max(math.log(max(before / present, 1)) / math.log(count / row.indices), 0.01)
    if present * (count / MAX_INDICES) ** (fitted.RATE_LEEWAY * rate) <= target.tolerance:
        return None
    return (
        f"the field is too wild or too rough for it: at the present rate the most indices, "
        f"{MAX_INDICES:,}, would bring the estimate to about "
        f"{present * (count / MAX_INDICES) ** rate:.1e}. Loosen the tolerance, lower the "
        "deviation or lengthen the correlation; or take the statistics from verify"
    )

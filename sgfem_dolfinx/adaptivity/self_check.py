"""Checks a run's estimates against how far its goal has moved.

If the error is k times the estimate on all levels, the goal moves by k times the estimate's fall.
That measures k, whatever makes the estimate too small.
"""

from collections.abc import Sequence

import numpy as np

from .. import fitted
from ..results.history import Level


def measured_factor(rows: Sequence[Level]) -> float:
    """What multiplies the estimate of the level after these: k if that is too large, or else 1.

    The rows' estimates hold their own factors already. As only earlier rows decide a factor, we can
    take those out again, and a resumed run finds the same ones.
    """
    goals, estimates, factor = list[float](), list[float](), 1.0
    for row in rows:
        assert row.goal is not None
        goals.append(row.goal)
        estimates.append(row.estimate / factor)
        factor = _factor(goals, estimates)
    return factor


def _factor(goals: list[float], estimates: list[float]) -> float:
    """k over the last steps: as few as halve the estimate, but a few at least."""
    starts = range(len(goals) - fitted.SELF_CHECK_STEPS)
    if not starts:
        return 1.0
    start = max((i for i in starts if estimates[i] >= 2 * estimates[-1]), default=0)
    # An estimate that has not yet halved would make any movement look large.
    fall = max(estimates[start] - estimates[-1], max(estimates[start:]) / 2)
    moved, steps = abs(goals[-1] - goals[start]), np.abs(np.diff(goals[start:]))
    # A single leap, as when the mesh first sees some feature, tells nothing of what is left.
    steady = min(moved, 2 * (moved - float(steps.max())))
    return steady / fall if steady > fitted.ALLOWED_FACTOR * fall > 0 else 1.0

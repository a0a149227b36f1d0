"""The reasons for which only a run with a log-normal field stalls."""

from collections.abc import Mapping

import numpy as np

from ... import fitted
from ...adaptivity.method import Target
from ...model import Model


def too_many_terms(safeguards: Mapping[str, float], target: Target) -> str | None:
    """The reason to stop if the terms that the quantity cannot keep pass the tolerance alone.

    `safeguards` has each one's share of the target's error.
    """
    error = safeguards.get("direct terms", 0) * target.error
    if error <= target.tolerance:
        return None
    return (
        "the log-normal field gives the quantity more terms than can be kept. A tolerance "
        f"of {2 * error:.2g} can be reached; for a tighter one, lower the deviation or "
        "lengthen the correlation, or take the statistics from verify"
    )


def too_wild(model: Model, target: Target) -> str | None:
    """The reason to stop if higher degrees have made the estimate grow far above its least."""
    if model.lognormal_input is None:
        return None
    estimates = [*(row.estimate for row in target.rows), target.error]
    since_least = target.rows[int(np.argmin(estimates)) :]
    parametric_steps = [row for row in since_least if row.step != "space"]
    has_grown = target.error > fitted.WILD_GROWTH * min(estimates)
    if len(parametric_steps) < fitted.WILD_STEPS or not has_grown:
        return None
    return (
        "the field is too wild for it: higher degrees make the estimate grow. A tolerance "
        f"of {1.1 * min(estimates):.2g} can be reached; for a tighter one, lower the "
        "deviation, or take the statistics from verify"
    )

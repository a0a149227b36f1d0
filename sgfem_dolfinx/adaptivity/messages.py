"""What both methods say of the modes that a run leaves out."""

import math

from ..model.uncertainty import Uncertainty
from .method import Target


def too_rough(model: Uncertainty, error: float) -> str:
    """The message for a field whose last modes alone cause this error."""
    return (
        f"the field is too rough: its modes past the first {model.spectrum.last:,}, which is all "
        f"that a run can take in, alone cause about {error:.2g}. A tolerance of {3 * error:.1e} "
        "can be reached; for a tighter one, choose a smoother field or a longer correlation "
        "length, or take the statistics from verify"
    )


def cut_modes_warnings(rise: float, target: Target) -> list[str]:
    """A warning if the modes that `num_modes` cuts off would raise the estimate by more than the
    error and the tolerance."""
    tolerance = target.tolerance if math.isfinite(target.tolerance) else 0
    if not rise > max(target.error, tolerance):
        return []
    return [
        f"the modes that num_modes cuts off would add about {rise:.2g} to the error "
        f"estimate of {target.error:.2g}; without num_modes they are counted"
    ]

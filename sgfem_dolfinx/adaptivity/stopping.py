"""The reasons for which a run ends."""

import math
from collections.abc import Sequence

from ..estimation.estimate import Estimate
from ..results.history import Level
from .marking import drivers
from .settings import Settings

_PATIENCE = 30  # levels without a smaller estimate

#: A status and a message.
Verdict = tuple[str, str]


def error_of(found: Estimate, settings: Settings) -> float:
    """What is compared with the tolerance."""
    parts = drivers(found, settings.drive)
    return found.error_estimate if len(parts) == 2 else parts[0].total


def shortfall(found: Estimate, settings: Settings) -> str:
    """How messages say that the tolerance is not met."""
    return f"with the estimate {error_of(found, settings):.3g} above the tolerance {settings.tol:g}"


def verdict_on(found: Estimate, settings: Settings, rows: Sequence[Level]) -> Verdict | None:
    """Why this level, which follows `rows`, is the last; or None."""
    error, tol = error_of(found, settings), settings.tol
    if not math.isfinite(error):
        advice = "scale the data to sizes nearer 1"
        return "solver failed", f"stopped: the estimate is not finite; {advice}"
    if tol is None:
        return "solved", "solved once, with no tolerance to meet"
    if error <= tol:
        return "converged", f"converged: the estimate {error:.3g} meets the tolerance {tol:g}"
    short = shortfall(found, settings)
    if len(rows) + 1 >= settings.max_levels:
        return "limit", f"stopped at max_levels = {settings.max_levels}, {short}"
    parts = drivers(found, settings.drive)
    # The last gains of new indices are cheap to take; those of a finer mesh are not.
    for name, theta, share in (
        ("space", settings.theta_space, 0.999),
        ("param", settings.theta_param, 0.95),
    ):
        floor = math.prod(getattr(part, name) for part in parts)
        if theta == 0 and floor > max(tol, share * error):
            return "stalled", f"stalled {short}: theta_{name} = 0 leaves {floor:.3g} untouched"
    if math.prod(math.hypot(p.space, p.param) for p in parts) + found.data_error < error / 2:
        return "stalled", f"stalled {short}: it is mostly rounding or the linear solver's error"
    estimates = [*(row.estimate for row in rows), error]
    if len(estimates) > _PATIENCE and min(estimates[-_PATIENCE:]) >= min(estimates[:-_PATIENCE]):
        return "stalled", f"stalled {short}: it has not fallen in {_PATIENCE} levels"
    return None

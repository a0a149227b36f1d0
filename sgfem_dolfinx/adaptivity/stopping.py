"""The reasons for which a run ends, whatever its method. All is collective."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .. import fitted
from .goal_warnings import dual_estimate_grows, unbounded_goal
from .junction_limit import remainder
from .progress import Progress
from .settings import Settings

#: What each relative tolerance is a share of.
_STATISTICS = {"rtol": "mean", "std_rtol": "standard deviation"}


class Verdict(NamedTuple):
    """How a run, or one of its goals, has ended."""

    status: str
    message: str


RUNNING = Verdict("running", "running")


def verdict(
    progress: Progress, settings: Settings, earlier_scales: Sequence[Mapping[str, float]]
) -> Verdict | None:
    """Why a goal needs no further level, or cannot use one; None if the run should go on.

    Success comes first, then limits, then stalls; in each the most telling reason leads. The method
    adds its own reasons, given the `target` of tolerances and errors that the run is driven by.
    `earlier_scales` has, for each level before, what each tolerance was a share of.
    """
    goal = progress.estimate
    if not math.isfinite(progress.error):
        advice = "scale the data to sizes nearer 1"
        return Verdict("solver failed", f"stopped: the estimate is not finite; {advice}")
    if progress.tightest is None:
        return Verdict("solved", "solved once, with no tolerance to meet")
    # Without a free node nothing has been solved, however loose the tolerance is.
    is_empty = goal.system.num_free == 0 and any(part.space for part in progress.driving)
    if progress.error <= progress.tolerance and not is_empty:
        message = f"converged: the estimate {progress.error:.3g} meets {progress.asked}"
        return Verdict("converged", message)
    if len(progress.rows) + 1 >= settings.max_levels:
        message = f"stopped at max_levels = {settings.max_levels}, {progress.shortfall}"
        return Verdict("limit", message)
    limit = goal.reason_for_limit(progress.target) or _junction_limit(progress, settings)
    if limit is not None:
        return Verdict("limit", f"stopped {progress.shortfall}: {limit}")
    stall = (
        _diverging_goal(progress)
        or _share_of_zero(progress, earlier_scales)
        or _frozen_part(progress, settings)
        or goal.reason_for_stall(progress.target)
        or _rounding(progress)
        or _no_progress(progress)
    )
    if stall is not None:
        return Verdict("stalled", f"stalled {progress.shortfall}: {stall}")
    return None


def overall(verdicts: Mapping[str, Verdict]) -> Verdict:
    """The verdict of a run, from those of its goals by name."""
    if len(set(verdicts.values())) == 1:
        return next(iter(verdicts.values()))
    failures = {name: v for name, v in verdicts.items() if v.status not in ("converged", "solved")}
    if not failures:
        return Verdict("converged", "converged: each goal's estimate meets its tolerances")
    first = next(iter(failures.values()))
    message = "; ".join(f"{name}: {failure.message}" for name, failure in failures.items())
    return Verdict(first.status, message)


def _junction_limit(progress: Progress, settings: Settings) -> str | None:
    """The reason to stop if the finest mesh would leave too much where materials meet."""
    goal = progress.estimate
    if not goal.with_mesh:
        return None
    unknowns_per_node = max(goal.basis_size, 1) * goal.refinable.space.block
    indicators = [part.edge_indicators for part in progress.driving]
    left = remainder(goal.refinable, indicators, max_nodes=settings.max_dofs / unknowns_per_node)
    # A relative tolerance may grow while the other errors are mended.
    share = progress.safeguards.get("junctions", 0)
    tolerance = progress.highest_tolerance(progress.error * (1 - share))
    is_stuck_there = share > fitted.BLAMED_SHARE and _no_progress(progress) is not None
    if left is None or (left.size <= tolerance and not is_stuck_there):
        return None
    return (
        f"materials of high contrast meet corner to corner at {left.where}, where the solution "
        f"is like r^{left.exponent:.2g}, and the finest mesh within reach would leave at least "
        f"{left.size:.2g}. Give the contact, or the gap, its true width in the mesh; or lower "
        "the contrast"
    )


def _diverging_goal(progress: Progress) -> str | None:
    """The reason to stop if the goal is no bounded functional, and the run shows it."""
    return unbounded_goal(progress.estimate) if dual_estimate_grows(progress) else None


def _share_of_zero(progress: Progress, earlier_scales: Sequence[Mapping[str, float]]) -> str | None:
    """The reason to stop if a relative tolerance is a share of a statistic that is zero.

    A value that is merely small settles as the levels go on, long before the estimate falls below
    it. One that is zero keeps moving. That is only believed once the solutions are accurate, or
    have cost many unknowns.
    """
    goal, keyword = progress.estimate, progress.tightest
    if keyword not in _STATISTICS or not progress.is_for_goal:
        return None
    model = goal.system.model
    if keyword == "std_rtol" and not (model.spectrum.is_series or model.in_view(0)):
        return "the problem has no random parameter, so the deviation is zero; give tol or rtol"
    statistic = progress.scales[keyword]
    largest_possible = math.prod(part.norm for part in progress.driving)  # by Cauchy-Schwarz
    if statistic <= max(1e-10 * largest_possible, 10 * goal.rounding):
        is_zero, accuracy = True, fitted.ACCURACY_FOR_NOISE
    else:
        changes = [abs(scales[keyword] - statistic) for scales in earlier_scales[-3:]]
        keeps_moving = max(changes, default=0) > fitted.UNSETTLED * statistic
        is_zero = keeps_moving and goal.dofs > fitted.DOFS_TO_SUSPECT_ZERO
        accuracy = fitted.ACCURACY_FOR_ZERO
    is_accurate = progress.error <= accuracy * largest_possible + 2 * goal.rounding
    is_believed = is_accurate or goal.dofs > fitted.DOFS_TO_ACCEPT_ZERO
    if is_zero and statistic <= progress.error and is_believed:
        return (
            f"the {_STATISTICS[keyword]} is zero to within the estimate, so {keyword} cannot "
            "be met; give tol instead"
        )
    return None


def _frozen_part(progress: Progress, settings: Settings) -> str | None:
    """The reason to stop if a theta of 0 rules out the one kind of step that would help."""
    factor = progress.estimate.factor
    if settings.theta_space == 0:
        frozen = factor * math.prod(part.space for part in progress.driving)
        if frozen > max(progress.tolerance, fitted.FROZEN_MESH * progress.error):
            return f"theta_space = 0 leaves {frozen:.3g} untouched"
    if settings.theta_param == 0:
        frozen = factor * math.prod(part.param for part in progress.driving)
        if frozen > max(progress.tolerance, fitted.FROZEN_BASIS * progress.error):
            return f"theta_param = 0 leaves {frozen:.3g} untouched"
    return None


def _rounding(progress: Progress) -> str | None:
    """The reason to stop if most of the estimate is what no step reduces."""
    if not progress.target.stuck:
        return None
    if progress.safeguards.get("rounding", 0) <= fitted.BLAMED_SHARE:
        return "it is mostly rounding or the linear solver's error"
    cause = progress.estimate.system.extreme_contrast()
    return "it is mostly rounding" if cause is None else f"it is mostly rounding, as {cause}"


def _no_progress(progress: Progress) -> str | None:
    """The reason to stop if the estimate has not reached a new low for many levels."""
    estimates = [*(row.estimate for row in progress.comparable_rows), progress.error]
    earlier, recent = estimates[: -fitted.PATIENCE], estimates[-fitted.PATIENCE :]
    if earlier and min(recent) >= min(earlier):
        return f"it has not fallen in {fitted.PATIENCE} levels"
    return None

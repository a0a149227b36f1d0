"""One goal's estimate on one level, held against its tolerances."""

import math
from collections.abc import Mapping, Sequence

from .. import fitted
from ..results.history import Level
from .method import GoalEstimate, Target


class Progress:
    """How far a goal is from its tolerances.

    Args:
        goal: Its estimate on this level.
        tolerances: By keyword, those that it has: `tol`, `rtol` and `std_rtol`.
        drive: Which solutions steer the run; see `mark`.
        rows: Its earlier levels.
    """

    def __init__(
        self, goal: GoalEstimate, tolerances: Mapping[str, float], drive: str, rows: Sequence[Level]
    ) -> None:
        self.estimate = goal
        self.tolerances = tolerances
        self.rows = tuple(rows)
        #: Those of them with an estimate of the same kind. A resumed run may have changed it.
        self.comparable_rows = [
            row
            for row in rows
            if row.method == goal.method and (row.mu_space is not None) == goal.with_mesh
        ]
        self._drive = drive
        #: The estimates that steer the run.
        self.driving = goal.driving(drive)
        #: Whether the tolerances are for the goal; if not, for one solution's energy error.
        self.is_for_goal = len(self.driving) == 2
        #: What is compared with the tolerances, and the safeguards' shares of that.
        self.error = goal.error if self.is_for_goal else self.driving[0].total
        self.safeguards = goal.safeguards if self.is_for_goal else self.driving[0].safeguards
        #: For each tolerance, what it is a share of.
        self.scales = {keyword: self._scale(keyword) for keyword in tolerances}
        absolute = {keyword: share * self.scales[keyword] for keyword, share in tolerances.items()}
        #: The keyword of the tightest tolerance, or None; and its absolute value, or infinity.
        self.tightest = min(absolute, key=absolute.__getitem__, default=None)
        self.tolerance = math.inf if self.tightest is None else absolute[self.tightest]

    def _scale(self, keyword: str) -> float:
        """What the tolerance of this keyword is a share of."""
        if keyword == "tol":
            return 1.0
        if not self.is_for_goal:
            return self.driving[0].norm
        if keyword == "rtol":
            assert self.estimate.value is not None
            return abs(self.estimate.value)
        # The exact deviation takes time, and matters only when the tolerance is nearly met.
        rough = self.estimate.rough_deviation()
        is_near = self.error <= 3 * self.tolerances[keyword] * rough
        return self.estimate.deviation() if is_near else rough

    def highest_tolerance(self, error: float) -> float:
        """What the tolerance may yet become, if the statistics have this estimated `error`."""
        growth = fitted.RELIABILITY * error
        tolerances = [
            share if keyword == "tol" else share * (self.scales[keyword] + growth)
            for keyword, share in self.tolerances.items()
        ]
        return min(tolerances, default=math.inf)

    def _stuck(self) -> float:
        """The part of the error that no step reduces, if that is most of it and too much."""
        reducible = self.estimate.reducible_error(self._drive)
        rest = self.error - reducible
        return rest if rest > reducible and rest > 0.9 * self.tolerance else 0.0

    @property
    def target(self) -> Target:
        """All this, as a method gets it."""
        return Target(
            driving=self.driving,
            error=self.error,
            tolerance=self.tolerance,
            highest_tolerance=self.highest_tolerance(self.error),
            stuck=self._stuck(),
            rows=self.comparable_rows,
        )

    @property
    def asked(self) -> str:
        """How messages name the tightest tolerance."""
        if self.tightest is None or self.tightest == "tol":
            return f"the tolerance {self.tolerance:g}"
        share = self.tolerances[self.tightest]
        return f"the tolerance {self.tolerance:.3g} ({self.tightest} = {share:g})"

    @property
    def shortfall(self) -> str:
        """How messages say that the tolerance is not met."""
        return f"with the estimate {self.error:.3g} above {self.asked}"

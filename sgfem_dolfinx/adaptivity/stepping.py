"""Chooses the step that follows a level: on the mesh, in the parameters, or both. Collective.

The paper takes the one step that gains more, with fixed thetas. A *bold* run needs fewer levels: it
marks more while the tolerance is far off, and takes both steps if neither alone could meet it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import fitted
from ..arrays import Mask
from ..system.parametric_system import ParametricSystem
from .marking import Marks, Strategy, better_step, marks_for
from .method import SolvedLevel
from .progress import Progress
from .settings import Settings, rule_of


class Step(NamedTuple):
    """What makes the next level."""

    #: "space", "param" or "both"; None if nothing would gain anything.
    kind: str | None
    #: The owned edges to bisect, and the parametric candidates to take in.
    bisected: Mask
    candidates: Mask


def next_step(
    solved: SolvedLevel, unmet: Sequence[Progress], settings: Settings, is_bold: bool
) -> Step:
    """That for the goals whose tolerances are `unmet`."""
    estimates = [goal.estimate for goal in unmet]
    system = estimates[0].system
    if not isinstance(system, ParametricSystem):  # on a script's own space, nothing is marked
        return Step("param", np.zeros(0, dtype=bool), np.zeros(0, dtype=bool))
    thetas = settings.theta_space, settings.theta_param
    if is_bold and any(goal.error > fitted.FAR_FROM_TOLERANCE * goal.tolerance for goal in unmet):
        thetas = fitted.BOLD_THETA_SPACE, fitted.BOLD_THETA_PARAM
    strategy = Strategy(rule_of(settings.marking), *thetas, settings.drive)
    units = [_unit_of_gain(goal) for goal in unmet] if len(system.model.goals) > 1 else [1.0]
    marks = marks_for(estimates, units, strategy)
    if solved.needs_enrichment(estimates):
        kind: str | None = "param"
    elif is_bold and _needs_both(unmet, marks):
        kind = "both"
    else:
        kind = better_step(marks.rho_space, marks.rho_param)
    return Step(kind, marks.bisected, marks.candidates)


def _unit_of_gain(progress: Progress) -> float:
    """A goal's tolerance; but one that is a share of nothing yet must not hide the other goals."""
    return max(progress.tolerance, 1e-6 * progress.error, 1e-140)


def _needs_both(unmet: Sequence[Progress], marks: Marks) -> bool:
    """Whether each part of the error is too large on its own, and neither gain is negligible."""
    smaller, larger = sorted([marks.rho_space, marks.rho_param])
    if smaller <= fitted.WORTHWHILE_SECOND_STEP * larger:
        return False
    share = fitted.PART_OF_TOLERANCE
    return any(goal.estimate.mesh_error > share * goal.tolerance for goal in unmet) and any(
        parametric_error(goal) > share * goal.tolerance for goal in unmet
    )


def parametric_error(goal: Progress) -> float:
    """What the finest mesh would leave of a goal's error: mu_param zeta_param."""
    return math.prod(solution.param for solution in goal.driving)

"""Finds the poles of an output inside the range of a named parameter, as of 1 / |k - 1|.

Samples seldom come near enough to show one. So each parameter's `Line` is scanned for places where
an output is far rougher than around them, and each such place is narrowed down. If the output's
rise R at a distance d from there leaves R^2 d no smaller as d falls, there is no finite variance.
Nothing here is collective.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .. import fitted
from ..arrays import Floats
from .lines import Line
from .pool import Pool

#: The roughness is a difference of this order, which hides a smooth trend.
_ORDER = 4
#: A place is compared with those that are so many steps away, whose differences do not reach it.
_AWAY = _ORDER + 1
#: Each round of narrowing divides the step by this factor. They end at a step of 1e-7.
_ZOOM = 8
_ROUNDS = 7
#: Those from a pole at which its rise is measured, in scores.
_FAR_DISTANCE = 1e-3
_NEAR_DISTANCE = 3e-5
#: The scan ends at this score; or at the second, if the law's values are not exact.
_REACH_IF_EXACT = 9.7
_REACH_OTHERWISE = 6.7
#: A roughness below this share of an output is that of rounding, or of a law's table.
_NOISE = 1e-6


class Pole(NamedTuple):
    """One of an output."""

    #: That of its parameter lying there, or further out.
    chance: float
    #: The named parameters there, as in "k = 1".
    where: str

    @property
    def is_likely(self) -> bool:
        """If not, a run goes on with a warning, as for a coefficient that may reach zero."""
        return self.chance > fitted.NEGLIGIBLE_WEIGHT

    @property
    def message(self) -> str:
        """What to tell the user."""
        if self.is_likely:
            return (
                f"the quantity has no finite variance: it has a pole near {self.where}. Choose "
                "distributions that stay clear of it"
            )
        return (
            f"the quantity has a pole near {self.where}, which the inputs reach with a chance of "
            f"{self.chance:.0e}; the statistics leave out the values next to it, with which the "
            "variance is not finite"
        )


def likeliest_poles(pool: Pool) -> list[Pole | None]:
    """That of each output, if it has any."""
    system = pool.basis.terms.system
    found: list[list[Pole]] = [[] for _ in pool.changes]
    # Otherwise only a singular form gives a pole, and `singularity` finds that.
    if len(system.model.derived) > 0 or pool.basis.small_system.nonlinear:
        for position in range(system.model.derived.named):
            for output, pole in _poles_on(Line(pool, position)):
                found[output].append(pole)
    return [max(poles, default=None) for poles in found]


def _poles_on(line: Line) -> Iterator[tuple[int, Pole]]:
    """Each one, after the number of its output."""
    from scipy import special

    if line.law.is_discrete:
        return
    basis = line.pool.basis
    reach = _REACH_IF_EXACT if line.is_exact else _REACH_OTHERWISE
    scores = np.arange(-reach, reach, fitted.STEP_OF_POLE_SCAN)
    for output, values in enumerate(line.outputs(scores)):
        for place in _rough_places(values):
            around = [place - _AWAY, place + _AWAY]
            if line.is_nearly_singular(scores[around]).any():  # noise, which `far_tails` judges
                continue
            score = _narrowed(line, output, scores[place])
            if _is_pole(line, output, score, values[around]):
                (centred,) = basis.small_system.factors.centred(line.points(np.array([score])))
                chance = float(special.ndtr(-abs(score)))
                yield output, Pole(chance, basis.terms.system.describe(centred))


def _roughness(values: Floats) -> Floats:
    """That at each of some evenly spaced values; zero at the ends."""
    with np.errstate(all="ignore"):
        differences = np.nan_to_num(np.diff(values, _ORDER))
    return np.pad(np.abs(differences), _ORDER // 2)


def _rough_places(values: Floats) -> list[int]:
    """The positions of the values that are the roughest near them, and by far."""
    roughness = _roughness(values)
    margin = _AWAY + _ORDER // 2
    places = []
    for place in range(margin, len(values) - margin):
        near = roughness[place - _AWAY : place + _AWAY + 1]
        usual = max(near[0], near[-1], _NOISE * abs(values[place]))
        if near.argmax() == _AWAY and roughness[place] / fitted.PROMINENCE_OF_POLE > usual:
            places.append(place)
    return places


def _narrowed(line: Line, output: int, score: float) -> float:
    """The score at which the output is roughest, within two steps of the scan from this one."""
    step = fitted.STEP_OF_POLE_SCAN
    half_count = 2 * _ZOOM + _ORDER // 2
    for _ in range(_ROUNDS):
        step /= _ZOOM
        scores = score + step * np.arange(-half_count, half_count + 1)
        score = float(scores[_roughness(line.outputs(scores)[output]).argmax()])
    return score


def _is_pole(line: Line, output: int, score: float, around: Floats) -> bool:
    """Whether an output grows too fast toward the score. It has these two values `around` it."""
    far_rise = _rise(line, output, score, _FAR_DISTANCE)
    near_rise = _rise(line, output, score, _NEAR_DISTANCE)
    # A steep step rises by no more than its height.
    least_rise = np.ptp(around) + fitted.LEAST_RISE_OF_POLE * np.abs(around).max()
    if max(near_rise, far_rise) <= least_rise:
        return False
    if line.is_nearly_singular(np.array([score])).any():  # then rounding has stopped the growth
        return True
    least_ratio = (_FAR_DISTANCE / _NEAR_DISTANCE) ** ((1 - fitted.SLOWEST_FALL_OF_TAIL) / 2)
    return near_rise >= least_ratio * far_rise


def _rise(line: Line, output: int, score: float, distance: float) -> float:
    """How much the output changes from twice this distance to once, on both sides together.

    That leaves out a jump at the score itself.
    """
    scores = score + distance * np.array([-2, -1, 1, 2])
    far_left, left, right, far_right = line.outputs(scores)[output]
    return float(abs(left - far_left) + abs(right - far_right))

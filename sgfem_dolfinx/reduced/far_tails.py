"""What the variance of an output has past the rarest values that sampling can reach.

No scatter shows that part. So the small system is followed along each parameter to two far scores,
with the chances P of passing them. The share g = (Q - Q near the median)^2 P is taken to go on like
P^beta. Then the variance past a chance P is g / beta, and it is infinite unless beta is positive.
Where the system is nearly singular, rounding stops the growth of Q, so the two scores move inward.
Nothing here is collective.
"""

from typing import NamedTuple

import numpy as np

from .. import fitted
from ..arrays import Floats
from ..stochastic.distributions import Distribution
from .lines import OFF_MEDIAN, Line
from .pool import Pool

#: The two scores, and that at which the samples end.
_SCORES_IF_EXACT = (8.5, 9.75, 10.0)
_SCORES_OTHERWISE = (5.5, 6.75, 7.94)
_TINY = 1e-300


class FarTail(NamedTuple):
    """That of one output."""

    #: What all far tails add to its variance; infinite if they do not fall.
    variance: float
    #: Where most of that lies, as in "small k".
    where: str

    def error(self, deviation: float) -> float:
        """What it adds to this deviation, unless that is infinite."""
        return float(np.hypot(deviation, self.variance**0.5) - deviation)


def far_tails(pool: Pool) -> list[FarTail]:
    """Those of each output, along the named parameters and all whose law is tabulated."""
    small, model = pool.basis.small_system, pool.basis.terms.system.model
    laws, names = small.factors.laws, model.names(small.factors.width)
    places, variances = ["any input"], [np.zeros(len(pool.changes))]
    for position, law in enumerate(laws.marginals[: model.leading_parameters]):
        for sign, end in ((-1, "small"), (1, "large")):
            if position < model.derived.named or law.is_tabulated:
                places.append(f"{end} {names[position]}")
                variances.append(_variances_along(Line(pool, position), sign))
    by_output = np.transpose(variances)
    return [FarTail(float(row.sum()), places[row.argmax()]) for row in by_output]


def _has_tail(law: Distribution, sign: int) -> bool:
    """A discrete law has none if its last value is not among the rarest."""
    near, far, last = law.at_normal(sign * np.array(_SCORES_OTHERWISE))
    return not law.is_discrete or near != far != last


def _variances_along(line: Line, sign: int) -> Floats:
    """For each output, the variance past the samples on one side of one parameter."""
    from scipy import special

    pool, law = line.pool, line.law
    scores = np.array(_SCORES_IF_EXACT if line.is_exact else _SCORES_OTHERWISE)
    near_score, far_score = scores[:2]
    if line.is_nearly_singular(sign * np.array([far_score])).any():
        ladder = np.arange(far_score, 0, near_score - far_score)
        first_singular = ladder[line.is_nearly_singular(sign * ladder)].min(initial=far_score)
        scores[:2] -= far_score - first_singular
    elif not _has_tail(law, sign):
        return np.zeros(len(pool.changes))

    outputs = line.outputs(np.array([OFF_MEDIAN, *sign * scores[:2]]))
    near_chance, far_chance, last_chance = special.ndtr(-scores)
    if law.is_discrete:  # its values come in steps, so their own chances are the smoother ones
        values = line.points(sign * scores[:2])[:, line.position]
        near_chance, far_chance = np.exp(law.logpdf(values))
    with np.errstate(all="ignore"):
        near = (outputs[:, 1] - outputs[:, 0]) ** 2 * near_chance
        far = (outputs[:, 2] - outputs[:, 0]) ** 2 * far_chance
        beta = np.log((far + _TINY) / (near + _TINY)) / np.log(far_chance / near_chance)
        variances = far * (last_chance / far_chance) ** beta / beta
    variances = np.where(beta > fitted.SLOWEST_FALL_OF_TAIL, variances, np.inf)
    # Rounding, or a kink between the two scores, is no tail.
    sizes = _bulk_spreads(pool) + 1e-6 * np.abs(outputs[:, 0])
    return np.where(far <= fitted.NEGLIGIBLE_WEIGHT * sizes**2, 0.0, variances)


def _bulk_spreads(pool: Pool) -> Floats:
    """For each output, the distance between its quartiles over the pool's points."""
    outputs = pool.solutions.goals if pool.has_goals else pool.sizes
    return np.ptp(np.quantile(outputs, [0.25, 0.75], axis=1), axis=0)

"""Finds parameters at which the problem is singular or a goal grows too fast, where
`system.coercivity` cannot tell.

That module takes the parameters as independent and the form as symmetric and coercive at the mean.
Here the small system stands in for the full one at the points of a pool. All is collective.
"""

from dataclasses import replace

import numpy as np

from .. import fitted
from ..arrays import Floats, Mask
from ..errors import InputError
from ..system.parametric_system import ParametricSystem
from ..system.provider import System, symmetric_part
from .pool import Pool

_OFF_MEDIAN = 0.3


def _is_checked_already(system: System) -> bool:
    if not isinstance(system, ParametricSystem):
        return False
    return system.is_symmetric and system.model.has_independent_form


def _counts(pool: Pool, is_among: Mask) -> bool:
    return bool(pool.points.weights[is_among].sum() > fitted.NEGLIGIBLE_WEIGHT)


def _likeliest(pool: Pool, scores: Floats) -> Floats:
    """The row of y - E y of the point with the highest score times its weight."""
    row = np.argmax(scores * pool.points.weights)
    return pool.basis.small_system.factors.centred(pool.points.y[[row]])[0]


def checked_for_coercivity(pool: Pool) -> Pool:
    """Raise `InputError` if a form that is coercive at the mean is not so at likely parameters.

    The cells' ratios and the small system only raise a suspicion, which the full matrix must
    confirm. If it does not, the pool is returned without the ratios that are not positive.
    """
    system, small = pool.basis.terms.system, pool.basis.small_system
    if _is_checked_already(system) or not system.is_coercive:
        return pool
    ratios = pool.least_ratios
    if system.is_symmetric:
        eigenvalues = np.linalg.eigvalsh(small.free_matrices(pool.points.y))
        ratios = np.minimum(ratios, eigenvalues.min(axis=1, initial=1))
    if not _counts(pool, ratios <= 0):
        return replace(pool, least_ratios=np.where(ratios <= 0, ratios, pool.least_ratios))
    centred = _likeliest(pool, np.where(ratios <= 0, 1e-9 - ratios, 0))
    (inputs,) = system.inputs_at(centred[None])
    matrix = system.realised(centred, inputs).matrix
    try:
        system.check_positive(symmetric_part(matrix))
    except InputError:
        raise InputError(
            f"the form is singular or not coercive for some of its inputs, such as "
            f"{system.describe(centred)}; choose distributions that stay clear of such values"
        ) from None
    return replace(
        pool, least_ratios=np.where(pool.least_ratios > 0, pool.least_ratios, fitted.SOFT_RATIO)
    )


def resonance(pool: Pool) -> str | None:
    """If the small system passes through a singular one among the pool's points, what to say."""
    system, small = pool.basis.terms.system, pool.basis.small_system
    if system.is_symmetric and system.is_coercive:
        return None
    matrices = small.free_matrices(pool.points.y)
    if system.is_symmetric:
        kinds = np.count_nonzero(np.linalg.eigvalsh(matrices) < 0, axis=1)
    else:
        kinds = (np.linalg.slogdet(matrices).sign < 0).astype(int)
    is_usual = kinds == np.bincount(kinds, pool.points.weights).argmax()
    if not _counts(pool, ~is_usual):
        return None
    usual, other = (
        system.describe(_likeliest(pool, 1.0 * among)) for among in (is_usual, ~is_usual)
    )
    return (
        f"the problem is singular somewhere between {usual} and {other}, as at a resonance, so the "
        "quantity has no mean. Narrow the distributions, or add damping"
    )


def infinite_variances(pool: Pool) -> list[str | None]:
    """For each output, what to say if it has no variance because of a tabulated law's tail.

    Along the score z of one parameter, the variance is finite if (Q(z) - Q(0))^2 P(Z > z) falls to
    zero. That is tried at two far scores. Sampling could not tell, as its points end somewhere.
    """
    from scipy import special

    small, model = pool.basis.small_system, pool.basis.terms.system.model
    laws, names = small.factors.laws, model.names(small.factors.width)
    reasons: list[str | None] = [None] * len(pool.changes)
    scores = np.array([0, *fitted.SCORES_OF_TAIL])
    for position, law in enumerate(laws.marginals[: model.leading_parameters]):
        for sign, end in ((-1, "small"), (1, "large")) if law.is_tabulated else ():
            direction = sign * laws.copula.direction(position, len(laws))
            # The other parameters are off their medians, at which an output may vanish by chance.
            others = _OFF_MEDIAN * (1 - direction.sum() * direction)
            solutions = small.solve(laws.at_scores(others + np.outer(scores, direction)))
            outputs = solutions.goals if pool.has_goals else np.sqrt(solutions.energies[:1])
            with np.errstate(all="ignore"):
                changes = outputs[:, 1:] - outputs[:, :1]
                near, far = (changes**2 * special.ndtr(-scores[1:])).T
                is_finite = far < fitted.FALL_OF_TAIL * near
                # Rounding, or a kink between the two scores, is no tail.
                sizes = _bulk_spreads(pool) + 1e-6 * np.abs(outputs[:, 0])
                is_finite |= far <= fitted.NEGLIGIBLE_WEIGHT * sizes**2
            for output in np.flatnonzero(~is_finite):
                reasons[output] = (
                    f"the quantity has no finite variance: it grows too fast for {end} "
                    f"{names[position]}. Truncate that law, or choose one with a thinner tail"
                )
    return reasons


def _bulk_spreads(pool: Pool) -> Floats:
    """For each output, the distance between its quartiles over the pool's points."""
    outputs = pool.solutions.goals if pool.has_goals else pool.sizes
    return np.ptp(np.quantile(outputs, [0.25, 0.75], axis=1), axis=0)

"""Finds parameters at which the problem is singular, where `system.coercivity` cannot tell.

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
from .softness import without_rounding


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
    confirm. If it does not, the pool is returned without the ratios that are not positive, but for
    those of nearly singular points, which keep the probes away.
    """
    system, small = pool.basis.terms.system, pool.basis.small_system
    if _is_checked_already(system) or not system.is_coercive:
        return pool
    ratios = pool.least_ratios
    if system.is_symmetric:
        eigenvalues = np.linalg.eigvalsh(small.free_matrices(pool.points.y))
        ratios = np.minimum(ratios, without_rounding(eigenvalues.min(axis=1, initial=1)))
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
    is_harmless = (pool.least_ratios <= 0) & ~small.is_nearly_singular(pool.points.y)
    return replace(pool, least_ratios=np.where(is_harmless, fitted.SOFT_RATIO, pool.least_ratios))


def singular_points(pool: Pool) -> list[str | None]:
    """For each output, what to say if most of its mean square comes from points at which the small
    system is singular but for rounding. Its values there are noise."""
    system, small = pool.basis.terms.system, pool.basis.small_system
    outputs = pool.solutions.goals if pool.has_goals else pool.sizes
    shares = outputs**2 * pool.points.weights
    heaviest = pool.points.y[shares.argmax(axis=1)]
    if not small.is_nearly_singular(heaviest).any():  # which spares the check of all points
        return [None] * len(outputs)
    is_singular = small.is_nearly_singular(pool.points.y)
    is_noise = shares @ is_singular > shares @ ~is_singular
    message = (
        f"the problem is singular, or nearly so, for some of its inputs, such as "
        f"{system.describe(_likeliest(pool, 1.0 * is_singular))}. Choose distributions that stay "
        "clear of such values"
    )
    return [message if noise else None for noise in is_noise]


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

"""Guards against: laws with a long, thin tail. Polynomials of high degree are huge there, and the
correction multiplies two of them: E|Q - Q~| stays small, but Q~ gets a false variance.

Acts: if that would raise the deviation by more than twice the parametric estimate.
Adds: half of that rise. Or, if it costs less, it takes the products with a large norm out of the
correction, and adds what they would have corrected.
A wide log-normal parameter of the form has its residuals where z is tiny and z_h is not, so those
are always taken out.
Constants: 2 keeps the error within 3 estimates; uniform laws stay below the norm `_TAME`.
"""

import numpy as np

from ...stochastic.indices import factors
from ...stochastic.products import product_norms
from ..quantity import deviation_lost
from ..residuals import Indicators, Residuals

_USUAL, _TAME = 2, 5
_MIXED = 2  # for the products of two different indices' errors


def added(r: Residuals, seen: Indicators) -> Indicators | None:
    if (correction := r.correction) is None:
        return None
    pairs, wide = correction.pairings, r.blocks.model.wide_parameters
    wild, is_detail = correction.norms > _TAME, pairs.row >= len(r.operator.indices)
    if wide:
        has_wide = np.array([any(m in wide for m, _ in factors(k)) for k in correction.rows])
        wild |= has_wide[pairs.row] & is_detail
    if not wild.any():
        return None
    law, parametric = r.blocks.model.law, np.sqrt(seen.indices.sum(axis=1)).prod()
    products = np.sqrt(r.on_indices.squares.prod(axis=0))
    details = r.view.candidates
    by_index = products * product_norms(details, details, [np.arange(len(details))] * 2, law)
    # The rows of present indices hold what CG left.
    left = np.prod(r.algebraic_errors) * correction.norms.max()
    left = max(left, np.linalg.norm((pairs.data * correction.norms)[wild & ~is_detail]))
    rise = deviation_lost(correction, _MIXED * (by_index.sum() + left)) / _USUAL
    if rise <= parametric and not wide:
        return None
    taken = np.bincount(pairs.row[wild], pairs.data[wild] ** 2, len(correction.rows))
    if is_cut := bool(wide) or taken.sum() < rise**2:
        by_row = dict(zip(correction.rows, taken, strict=True))
        by_index = np.array([by_row.get(k, 0.0) for k in details])
        left = taken[: len(r.operator.indices)].sum()
    cost, whole = taken.sum() ** 0.5 if is_cut else rise, seen.squares(r.comm) + seen.algebraic
    if cost <= parametric or not whole.all():
        return Indicators(harmful=wild & is_cut)
    weights = by_index if left or by_index.any() else products
    # Both solutions' whole estimates grow by one factor, so that their product grows by the cost.
    more = (cost - parametric) / np.sqrt(whole).prod() * whole / (weights.sum() + left)
    return Indicators(indices=np.outer(more, weights), algebraic=more * left, harmful=wild & is_cut)

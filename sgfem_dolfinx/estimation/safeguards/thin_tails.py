"""Guards against: laws with a long, thin tail. Polynomials of high degree are huge there, and the
correction multiplies two of them: E|Q - Q~| stays small, but Q~ gets a false variance.

Acts: if that would raise the deviation by more than twice the parametric estimate.
Adds: half of that rise. Or, if it costs less, it takes the products with a large norm out of the
correction, and adds what they would have corrected.
Constants: 2 keeps the error within 3 estimates; uniform laws stay below the norm `_TAME`.
"""

import numpy as np

from ...stochastic.products import product_norms
from ..quantity import deviation_lost
from ..residuals import Indicators, Residuals

_USUAL, _TAME = 2, 5
_MIXED = 2  # for the products of two different indices' errors


def added(r: Residuals, seen: Indicators) -> Indicators | None:
    if (correction := r.correction) is None or not (wild := correction.norms > _TAME).any():
        return None
    law, parametric = r.blocks.model.law, np.sqrt(seen.indices.sum(axis=1)).prod()
    products = np.sqrt(r.on_indices.squares.prod(axis=0))
    details = r.view.candidates
    by_index = products * product_norms(details, details, [np.arange(len(details))] * 2, law)
    left = np.prod(r.algebraic_errors) * correction.norms.max()
    rise = deviation_lost(correction, _MIXED * (by_index.sum() + left)) / _USUAL
    if rise <= parametric or not by_index.any():
        return None
    pairs, first = correction.pairings, len(r.operator.indices)
    taken = np.bincount(pairs.row[wild], pairs.data[wild] ** 2, len(correction.rows))
    is_cut = taken.sum() < rise**2
    cost, weights = (taken.sum() ** 0.5, taken[first:]) if is_cut else (rise, by_index)
    weights = weights if weights.any() else products
    # Both solutions' whole estimates grow by one factor, so that their product grows by the cost.
    whole = seen.squares(r.comm)
    excess = max(cost - parametric, 0) / np.sqrt(whole).prod()
    more = np.outer(excess * whole, weights / weights.sum())
    return Indicators(indices=more, algebraic=excess * seen.algebraic, harmful=wild & is_cut)

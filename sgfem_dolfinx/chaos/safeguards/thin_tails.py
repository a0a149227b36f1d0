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

from ...arrays import Floats
from ...estimation.residuals import Indicators
from ...stochastic.coupling import Laws
from ...stochastic.indices import IndexList, factors
from ...stochastic.products import product_norms
from ..quantity import deviation_lost
from ..residuals import ChaosResiduals

_USUAL, _TAME = 2, 5
_MIXED = 2  # for the products of two different indices' errors
_LEADING = 8  # errors of each solution, among which the worst pair is sought


def added(r: ChaosResiduals, so_far: Indicators) -> Indicators | None:
    if (correction := r.correction) is None:
        return None
    pairs, wide = correction.pairings, r.system.model.wide_parameters
    wild, is_detail = correction.norms > _TAME, pairs.row >= len(r.operator.indices)
    if wide:
        has_wide = np.array([any(m in wide for m, _ in factors(k)) for k in correction.rows])
        wild |= has_wide[pairs.row] & is_detail
    if not wild.any():
        return None
    parametric = np.sqrt(so_far.indices.sum(axis=1)).prod()
    products = np.sqrt(r.index_errors.squares.prod(axis=0))
    details = r.detail_indices.candidates
    primal, dual = np.sqrt(r.index_errors.squares)
    by_index = _product_errors(details, primal, dual, r.system.model.law)
    # The rows of present indices hold what CG left.
    left = np.prod([s.algebraic_error for s in r.solutions]) * correction.norms.max()
    left = max(left, np.linalg.norm((pairs.data * correction.norms)[wild & ~is_detail]))
    rise = deviation_lost(correction, _MIXED * (by_index.sum() + left)) / _USUAL
    if rise <= parametric and not wide:
        return None
    taken = np.bincount(pairs.row[wild], pairs.data[wild] ** 2, len(correction.rows))
    if is_cut := bool(wide) or taken.sum() < rise**2:
        by_row = dict(zip(correction.rows, taken, strict=True))
        by_index = np.array([by_row.get(k, 0.0) for k in details])
        left = taken[: len(r.operator.indices)].sum()
    cost, whole = taken.sum() ** 0.5 if is_cut else rise, so_far.squares(r.comm) + so_far.algebraic
    if cost <= parametric or not whole.all():
        return Indicators(harmful=wild & is_cut)
    weights = by_index if left or by_index.any() else products
    # Both solutions' whole estimates grow by one factor, so that their product grows by the cost.
    more = (cost - parametric) / np.sqrt(whole).prod() * whole / (weights.sum() + left)
    return Indicators(indices=np.outer(more, weights), algebraic=more * left, harmful=wild & is_cut)


def _product_errors(details: IndexList, primal: Floats, dual: Floats, law: Laws) -> Floats:
    """For each detail index k, the L2 norm of P_k^2 times the two solutions' errors there.

    Their errors may lie on different indices, as they do if a load has the mean zero. The worst
    such pair then makes up what the others lack.
    """
    norms = product_norms(details, details, [np.arange(len(details))] * 2, law)
    result = primal * dual * norms
    leading = [
        np.argsort(-(errors**2) * norms, kind="stable")[:_LEADING] for errors in (primal, dual)
    ]
    left, right = (grid.ravel() for grid in np.meshgrid(*leading))
    pair_norms = product_norms(details, details, [left, right], law)
    pairs = np.where(pair_norms > _TAME, primal[left] * dual[right] * pair_norms, 0)
    if (lacking := pairs.max(initial=0) - result.sum()) > 0:
        np.add.at(result, [left[pairs.argmax()], right[pairs.argmax()]], lacking / 2)
    return result

"""Guards against: the long tail of a log-normal problem's quantity. For log a = t y, the degree n
adds t^2n / n! to the mean and (2 t^2)^n / n! to the square's mean. So one more degree shows little
of the error at first, and the deviation settles far later than the mean.

Acts: for log-normal fields, with t^2 the largest variance of log a.
Adds: the degrees past the detail indices, by those two series: to their indicators, and as a
multiple of the norm of the correction Q(e). And on all other parts of the estimate, the factor
std(a) / E[a] by which they move the deviation, once that passes 1.
Constants: the errors stay within 3 estimates on layers and on quantities that saturate.
"""

import math

import numpy as np

from ...arrays import Floats, Ints
from ...estimation.residuals import Indicators
from ...parallel import total
from ..residuals import ChaosResiduals

_USUAL = 2
_OTHER_PARTS = ("details", "edges", "floor", "data", "rates")
_LEAST = 1  # of the correction's norm: at high degrees it can be all overshoot


def added(r: ChaosResiduals, so_far: Indicators) -> Indicators | None:
    if not (variance := r.system.model.log_variance):
        return None
    plain, degrees = r.index_errors.squares, np.array([sum(k) for k in r.detail_indices.candidates])
    gains = np.maximum((1 + _later(variance, degrees)) / _USUAL, 1)
    wanted, left = plain * gains, so_far.algebraic * gains.max(initial=1)
    if len(plain) == 1:
        return Indicators(indices=wanted - plain, algebraic=left - so_far.algebraic)
    squares, space = (
        _past_correction(r, variance, degrees),
        total(r.comm, so_far.details.sum(axis=1)),
    )
    # A quantity that holds the field has such degrees even if u and z are exact.
    floor = 1e-18 * np.array([s.energies for s in r.solutions]).sum(axis=1) + 1e-140
    whole = space + wanted.sum(axis=1) + floor
    if squares.any():
        needed = math.sqrt(squares.sum()) / _USUAL + np.sqrt(space).prod()
        excess = max(needed / np.sqrt(whole).prod() - 1, 0)
        # The correction also holds what CG left, which more indices would not lower.
        share = so_far.algebraic[0] / (so_far.algebraic[0] + plain[0].sum() + floor[0])
        wanted = wanted + np.outer((1 - share) * excess * whole, squares / squares.sum())
        left = left + share * excess * whole
    more = max(math.sqrt(math.expm1(variance)) - 1, 0)
    others = {name: more * getattr(so_far, name) for name in _OTHER_PARTS}
    indices = wanted - plain + more * (so_far.indices - plain)
    return Indicators(indices=indices, algebraic=left - so_far.algebraic, **others)


def _past_correction(r: ChaosResiduals, variance: float, degrees: Ints) -> Floats:
    """The squared error that the correction Q(e) leaves, shared among the candidates."""
    rows, terms = r.index_errors.terms
    sizes = dict(zip(rows, np.bincount(terms.row, terms.data**2, len(rows)), strict=True))
    sizes.pop((), None)
    weights = (
        np.array([sizes.get(k, 0.0) for k in r.detail_indices.candidates])
        * (1 + variance) ** degrees
    )
    later = np.maximum(_later(2 * variance, degrees), _LEAST)
    return sum(sizes.values()) * later**2 * weights / (weights.sum() or 1)


def _later(x: float, degrees: Ints) -> Floats:
    """The sum of x^j / j! over j > n, over its term for n."""
    from scipy import special

    return special.hyp1f1(1, degrees + 1, x) - 1

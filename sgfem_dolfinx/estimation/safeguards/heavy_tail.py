"""Guards against: the long tail of a log-normal problem's quantity. For log a = t y, the degree n
adds t^2n / n! to the mean and (2 t^2)^n / n! to the square's mean. So one more degree shows little
of the error at first, and the deviation settles far later than the mean.

Acts: for log-normal fields, with t^2 the largest variance of log a.
Adds: the degrees past the detail indices, by those two series: to their indicators, and as a
multiple of the norm of the correction Q(e). And on all other parts of the estimate, the factor
std(a) / E[a] by which they move the deviation, once that passes 1.
Constants: the errors stay within 3 estimates on random layers; `_LEAST` is from Matérn fields.
"""

import math

import numpy as np

from ...arrays import Floats, Ints
from ..residuals import Indicators, Residuals

_USUAL = 2
_LEAST = 0.6  # of the correction's norm is left in E|Q - Q~| anyway


def added(r: Residuals, seen: Indicators) -> Indicators | None:
    if not (variance := r.blocks.model.coefficient.log_variance):
        return None
    plain, degrees = r.on_indices.squares, np.array([sum(k) for k in r.view.candidates])
    factors = np.maximum((1 + _later(variance, degrees)) / _USUAL, 1)
    wanted, left = plain * factors, seen.algebraic * factors.max(initial=1)
    if len(plain) == 1:
        return Indicators(indices=wanted - plain, algebraic=left - seen.algebraic)
    rows, terms = r.on_indices.terms
    sizes = dict(zip(rows, np.bincount(terms.row, terms.data**2, len(rows)), strict=True))
    sizes.pop((), None)
    weights = np.array([sizes.get(k, 0.0) for k in r.view.candidates]) * (1 + variance) ** degrees
    later = np.maximum(_later(2 * variance, degrees), _LEAST)
    present = np.sqrt(wanted.sum(axis=1)).prod()
    if weights.any() and present:
        error = math.sqrt(sum(sizes.values()) * (weights @ later**2) / weights.sum()) / _USUAL
        excess, weights = max(error / present - 1, 0), weights * later**2
        wanted = wanted + np.outer(excess * wanted.sum(axis=1), weights / weights.sum())
        left = left * (1 + excess)
    more = max(math.sqrt(math.expm1(variance)) - 1, 0)
    others = {
        name: more * getattr(seen, name) for name in ("details", "edges", "floor", "data", "rates")
    }
    indices = wanted - plain + more * (seen.indices - plain)
    return Indicators(indices=indices, algebraic=left - seen.algebraic, **others)


def _later(x: float, degrees: Ints) -> Floats:
    """The sum of x^j / j! over j > n, over its term for n."""
    from scipy import special

    return special.hyp1f1(1, degrees + 1, x) - 1

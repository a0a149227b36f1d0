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

from mpi4py import MPI

import numpy as np

from ...arrays import Floats, Ints
from ...parallel import total
from ...stochastic.indices import factors, shifted
from ..residuals import Indicators, Residuals

_USUAL = 2
_OTHER_PARTS = ("details", "edges", "floor", "data", "rates")
_LEAST = 0.6  # of the correction's norm is left in E|Q - Q~| anyway


def added(r: Residuals, seen: Indicators) -> Indicators | None:
    if not (variance := r.blocks.model.coefficient.log_variance):
        return None
    plain, degrees = r.on_indices.squares, np.array([sum(k) for k in r.view.candidates])
    gains = np.maximum((1 + _later(variance, degrees)) / _USUAL, 1)
    wanted, left = plain * gains, seen.algebraic * gains.max(initial=1)
    if len(plain) == 1:
        return Indicators(indices=wanted - plain, algebraic=left - seen.algebraic)
    squares = np.maximum(_past_correction(r, variance, degrees), _skipped(r))
    if squares.any() and (present := np.sqrt(wanted.sum(axis=1)).prod()):
        excess = max(math.sqrt(squares.sum()) / _USUAL / present - 1, 0)
        wanted = wanted + np.outer(excess * wanted.sum(axis=1), squares / squares.sum())
        left = left * (1 + excess)
    more = max(math.sqrt(math.expm1(variance)) - 1, 0)
    others = {name: more * getattr(seen, name) for name in _OTHER_PARTS}
    indices = wanted - plain + more * (seen.indices - plain)
    return Indicators(indices=indices, algebraic=left - seen.algebraic, **others)


def _past_correction(r: Residuals, variance: float, degrees: Ints) -> Floats:
    """The squared error that the correction Q(e) leaves, shared among the candidates."""
    rows, terms = r.on_indices.terms
    sizes = dict(zip(rows, np.bincount(terms.row, terms.data**2, len(rows)), strict=True))
    sizes.pop((), None)
    weights = np.array([sizes.get(k, 0.0) for k in r.view.candidates]) * (1 + variance) ** degrees
    later = np.maximum(_later(2 * variance, degrees), _LEAST)
    return sum(sizes.values()) * later**2 * weights / (weights.sum() or 1)


def _skipped(r: Residuals) -> Floats:
    """The same from the last terms. A quantity that saturates, as 1 / (1 + a) does, has hardly any
    term of every second degree. Over two degrees its terms fall by t^2 / n at first, and then, as
    it has poles at a distance of pi / t, by exp(-pi / (t sqrt(n)))."""
    assert r.correction is not None
    _, *modes = r.blocks.samples(r.operator.indices.num_parameters)
    sizes = total(r.comm, [mode.extreme.max(initial=0) for mode in modes], MPI.MAX).round(7)
    squares, terms = dict.fromkeys(r.view.candidates, 0.0), r.correction.leading
    for nu in r.operator.indices[1:]:
        t, m = max(((sizes[m - 1], m) for m, _ in factors(nu) if m <= len(sizes)), default=(0, 1))
        if t and (k := shifted(nu, m, 1)) in squares:
            ratio = min(max(t**2 / sum(k), math.exp(-math.pi / t / math.sqrt(sum(k)))), 1)
            squares[k] += (max(abs(terms[nu]), abs(terms.get(k, 0))) * ratio) ** 2
    return np.array(list(squares.values()))


def _later(x: float, degrees: Ints) -> Floats:
    """The sum of x^j / j! over j > n, over its term for n."""
    from scipy import special

    return special.hyp1f1(1, degrees + 1, x) - 1

"""Guards against: several modes that lower b = a / a_0 in the same place. Their residuals add up at
the y at which all are at their worst, and that y has far more weight in the deviation than in mu.

For a b(y) that is constant in space Q - Q~ = r^2 / b, with r the sum of the residuals r_k P_k. So
the deviation is off by Cov(r^2 / b, 1 / b) / std(1 / b).

Acts: if that passes 2.4 estimates, with b from the leading modes' most dangerous cells.
Adds: what multiplies those modes' squared indicators, and CG's error, by the excess.
Constants: 2.4 keeps the error within 3 estimates. The limits on the work are empirical.
"""

import math

import numpy as np

from ...arrays import Floats, Ints
from ...estimation.residuals import Indicators
from ...parallel import total
from ...stochastic.distributions import Distribution
from ...stochastic.index_table import IndexTable
from ...stochastic.reciprocal import Reciprocal
from ..drops import Drops, counted
from ..residuals import ChaosResiduals

_USUAL = 2.4
_PLACES, _MODES, _TERMS = 3, 16, 400
_MILD = 0.8  # with a least b above this, nothing adds up to `_USUAL`


def added(r: ChaosResiduals, so_far: Indicators) -> Indicators | None:
    if (drops := r.level.drops) is None:
        return None
    plain = r.index_errors.squares
    sizes, used = (plain[0] * plain[-1]) ** 0.25, r.detail_indices.candidates.table
    space = np.sqrt(total(r.comm, so_far.details.sum(axis=1))[[0, -1]]).prod()
    wanted = np.zeros(len(sizes))
    for signed in _places(drops, used, sizes):
        modes = np.argsort(-np.abs(signed), kind="stable")[:_MODES]
        modes = modes[np.abs(signed[modes]) > np.abs(signed).max() / 32]
        rows = used.within(inside := (modes + 1).tolist())
        rows = rows[sizes[rows] > 0]
        if len(modes) < 2 or len(rows) < 2 or np.abs(signed[modes]).sum() < 1 - _MILD:
            continue
        degrees = used.in_parameters(inside, rows)
        laws = [drops.laws[m] for m in modes]
        error, spread = _error(laws, signed[modes], counted(degrees, laws), sizes[rows])
        # The mesh's part of the estimate covers more than the mesh's effect on the deviation.
        error -= max(_USUAL - 2 * spread, 0) * space
        wanted[rows] = np.maximum(wanted[rows], error / np.sum(sizes[rows] ** 2) / _USUAL)
    left = np.square([s.algebraic_error for s in r.solutions]) * wanted.max(initial=0)
    more = np.maximum(plain * wanted - so_far.indices, 0)
    return Indicators(indices=more, algebraic=np.maximum(left - so_far.algebraic, 0))


def _places(drops: Drops, used: IndexTable, sizes: Floats) -> Floats:
    """The worst cells of the modes with the largest indicators, as rows of `Drops.signed`."""
    count = len(drops.worst) + 1
    weights = np.bincount(used.parameters, sizes[used.rows] ** 2, count)[:count]
    order = np.argsort(-np.round(weights[1:] / (weights.max() or 1), 6), kind="stable")
    return np.unique(np.round(drops.worst.T[order[:_PLACES]], 9), axis=0)


def _error(
    laws: list[Distribution], signed: Floats, degrees: Ints, sizes: Floats
) -> tuple[float, float]:
    """The larger of the errors of the mean and the deviation; and std(1 / b) / E[1 / b]."""
    dip, sides = np.abs(signed), np.sign(-signed).astype(int).tolist()
    parts = tuple(zip(laws, sides, dip / dip.sum(), strict=True))
    least = 1 - dip.sum() if dip.sum() < 1 - 1e-8 else 0.01
    mean, square = Reciprocal(least, parts, 0)(0 * degrees[:1])[:, 0]
    deviation, kept = math.sqrt(max(square - mean**2, 1e-7)), np.argsort(-sizes)[:_TERMS]
    b = Reciprocal(least, parts, int(degrees.max()), is_rough=True)
    first, second = b.of_sum(degrees[kept], sizes[kept] * sizes.sum() / sizes[kept].sum())
    return max(first, abs(second - first * mean) / deviation), deviation / mean

"""Guards against: measuring with a_0 where b = a / a_0 can come near zero, or has a skewed law.

For a coefficient b(y) that is constant in space, an indicator of P_k understates the error of the
mean by E[P_k^2 / b], and that of the deviation by Cov(P_k^2 / b, 1 / b) / std(1 / b).

Acts: where the larger of the two passes 1.8 for a detail index, or 1.25 for a cell (k = 0). An
index takes b from the cells where its own modes are the most dangerous.
Adds: what multiplies the squared indicators, and CG's error, by that excess. Where the error falls
slowly with the degree, a marked index brings further degrees along.
Constants: with them the errors stay within 3 estimates on random layered problems.
"""

import math

import numpy as np

from ...arrays import Floats
from ...estimation.residuals import Indicators
from ...stochastic.indices import Index, IndexList
from ..drops import Drops
from ..residuals import ChaosResiduals

_USUAL_INDEX, _USUAL_CELL = 1.8, 1.25


def added(r: ChaosResiduals, so_far: Indicators) -> Indicators | None:
    if (drops := r.level.drops) is None:
        return None
    found, worst = _by_index(r.detail_indices.candidates, drops)
    by_index = np.maximum(found / _USUAL_INDEX, 1)
    by_unknown = _by_unknown(r, drops) if worst > _USUAL_CELL else 1.0
    acts = zip(r.detail_indices.candidates, by_index > 1, strict=True)
    return Indicators(
        details=so_far.details * (by_unknown - 1),
        indices=so_far.indices * (by_index - 1),
        algebraic=so_far.algebraic * (by_index.max(initial=1) - 1),
        strides=np.array([_stride(k, drops) if is_slow else 0 for k, is_slow in acts]),
    )


def _by_index(candidates: IndexList, drops: Drops) -> tuple[Floats, float]:
    """The candidates' `factors`, and the largest understatement on a cell."""
    modes, keys = drops.described(drops.worst)
    table, result, worst = candidates.table, np.ones(len(candidates)), 1.0
    for m, (strongest, key) in enumerate(zip((modes + 1).tolist(), keys, strict=True), 1):
        rows = table.rows[table.parameters == m]
        degrees = table.in_parameters(strongest, rows)
        found = drops.factors(key, np.vstack([[0] * len(strongest), degrees]))
        result[rows], worst = np.maximum(result[rows], found[1:]), max(worst, found[0])
    return result, worst


def _stride(index: Index, drops: Drops) -> int:
    """The further degrees in its leading parameter that bring the error down to about a third.

    Each divides it by ((1 + s) / (1 - s))^2, where s^2 = min b / max b.
    """
    m = index.index(degree := max(index))
    if m >= len(drops.worst) or drops.laws[m].is_wide or not (dip := drops.worst[m, m]):
        return 0
    law = drops.laws[m]
    below, above = np.abs(law.reach())[:: int(np.sign(dip))]
    s = math.sqrt(max(1 - abs(dip), 1e-11) / (1 + abs(dip) * above / below))
    return max(min(int(0.3 / s), degree // 2) - 1, 0)


def _by_unknown(r: ChaosResiduals, drops: Drops) -> Floats:
    """A node is as soft as the sum of its cells."""
    by_cell, around = drops.on_cells(mild=1 / _USUAL_CELL), r.detail.layout.around
    stiffness = np.maximum(r.system.cell_stiffness, 1e-200)
    return np.maximum(around(stiffness) / around(stiffness / by_cell) / _USUAL_CELL, 1)

"""Guards against: measuring with a_0 where b = a / a_0 can come near zero, or has a skewed law.

For a ratio b(y) that is constant in space, an indicator of P_k understates the error of the mean by
E[P_k^2 / b], and that of the deviation by Cov(P_k^2 / b, 1 / b) / std(1 / b).

Acts: where the larger of the two passes what is usual, for a detail index or for a cell (k = 0). An
index takes b from where its own parameters are the most dangerous.
Adds: what multiplies the squared indicators, and CG's error, by that excess. Where the error falls
slowly with the degree, a marked index brings further degrees along.
"""

import math
from typing import NamedTuple

import numpy as np

from ... import fitted
from ...arrays import Floats
from ...estimation.residuals import Indicators
from ...stochastic.indices import Index, IndexList
from ..drops import Drops
from ..residuals import ChaosResiduals


class _Understatements(NamedTuple):
    """Factors by which squared indicators are too small."""

    #: That of each detail index.
    by_index: Floats
    #: The largest for the zero index, among the parameters' most dangerous ratios.
    of_zero_index: float


def added(r: ChaosResiduals, so_far: Indicators) -> Indicators | None:
    """What the squared indicators `so_far` lack, and how many further degrees each detail index
    should bring along. Collective."""
    if (drops := r.level.drops) is None:
        return None
    candidates = r.detail_indices.candidates
    understatements = _understatements(candidates, drops)
    by_index = np.maximum(understatements.by_index / fitted.USUAL_FOR_INDEX, 1)
    by_unknown = np.ones(())
    if understatements.of_zero_index > fitted.USUAL_FOR_CELL:
        by_unknown = _by_unknown(r, drops)
    further_degrees = np.zeros(len(candidates), dtype=int)
    for position in np.flatnonzero(by_index > 1).tolist():
        further_degrees[position] = _further_degrees(candidates[position], drops)
    return Indicators(
        details=so_far.details * (by_unknown - 1),
        indices=so_far.indices * (by_index - 1),
        algebraic=so_far.algebraic * (by_index.max(initial=1) - 1),
        further_degrees=further_degrees,
    )


def _understatements(candidates: IndexList, drops: Drops) -> _Understatements:
    """Each index gets the largest factor among the most dangerous ratios of its parameters."""
    strongest, ratios, which = drops.rounded(drops.worst)
    table, by_index, of_zero_index = candidates.table, np.ones(len(candidates)), 1.0
    for m, (parameters, number) in enumerate(zip((strongest + 1).tolist(), which, strict=True), 1):
        rows = table.rows[table.parameters == m]
        degrees = np.vstack([[0] * len(parameters), table.in_parameters(parameters, rows)])
        factors = ratios[number].understatement(degrees)
        of_zero_index = max(of_zero_index, factors[0])
        by_index[rows] = np.maximum(by_index[rows], factors[1:])
    return _Understatements(by_index, of_zero_index)


def _further_degrees(index: Index, drops: Drops) -> int:
    """The further degrees in an index's leading parameter that bring the error down to a third.

    Each divides it by ((1 + s) / (1 - s))^2, where s^2 = min b / max b in that parameter. They are
    fewer than half of the present degree.
    """
    degree = max(index)
    position = index.index(degree)
    if position >= len(drops.laws):
        return 0
    law, signed_drop = drops.laws[position], drops.worst[position, position]
    if law.is_wide or signed_drop == 0:
        return 0
    low, high = np.abs(law.reach())
    drop = abs(signed_drop)
    rise = drop * high / low if signed_drop > 0 else drop * low / high
    s = math.sqrt(max(1 - drop, 1e-11) / (1 + rise))
    return max(min(int(0.3 / s), degree // 2) - 1, 0)


def _by_unknown(r: ChaosResiduals, drops: Drops) -> Floats:
    """The excess for each owned unknown of the detail space. Collective.

    A node's cells act in parallel, so it is as soft as the sum of their softened stiffnesses.
    """
    by_cell = drops.by_cell(mild=1 / fitted.USUAL_FOR_CELL)
    stiffness, around = np.maximum(r.system.cell_stiffness, 1e-200), r.detail.layout.around
    return np.maximum(around(stiffness) / around(stiffness / by_cell) / fitted.USUAL_FOR_CELL, 1)

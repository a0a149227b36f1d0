"""Guards against: stretched cells, where each detail function is stiff but some sums are soft.

Acts: on cells past a stretch of 2.02 (2D) or 2.6 (3D), unless a solve takes its place.
Adds: what multiplies their squared indicators by `scheme.understatement`.
Constants: halves of squares and sixths of cubes lie just below those limits.
"""

import numpy as np

from ...arrays import Floats
from ...assembly.scheme import understatement
from ...assembly.space import Layout
from ..residuals import Indicators, Residuals


def added(r: Residuals, so_far: Indicators) -> Indicators | None:
    if r.level.solves:
        return None
    factors = stretch_factors(r.detail.layout)
    return None if np.isscalar(factors) else Indicators(details=so_far.details * (factors - 1))


def stretch_factors(layout: Layout) -> Floats | float:
    """For each owned unknown, the mean `understatement` of its cells. Collective."""
    by_cell = understatement(layout.grid)
    if not layout.grid.comm.allreduce(np.count_nonzero(by_cell > 1)):
        return 1.0
    return layout.around(by_cell) / layout.around(np.ones_like(by_cell))

"""Guards against: stretched cells, where each detail function is stiff but some sums are soft.

A cell's *stretch* is its longest edge over its least height.

Acts: on cells that are more stretched than halves of squares or sixths of cubes, unless the
estimate solves on the detail space.
Adds: what multiplies their squared indicators by `scheme.understatement`, which is about
(1 + c^2) / 2 for half a rectangle of aspect c.
"""

import numpy as np

from ...arrays import Floats
from ...assembly.scheme import understatement
from ...assembly.space import Layout
from ..residuals import Indicators, Residuals


def added(r: Residuals, so_far: Indicators) -> Indicators | None:
    """What the indicators so far lack on stretched cells. Collective."""
    if r.level.solves:
        return None
    factors = stretch_factors(r.detail.layout)
    if factors is None:
        return None
    return Indicators(details=so_far.details * (factors - 1))


def stretch_factors(layout: Layout) -> Floats | None:
    """For each owned unknown, the mean `understatement` of its cells. Collective.

    It is None if no cell on any rank is stretched.
    """
    by_cell = understatement(layout.grid)
    if layout.grid.comm.allreduce(np.count_nonzero(by_cell > 1)) == 0:
        return None
    cells_around = layout.around(np.ones_like(by_cell))
    return layout.around(by_cell) / cells_around

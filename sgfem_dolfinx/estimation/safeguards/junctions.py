"""Guards against: materials that meet corner to corner. The solution is like r^lambda there, and
halving the cells finds only the share 1 - 2^(-2 lambda) of the squared error.

Acts: on the cells at such a vertex, or in 3D an edge, if lambda is below 2/3. That is the
exponent of the L-shape's corner, for which the paper's estimate serves.
Adds: what divides their squared indicators by that share.
"""

import math

import numpy as np

from ..residuals import Indicators, Residuals


def added(r: Residuals, so_far: Indicators) -> Indicators | None:
    """What the squared indicators `so_far` lack at junctions: 1 / (2^(2 lambda) - 1) times
    themselves. A detail function takes the mean of that over its cells at a junction.
    Collective."""
    if (junctions := r.system.junctions) is None:
        return None
    excess, is_at_junction = np.zeros((2, r.system.grid.num_cells))
    excess[junctions.cells] = 1 / np.expm1(2 * math.log(2) * junctions.exponents)
    is_at_junction[junctions.cells] = 1
    around = r.detail.layout.around
    by_unknown = around(excess) / np.maximum(around(is_at_junction), 1)
    return Indicators(details=so_far.details * by_unknown)

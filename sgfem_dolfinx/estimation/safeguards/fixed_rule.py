"""Guards against: a quadrature rule that the user fixed, and that is too coarse for the form.

Acts: if the bilinear form has such a rule, and there is a goal.
Adds: the change of b(u, z) at the mean under a much finer rule, node by node.
Constants: 2, as the other indices have errors too.
"""

import numpy as np

from ...assembly.assemblers import MatrixAssembler
from ..residuals import Indicators, Residuals


def added(r: Residuals, so_far: Indicators) -> Indicators | None:
    system, space, grid = r.system, r.system.space, r.system.grid
    if not system.model.form.has_fixed_rule or r.dual is None:
        return None
    finer, typical = MatrixAssembler(system.model.form, space, space, True), system.samples.typical
    gap = finer(typical) - system.assemble(typical)
    u, z = (s.mean for s in r.solutions)
    effects = space.halo.collect(gap @ u * z)
    shares = space.halo.spread(np.abs(effects) / space.around(np.ones(grid.num_cells)))
    by_cell = shares[space.unknowns(space.cell_nodes)].sum(axis=(1, 2))
    return Indicators(data=grid.sum_on_edges(2 * by_cell[:, None] / grid.cell_edges.shape[1]))

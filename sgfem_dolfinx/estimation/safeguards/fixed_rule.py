"""Guards against: a quadrature rule that the user fixed, and that is too coarse for the form.

Acts: if the bilinear form b has such a rule, and there is a goal.
Adds: the change of b(E[u], E[z]) under a much finer rule, node by node, where u is the primal and z
the dual solution.
"""

import numpy as np

from ... import fitted
from ...assembly.assemblers import MatrixAssembler
from ..residuals import Indicators, Residuals


def added(r: Residuals, so_far: Indicators) -> Indicators | None:
    """The goal's error |z_i ((A_finer - A) u)_i| of each unknown i, on the edges. Collective."""
    system = r.system
    if not system.model.form.has_fixed_rule or r.dual is None:
        return None
    space = system.space
    grid = system.grid
    assemble_finer = MatrixAssembler(system.model.form, space, space, finer=True)
    matrix_error = assemble_finer(system.samples.at_one_deviation) - system.assemble(
        system.samples.at_one_deviation
    )
    by_unknown = np.abs(space.halo.collect((matrix_error @ r.primal.mean) * r.dual.mean))

    # Each unknown's error goes in equal parts to its cells, and each cell's to its edges.
    cells_around = space.around(np.ones(grid.num_cells))
    per_cell = space.halo.spread(by_unknown / cells_around)
    by_cell = fitted.FIXED_RULE_SAFETY * per_cell[space.unknowns(space.cell_nodes)].sum(axis=(1, 2))
    return Indicators(goal_by_edge=grid.spread_to_edges(by_cell))

"""Guards against: parts of a mesh that lie so wholly on the Dirichlet boundary that the residuals
tell nothing, or too little, of the error inside them.

Acts: on *closed* cells. These have no free node in the detail space, or no free node's function
touches them, not even in a vertex.
Adds: the indicators that their fixed detail nodes would have if they were free, as freeing a node
can only raise the energy. With L the solution's load and phi_j the node's detail function, that is
E[L(phi_j)^2] / B_0(phi_j, phi_j).
"""

import numpy as np

from ...arrays import Floats, Mask
from ...assembly.space import Layout
from ...system.loads import LevelLoad
from ..residuals import Indicators, Residuals


def added(r: Residuals, so_far: Indicators) -> Indicators | None:
    """The indicators of the fixed detail nodes of closed cells. Collective."""
    space = r.system.space
    detail_layout = r.detail.layout
    has_no_free_node = _cells_within(space, ~r.system.free)
    if r.comm.allreduce(np.count_nonzero(has_no_free_node)) == 0:
        return None
    # For each local unknown, the number of its cells that have a free node.
    open_cells_around = space.halo.spread(space.around(np.where(has_no_free_node, 0.0, 1.0)))
    is_untouched = _cells_within(space, open_cells_around == 0)
    is_closed = _cells_within(detail_layout, r.level.fixed) | is_untouched

    is_in_closed_cell = detail_layout.around(is_closed.astype(float)) > 0
    is_fixed_detail = r.detail.is_new & ~r.level.active
    squares = np.array([_mean_squares(r, solution.load) for solution in r.solutions])
    indicators = squares / r.level.diagonal
    return Indicators(details=np.where(is_in_closed_cell & is_fixed_detail, indicators, 0.0))


def _mean_squares(r: Residuals, load: LevelLoad) -> Floats:
    """E[L(phi_j)^2] = sum_t E[t^2] L_t(phi_j)^2, for the detail space's owned unknowns."""
    halo = r.detail.layout.halo
    squares = np.zeros(halo.owned)
    for term, contribution in load.terms(r.level.active_parameters, on_detail=True).items():
        squares += halo.collect(contribution * r.system.samples.size(term)) ** 2
    return squares


def _cells_within(layout: Layout, unknowns: Mask) -> Mask:
    """The cells in which, for some component, all nodes are among these local unknowns."""
    by_node = unknowns.reshape(-1, layout.block)  # (nodes, components)
    by_cell = by_node[layout.cell_nodes.T].all(axis=0)  # (cells, components)
    return by_cell.any(axis=1)

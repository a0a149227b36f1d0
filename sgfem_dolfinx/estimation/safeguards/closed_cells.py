"""Guards against: parts of a mesh that lie so wholly on the Dirichlet boundary that the residuals
tell nothing, or too little, of the error inside them.

Acts: on cells without a free detail node, and on those that no free node's function touches, not
even in a vertex.
Adds: the indicators L(phi_j)^2 / B_0(phi_j, phi_j) that their fixed nodes would have if free.
Constants: none; freeing a node can only raise the energy.
"""

import numpy as np

from ...arrays import Mask
from ...assembly.space import Layout
from ..residuals import Indicators, Residuals


def added(r: Residuals, so_far: Indicators) -> Indicators | None:
    layout, space = r.detail.layout, r.system.space
    empty = _all_of(space, ~r.system.free)
    if not r.comm.allreduce(np.count_nonzero(empty)):
        return None
    remote = space.halo.spread(space.around(1.0 - empty)) == 0
    closed = _all_of(layout, r.level.fixed) | _all_of(space, remote)
    inside = (layout.around(1.0 * closed) > 0) & r.detail.is_new & ~r.level.active
    squares = np.zeros_like(so_far.details)
    for own, load in zip(squares, [s.load for s in r.solutions], strict=True):
        for term, share in load.terms([(0,) * r.level.active_parameters], fine=True).items():
            own += layout.halo.collect(share * r.system.samples.size(term)) ** 2
    return Indicators(details=squares * inside / r.level.diagonal)


def _all_of(layout: Layout, unknowns: Mask) -> Mask:
    """The cells in which, for some component, all nodes are among these local unknowns."""
    return unknowns.reshape(-1, layout.block)[layout.cell_nodes.T].all(axis=0).any(axis=1)

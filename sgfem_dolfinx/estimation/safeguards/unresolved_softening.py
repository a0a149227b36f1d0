"""Guards against: a negative reaction or film on cells that are too large for it.

Such a term softens functions of the width sqrt(k / c), or k / c on the boundary. If the cells are
wider, neither the mesh nor its detail space has those functions, and a resonance goes unseen.

Acts: on the cells where the term can pass a share of their stiffness.
Adds: each solution's whole energy, since nothing is known of it, on those cells' edges.
"""

import numpy as np

from ... import fitted
from ...system.negative_terms import negative_terms
from ..residuals import Indicators, Residuals


def added(r: Residuals, so_far: Indicators) -> Indicators | None:
    """Squared indicators by edge that add up to each solution's energy, and go to the unresolved
    cells by their volumes. Collective."""
    if (sizes := negative_terms(r.system)) is None:
        return None
    grid, is_unresolved = r.system.grid, sizes > fitted.RESOLVED_NEGATIVE_TERM
    weights = grid.sum_on_edges(np.where(is_unresolved, grid.volumes, 0.0)[:, None])
    whole = r.comm.allreduce(float(weights.sum()))
    if whole == 0:
        return None
    energies = [solution.energies.sum() for solution in r.solutions]
    return Indicators(edges=np.outer(energies, weights / whole))

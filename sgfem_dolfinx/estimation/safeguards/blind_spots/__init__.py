"""Guards against: data that varies inside cells faster than any detail function can follow.

Acts: on energy errors while these exceed the estimate, as the detail space sees them once the mesh
resolves the data; on quadrature errors always.
Adds: the energy errors of rough coefficients and of rough loads; and the goal's error from
quadrature.

`rough_inputs` measures how a field varies inside cells. `rough_coefficients` turns that into errors
for the bilinear form, and `rough_loads` for the source and the goal. This file combines them.
"""

import numpy as np

from ....parallel import largest, total
from ...residuals import Indicators, Residuals
from . import rough_coefficients, rough_loads
from .rough_coefficients import contrast

__all__ = ["added", "contrast"]


def added(r: Residuals, so_far: Indicators) -> Indicators | None:
    """The hidden energy errors and the goal's quadrature error, on the edges. Collective."""
    system = r.system
    grid = system.grid
    parameters = r.level.parameters_in_view
    load_errors = {
        solution: rough_loads.errors_with_inputs(system, solution.load, parameters)
        for solution in r.solutions
    }
    # The squared energy errors that no detail function shows: (solutions, cells).
    hidden = np.array(
        [rough_loads.energy_errors(system, s, load_errors[s].roughness) for s in r.solutions]
    )
    estimated = total(r.comm, so_far.details.sum(axis=1))

    # A bound on each solution's hidden error spares the coefficients' assembly on most levels.
    coefficients = rough_coefficients.roughness_of_margins(system, parameters)
    largest_excess = sum(largest(r.comm, roughness.excess) for roughness in coefficients)
    energies = np.array([solution.energies.sum() for solution in r.solutions])
    bounds = total(r.comm, hidden.sum(axis=1)) + largest_excess * energies
    may_exceed_estimate = np.any(bounds > estimated)

    goal_errors = np.zeros(grid.num_cells)
    for roughness in coefficients:
        if may_exceed_estimate or (r.dual is not None and largest(r.comm, roughness.contrast) > 0):
            errors = rough_coefficients.energy_errors(r, roughness)
            hidden += errors
            if r.dual is not None:
                of_primal, of_dual = errors
                goal_errors += rough_coefficients.goal_errors(roughness, of_primal, of_dual)

    indicators = Indicators()
    exceeds_estimate = np.minimum(bounds, total(r.comm, hidden.sum(axis=1))) > estimated
    if exceeds_estimate.any():
        hidden[~exceeds_estimate] = 0
        indicators += Indicators(
            edges=np.array([grid.spread_to_edges(by_cell) for by_cell in hidden])
        )
    if r.dual is not None:
        offset = r.dual.load.offset
        if offset is not None:  # the goal's constant part, a load that is applied to v = 1
            goal_errors += rough_loads.errors_with_inputs(system, offset, parameters).value_defect
        # The source's error meets the dual solution, and the goal's the primal one.
        goal_errors += rough_loads.quadrature_errors(system.space, load_errors[r.primal], r.dual)
        goal_errors += rough_loads.quadrature_errors(system.space, load_errors[r.dual], r.primal)
        indicators += Indicators(goal_by_edge=grid.spread_to_edges(goal_errors))
    return indicators

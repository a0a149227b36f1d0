"""What is added to the spatial estimate where its assumptions fail.

The estimate tests a solution's residual r with each *detail function* phi_j, a basis function of a
richer space, and takes r(phi_j)^2 / B_0(phi_j, phi_j) as a squared error. B_0 is the mean form.

Each safeguard is a module with one collective function, `added(r, so_far)`. It gets one goal's
`Residuals` and the `Indicators` so far, and returns more of those, or None on all ranks if it need
not act. Their constants are in `fitted`.
"""

from . import (
    blind_spots,
    closed_cells,
    coupled_details,
    dirichlet_data,
    enriched_solve,
    fitted_data,
    fixed_rule,
    junctions,
    stretch,
    unresolved_softening,
)

#: Those that raise the indicators of detail functions, by name, in the order in which they act.
OF_DETAILS = {
    "stretch": stretch.added,
    "enriched solve": enriched_solve.added,
    "coupled details": coupled_details.added,
    "junctions": junctions.added,
    "closed cells": closed_cells.added,
    "Dirichlet data": dirichlet_data.added,
}
#: Those that add errors which no detail function shows. They act after the others.
BEYOND_DETAILS = {
    "blind spots": blind_spots.added,
    "fixed rule": fixed_rule.added,
    "fitted data": fitted_data.added,
    "unresolved softening": unresolved_softening.added,
}
#: All that are for the mesh's error. `rounding` is not, and acts last.
OF_MESH = OF_DETAILS | BEYOND_DETAILS

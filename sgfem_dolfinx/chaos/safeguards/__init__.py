"""What is added to the paper's estimate where its assumptions fail.

This folder has the safeguards of the parametric estimate, and `estimation.safeguards` those of the
spatial one. Each is a file with one collective function, `added(residuals, so_far)`. It gets the
`Indicators` so far, and returns more of them, or None on all ranks if it need not act.
"""

from ...estimation.safeguards import (
    blind_spots,
    closed_cells,
    coupled_details,
    dirichlet_data,
    enriched_solve,
    fixed_rule,
    junctions,
    rounding,
    stretch,
    unresolved_softening,
)
from ..lognormal import heavy_tail
from ..script_data import fitted_data
from . import joint_modes, near_zero, thin_tails, unseen_modes

#: By name, in the order in which they act.
SAFEGUARDS = {
    "stretch": stretch.added,
    "enriched solve": enriched_solve.added,
    "coupled details": coupled_details.added,
    "junctions": junctions.added,
    "closed cells": closed_cells.added,
    "Dirichlet data": dirichlet_data.added,
    "unseen modes": unseen_modes.added,
    "near zero": near_zero.added,
    "joint modes": joint_modes.added,
    "thin tails": thin_tails.added,
    "blind spots": blind_spots.added,
    "fixed rule": fixed_rule.added,
    "fitted data": fitted_data.added,
    "unresolved softening": unresolved_softening.added,
    "heavy tail": heavy_tail.added,
    "rounding": rounding.added,
}

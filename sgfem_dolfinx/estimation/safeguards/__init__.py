"""What is added to the paper's estimate where its assumptions fail.

Each safeguard is a file with one collective function, `added(residuals, seen)`. It gets the
`Indicators` so far, and returns more of them, or None on all ranks if it need not act.
"""

from . import blind_spots, dirichlet_data, enriched_solve, stiffening, stretch

#: By name, in the order in which they act.
SAFEGUARDS = {
    "stretch": stretch.added,
    "enriched solve": enriched_solve.added,
    "Dirichlet data": dirichlet_data.added,
    "blind spots": blind_spots.added,
    "stiffening": stiffening.added,
}

"""The table of fitted constants: those that a result depends on, and that no theory fixes.

Each has three entries: what it is, how it was *found*, and what would show it *wrong*. Sizes of
batches and bounds on rounding are not here, as they change no result.
"""

# --- Quadrature and the shape of cells ------------------------------------------------------------


# --- Random fields and distributions --------------------------------------------------------------

#: How far inside the boundary data is compared with its value on it, over the largest coordinate.
#: Found: by judgement, past the tolerance of `np.isclose`, with which boundary values are written.
#: Wrong if: a value that holds on the boundary alone is accepted.
TRACE_PROBE_DEPTH = 1e-4

#: The most that this depth may be, as a fraction of the way to the cell's opposite vertex.
#: Found: by judgement.
#: Wrong if: continuous data is refused on small cells.
TRACE_PROBE_DEPTH_IN_CELL = 0.02

#: The difference between those two values, over the data's largest, above which data is refused.
#: Found: by judgement.
#: Wrong if: steep but continuous data is refused, or a smaller jump spoils a goal unnoticed.
TRACE_JUMP = 0.2

#: The angle in radians from which a corner of the boundary is sharp, and no part of a curve.
#: Found: by judgement; a regular polygon of 11 sides or more is then one curve.
#: Wrong if: a polygon that is meant as one gets the warning about curves, or a circle gets none.
SHARP_ANGLE = 0.6


# --- Coercivity -----------------------------------------------------------------------------------


# --- The spatial estimate -------------------------------------------------------------------------


# --- The parametric estimate ----------------------------------------------------------------------


# --- Log-normal chaos -----------------------------------------------------------------------------


# --- The data of scripts --------------------------------------------------------------------------


# --- Marking and stopping -------------------------------------------------------------------------

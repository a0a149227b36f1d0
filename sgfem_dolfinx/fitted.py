"""The table of fitted constants: those that a result depends on, and that no theory fixes.

Each has three entries: what it is, how it was *found*, and what would show it *wrong*. Sizes of
batches and bounds on rounding are not here, as they change no result.
"""

# --- Quadrature and the shape of cells ------------------------------------------------------------


# --- Random fields and distributions --------------------------------------------------------------


# --- Coercivity -----------------------------------------------------------------------------------


# --- The spatial estimate -------------------------------------------------------------------------


# --- The parametric estimate ----------------------------------------------------------------------


# --- Log-normal chaos -----------------------------------------------------------------------------


# --- The data of scripts --------------------------------------------------------------------------


# --- Marking and stopping -------------------------------------------------------------------------

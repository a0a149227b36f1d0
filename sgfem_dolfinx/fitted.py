"""The table of fitted constants: those that a result depends on, and that no theory fixes.

Each has three entries: what it is, how it was *found*, and what would show it *wrong*. Sizes of
batches and bounds on rounding are not here, as they change no result.
"""

# --- Quadrature and the shape of cells ------------------------------------------------------------

#: The size of a null rule, over that of the data, above which quadrature cuts a simplex.
#: Found: by judgement; a null rule's order is two below that of the quadrature error.
#: Wrong if: smooth data that is not cut leaves an error in the goal that rivals the estimate.
QUADRATURE_TOLERANCE = 1e-4

#: By the dimension of a simplex, how often quadrature may cut it because the data is rough.
#: Found: by judgement.
#: Wrong if: quadrature at jumps takes most of a run's time, or its error drives the refinement.
QUADRATURE_DEPTH = {1: 20, 2: 6, 3: 3}

#: The error that quadrature leaves at its greatest depth, over the change by its last cut.
#: Found: by judgement; at a jump the error only halves with each cut, and erratically.
#: Wrong if: the integral of a load with a jump is off by more than its defects add up to.
LAST_CUT_SAFETY = 3

#: The fraction of the data's largest value below which quadrature's tolerance stops shrinking.
#: Found: by judgement.
#: Wrong if: a goal that depends on where the data is small misses its tolerance.
DATA_SCALE = 0.01

#: That least size for the weight of an average, which is 1 on a region and 1/e at a bump's peak.
#: Found: by judgement.
#: Wrong if: point values or averages move by more than the estimate under a tighter quadrature.
WEIGHT_SCALE = 0.3

#: The degrees added to the rule of a linear form, to measure the error of that rule.
#: Found: by judgement.
#: Wrong if: both rules agree on a load whose integral is off by more than the estimate.
FINER_RULE_RISE_OF_LOADS = 8

#: The degrees added to a rule that the user fixed in the bilinear form, to measure its error.
#: Found: by judgement.
#: Wrong if: a still higher rule changes b(u, z) much more than this one does.
FINER_RULE_RISE_OF_MATRICES = 4

#: The quadrature error of a linear form, over its change under the finer rule.
#: Found: by judgement; the finer rule is not exact either.
#: Wrong if: the integral of a rough UFL load is off by more than its defects add up to.
FINER_RULE_SAFETY = 2

#: The fraction of an input's variance on a cell that polynomials must miss for all of it to count.
#: Found: by judgement.
#: Wrong if: a run with an oscillating coefficient stops far from the truth, or smooth ones raise
#: the estimate.
UNRESOLVED_FRACTION = 0.02

#: The relative error of an input's mean on a cell, over the relative mean square that polynomials
#: miss of it.
#: Found: by trial, of which there is no record.
#: Wrong if: the cell means of fast modes are off by much more than `Scheme.aliasing` says.
ALIASING_FACTOR = 5

#: The most that this error is taken to be, over the input's root mean square on the cell.
#: Found: by trial, of which there is no record.
#: Wrong if: the cell means of modes far finer than the mesh are typically off by more.
ALIASING_LIMIT = 0.5

#: How much the root mean square of an input's error on a facet counts, beside the error's mean.
#: Found: by judgement.
#: Wrong if: a run with a rough input in a boundary integral stops far from the truth.
TRACE_VARIATION_WEIGHT = 0.1

#: How far an input may stray from its mean on a triangle, as a fraction of that mean, before the
#: energies of the detail functions take the mean in its place.
#: Found: by judgement.
#: Wrong if: a detail function gets a negative or tiny energy where a coefficient jumps.
MOST_VARIATION_IN_CELL = 0.3

#: By dimension, the most stretch at which the diagonal of B_0 is trusted on the detail space.
#: Found: by judgement, a little above the stretch of cells cut from squares (2) and cubes (2.45).
#: Wrong if: on cells of less stretch, the error exceeds three estimates.
WELL_SHAPED_STRETCH = {2: 2.02, 3: 2.6}

#: The mean factor for stretch up to which the estimator applies it, and does not solve in the
#: detail space.
#: Found: by judgement of where the factor is the cheaper of the two.
#: Wrong if: below it, runs with the factor take longer than runs with the solve.
MILD_UNDERSTATEMENT = 2

#: How far a cell's stretch may differ, relatively, from that of cells cut from squares or cubes,
#: for it to count as one.
#: Found: by judgement.
#: Wrong if: on a mesh within it, the diagonal finds far less than the hierarchical estimator.
CUBE_STRETCH_TOLERANCE = 0.02

#: The fraction of the data's range on a cell that its polynomial may miss, for the cell to resolve
#: it.
#: Found: by judgement.
#: Wrong if: fits overshoot at jumps, or smooth data falls back to linear fits on fine meshes.
FIT_MISS_OF_RANGE = 0.1

#: The fraction of the data's least size on a cell that its polynomial may miss.
#: Found: by judgement; below 1, it keeps the sign of a coefficient.
#: Wrong if: the fit of a positive coefficient is negative somewhere.
FIT_MISS_OF_LEAST = 0.5

#: How often the segment between a function's extremes in a cell is halved, to tell a jump from a
#: slope.
#: Found: by judgement.
#: Wrong if: smooth data that the mesh resolves is taken for a jump.
JUMP_HALVINGS = 6

#: The fraction of a function's range in a cell that must outlast those halvings, to count as a
#: jump.
#: Found: by judgement.
#: Wrong if: a jump on top of a slope is missed, and the run stops far from the truth.
JUMP_LEAST_FRACTION = 0.25


# --- Random fields and distributions --------------------------------------------------------------


# --- Coercivity -----------------------------------------------------------------------------------


# --- The spatial estimate -------------------------------------------------------------------------


# --- The parametric estimate ----------------------------------------------------------------------


# --- Log-normal chaos -----------------------------------------------------------------------------


# --- The data of scripts --------------------------------------------------------------------------


# --- Marking and stopping -------------------------------------------------------------------------

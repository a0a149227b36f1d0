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

#: The most nodes of the lattice on which the modes of a stationary kernel are computed, by FFT.
#: Found: by judgement.
#: Wrong if: a finer lattice moves a goal by more than its tolerance.
KL_FFT_NODES = 33_000

#: The most nodes of that lattice for any other kernel, whose matrix is stored.
#: Found: by judgement.
#: Wrong if: a stationary kernel gives other modes as a callable than by its name.
KL_DENSE_NODES = 3_000

#: The fewest intervals along an axis of that lattice, however thin the domain is.
#: Found: by judgement.
#: Wrong if: the modes of a thin domain miss the variation across it.
LATTICE_LEAST_INTERVALS = 8

#: The fewest intervals of that lattice in a correlation length; shorter lengths are refused.
#: Found: by judgement.
#: Wrong if: a field that is accepted has a plainly wrong variance between the nodes.
LATTICE_INTERVALS_PER_LENGTH = 2

#: How many Karhunen-Loève modes are computed at first, and accurately, unless the user says.
#: Found: by judgement.
#: Wrong if: runs need more modes because the later, approximate ones are poorly ordered.
KL_FIRST_MODES = 30

#: How many further eigenvalues are sought, so that a multiple one at the cut is found whole.
#: Found: by judgement.
#: Wrong if: the last modes of a cut field differ between machines.
KL_SPARE_EIGENVALUES = 6

#: The relative gap up to which two eigenvalues of a covariance count as one multiple eigenvalue.
#: Found: by judgement.
#: Wrong if: the modes on a symmetric domain differ between machines or numbers of ranks.
KL_EIGENVALUE_TIE = 1e-4

#: How many more random vectors than modes the randomised method for later modes takes.
#: Found: by judgement.
#: Wrong if: the later modes hold clearly less variance than as many exact ones.
KL_OVERSAMPLING = 20

#: The number of power steps of that randomised method.
#: Found: by judgement.
#: Wrong if: the later modes hold clearly less variance than as many exact ones.
KL_POWER_STEPS = 2

#: Without a covariance, how many times more modes of a series are measured than are asked about.
#: Found: by judgement.
#: Wrong if: the extrapolated variance is far off for a series that decays like a power.
SPECTRUM_LOOK_AHEAD = 4

#: The fewest modes of such a series that are measured.
#: Found: by judgement.
#: Wrong if: the first levels misjudge a series whose decay sets in late.
SPECTRUM_LEAST_MODES = 32

#: The largest factor by which the variance of modes n to 2n is taken to change when n doubles.
#: Found: by judgement.
#: Wrong if: the estimate falls short of the error for a series that decays more slowly.
SPECTRUM_SLOWEST_DECAY = 0.9

#: The factor that is assumed when the earlier modes are all zero, and so show no trend.
#: Found: by judgement.
#: Wrong if: the estimate falls short of the error for a series that starts with many zero modes.
SPECTRUM_DEFAULT_DECAY = 0.5

#: The mode whose distribution stands for all later ones in that measurement; making one takes time.
#: Found: by judgement.
#: Wrong if: a series whose decay lies in its distributions gets far too large an estimate.
SPECTRUM_LAST_LAW = 32

#: The angle in radians up to which two facets of the boundary count as one plane.
#: Found: by judgement.
#: Wrong if: a straight side with rounded coordinates gets the warning about curves.
FLAT_ANGLE = 2e-4

#: A singularity r^lambda where materials meet is a junction if lambda is below this.
#: Found: by judgement; it is the exponent of the L-shape's corner.
#: Wrong if: the estimate falls short of the error at a milder singularity.
JUNCTION_EXPONENT = 2 / 3

#: The contrast of stiffness over the whole mesh below which no junction is sought.
#: Found: by judgement.
#: Wrong if: the estimate falls short of the error where materials of less contrast meet.
JUNCTION_LEAST_CONTRAST = 2

#: The mean of a times the mean of 1 / a round a vertex or edge, up to which it has one material.
#: Found: by judgement.
#: Wrong if: a junction is missed, or smooth coefficients on coarse meshes show false ones.
JUNCTION_EVENNESS = 1.1

#: How many tetrahedra a cell gains for each of its edges that is bisected, on average.
#: Found: it is exact where all six edges are, which gives eight; otherwise by judgement.
#: Wrong if: the sizes that are foreseen for the next level in 3D are far from the true ones.
TETRAHEDRA_PER_BISECTION = 7 / 6


# --- Coercivity -----------------------------------------------------------------------------------


# --- The spatial estimate -------------------------------------------------------------------------


# --- The parametric estimate ----------------------------------------------------------------------


# --- Log-normal chaos -----------------------------------------------------------------------------


# --- The data of scripts --------------------------------------------------------------------------


# --- Marking and stopping -------------------------------------------------------------------------

"""The table of fitted constants: those that a result depends on, and that no theory fixes.

Each has three entries: what it is, how it was *found*, and what would show it *wrong*. Sizes of
batches and bounds on rounding are not here, as they change no result.
"""

# --- Quadrature and the shape of cells ------------------------------------------------------------


# --- Random fields and distributions --------------------------------------------------------------


# --- Coercivity -----------------------------------------------------------------------------------

#: The deviations that must lie between an energy's mean and zero, however small the chance of zero.
#: Found: by judgement; nearer than this, a coefficient that merely touches zero already has a wild
#: reciprocal.
#: Wrong if: a run that passes has a deviation that keeps growing with the degree.
LEAST_DISTANCE = 4

#: Polynomials up to this degree cannot reach the parameters at which an energy is zero.
#: Found: their Gauss nodes lie within `LEAST_DISTANCE` deviations.
#: Wrong if: CG finds an indefinite operator at such a degree.
HARMLESS_DEGREE = 6


# --- The spatial estimate -------------------------------------------------------------------------


# --- The parametric estimate ----------------------------------------------------------------------


# --- Log-normal chaos -----------------------------------------------------------------------------

#: A mode is strong if its largest value passes this share of the strongest mode's; but no more than
#: so many modes are. In the strong modes, the detail indices go so many degrees further.
#: Found: by judgement, for quantities that saturate, whose term of a single degree can vanish.
#: Wrong if: such a quantity converges more than 3 estimates off.
STRONG_MODE = 0.45
MOST_STRONG_MODES = 8
FURTHER_DEGREES = 2

#: So many detail indices are cheap on any level: a second further degree may add that many. With
#: up to that many, and so many more for each present index, the enlarged set is solved on.
#: Found: by judgement; at high degrees one preconditioned step overshoots by far in the quantity.
#: Wrong if: the estimate takes most of a run's time, or the correction overshoots past the limit.
CHEAP_INDICES = 60
CHEAP_CANDIDATES_PER_INDEX = 3

#: The relative tolerance of CG in that solve.
#: Found: by judgement.
#: Wrong if: a tighter one moves the quantity by a noticeable share of the estimate.
ENLARGED_SET_TOLERANCE = 1e-4

#: The modes past those in view act on a log-normal quantity through at most so many first indices.
#: Found: by judgement.
#: Wrong if: more of them move the deviation by a noticeable share of the estimate.
INDICES_FOR_FAR_MODES = 12

#: The safeguard "heavy tail" divides the error that it foresees by this, as any estimate may fall
#: short by such a factor.
#: Found: with it, the errors stay within 3 estimates on layers and on quantities that saturate.
#: Wrong if: a converged log-normal run is further off.
TAIL_ALLOWANCE = 2

#: The error that the correction Q(e) leaves is at least this times its norm, since at high degrees
#: it can be all overshoot.
#: Found: with it, the errors stay within 3 estimates on layers and on quantities that saturate.
#: Wrong if: a log-normal run that ends at high degrees is further off.
LEAST_TAIL = 1

#: The direct terms of a quantity take in at least so many modes of each field that has them.
#: Found: by judgement.
#: Wrong if: the deviation of a quantity that holds a rough field is too small beside `verify`'s.
DIRECT_MODES = 64

#: For the direct terms, the points are merged into clusters, by halving two clusters so many times
#: along the best of so many random directions.
#: Found: by judgement.
#: Wrong if: more of either move the deviation by a noticeable share of the estimate.
CLUSTER_SPLITS = 11
CLUSTER_DIRECTIONS = 16

#: In the search for direct terms, one whose summands cancel still counts for this share of the sum
#: of their sizes, as the terms of the next degree need not cancel.
#: Found: by judgement.
#: Wrong if: a run stalls on "more terms than can be kept", although few terms are large.
CANCELLED_TERM = 0.1


# --- The data of scripts --------------------------------------------------------------------------

#: The share of a change of the data that is tried, to find its first-order effect. All of it could
#: leave the range in which a form is defined.
#: Found: by judgement.
#: Wrong if: a smaller step gives a clearly different effect.
DATA_STEP = 1e-2

#: The effect of such a change is found with so many of the largest chaos coefficients, as each one
#: takes several vectors by cell.
#: Found: by judgement.
#: Wrong if: the effect with all indices is clearly larger.
INDICES_FOR_DATA = 8

#: A script's Lagrange Functions up to this degree are examined for what their interpolation misses.
#: Found: by judgement.
#: Wrong if: the interpolation into a higher degree moves a goal by more than its estimate.
HIGHEST_INTERPOLATED_DEGREE = 3

#: Piecewise constants are smooth round a cell if a quadratic leaves less than the first share of
#: their variation there. From the second share on, they jump.
#: Found: equal steps from one row of cells to the next leave a fifth, and a single jump more than a
#: third.
#: Wrong if: materials draw the warning of interpolated data, or smooth data escapes it.
LEFT_OF_SMOOTH_DATA = 0.1
LEFT_OF_A_JUMP = 0.3


# --- Marking and stopping -------------------------------------------------------------------------

#: The default theta of Dörfler's rule for edges, and for detail indices.
#: Found: by `make tune`, as one of the pairs that reach a given true error soonest.
#: Wrong if: `make tune` finds another pair clearly faster.
THETA_SPACE = 0.5
THETA_PARAM = 0.8

#: By default CG stops at this share of the last level's estimated error.
#: Found: by judgement; the paper's runs are reproduced with it.
#: Wrong if: levels are often solved twice, or their steps differ from those of exact solves.
SOLVER_TOLERANCE = 0.05

#: A level is solved again, to rounding, if CG's error passes this share of a solution's estimate.
#: Found: by judgement.
#: Wrong if: runs stall on "the linear solver's error".
SOLVER_STANDS_OUT = 0.3

#: The most estimates by which a statistic is taken to be off.
#: Found: the largest errors of the property tests are a little below it.
#: Wrong if: a converged run is further off.
RELIABILITY = 3

#: The self-check raises the estimate once the goal moves by more than this times its fall.
#: Found: by judgement, a little below `RELIABILITY`, as the measured factor can be too small.
#: Wrong if: it acts on runs within 2 estimates, or long runs converge more than 3 off.
ALLOWED_FACTOR = 2.5

#: A solution marks no edges, or no indices, if their share of its error is below this times their
#: share of the other solution's.
#: Found: by judgement; the paper's runs are reproduced with it.
#: Wrong if: a run takes many tiny steps of one kind.
MINOR_SHARE = 0.05

#: From the first share of a goal's estimate on, the data's error marks edges too; past the second
#: it alone does.
#: Found: by judgement.
#: Wrong if: an estimate that is mostly the data's error stops falling.
DATA_MATTERS = 0.25
DATA_ALONE = 0.9

#: The levels without a smaller estimate after which a run has stalled.
#: Found: by judgement.
#: Wrong if: a stalled run converges when it is resumed.
PATIENCE = 30

#: With a theta of 0, a run stalls once the frozen part has this share of the estimate. The last
#: gains of new indices are cheap to take; those of a finer mesh are not.
#: Found: by judgement.
#: Wrong if: such a run stalls just above a tolerance that it could meet.
FROZEN_MESH = 0.999
FROZEN_BASIS = 0.95

#: The share of a stalled estimate from which a safeguard is named as the cause.
#: Found: by judgement.
#: Wrong if: the advice of such a message does not help.
BLAMED_SHARE = 0.25

#: A statistic that still changes by this share of itself, within three levels, may be zero.
#: That is suspected from the first number of unknowns on. It is believed from the second on, or
#: once the estimate is a small share of the product of the energy norms: the first share as a rule,
#: and the second if the statistic is mere rounding.
#: Found: by judgement.
#: Wrong if: a small goal is called zero, or a zero one runs on to `max_dofs`.
UNSETTLED = 0.3
DOFS_TO_SUSPECT_ZERO = 20_000
DOFS_TO_ACCEPT_ZERO = 500_000
ACCURACY_FOR_ZERO = 1e-3
ACCURACY_FOR_NOISE = 0.03

#: An unbounded goal ends a run once, after so many refinements, zeta has grown by this factor.
#: Found: by judgement.
#: Wrong if: such a goal stalls although its value has settled, or runs on to `max_dofs`.
REFINEMENTS_TO_DIVERGE = 3
DIVERGING_GROWTH = 1.2

#: The share of a goal from which the shallow corners of a mesh are worth a warning.
#: Found: by judgement.
#: Wrong if: well-meshed curves draw the warning, or a goal is 1% off without it.
CORNERS_MATTER = 0.005

#: From so many indices on, their rate of convergence foretells whether they will run out. The rate
#: tends to improve, so it is multiplied by the leeway.
#: Found: by judgement.
#: Wrong if: a run that is stopped as too slow converges with the check switched off.
INDICES_FOR_A_RATE = 300
RATE_LEEWAY = 2.3

#: The effect of unseen modes is known once each mesh error is below this share of its solution.
#: Found: by judgement.
#: Wrong if: a field is called too rough on a coarse mesh, and converges from a finer one.
ROUGHLY_RIGHT = 0.3

#: A log-normal run has stalled once so many parametric steps have raised its least estimate by this
#: factor.
#: Found: by judgement.
#: Wrong if: such a run converges with the check switched off.
WILD_STEPS = 3
WILD_GROWTH = 5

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

#: The lattice tells measured points apart if the Gram matrix of their hats has no eigenvalue below
#: this; that is, from about a seventh of its spacing. Of closer ones it honours the mean.
#: Found: by judgement, so that no node moves by more than ten times the gap that it closes.
#: Wrong if: two close measurements give the mean a spike that simple kriging does not have.
POINTS_APART_ON_LATTICE = 0.01

#: Measurements are implausible from so many deviations on. They are refused if that is the contrast
#: of close points, whose variance is below the second share of the field's; else a warning comes.
#: Found: by judgement. Of 1,000 true measurements, one passes 6 with a chance of 2e-6.
#: Wrong if: data that was drawn from the field is refused.
IMPLAUSIBLE_MEASUREMENT = 6
CLOSE_MEASUREMENTS = 1e-3

#: A measurement that is correlated less than this with all of the domain gets a warning.
#: Found: by judgement.
#: Wrong if: a measurement that changes a result is said to have no effect.
UNFELT_MEASUREMENT = 1e-4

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

#: A log-normal y gets polynomials in its p-th root, with the least p for which log_std^2 / p is at
#: most this.
#: Found: the polynomials then come within about 1e-10 of 1 / y before they stall.
#: Wrong if: the error of a run with a log-normal parameter stalls above its tolerance.
LOGNORMAL_ROOT_VARIANCE = 0.0625

#: A parameter without bounds is taken to reach as far as this many deviations of a normal one.
#: Found: by judgement.
#: Wrong if: values of a parameter beyond that reach change a quantity by more than its estimate.
UNBOUNDED_REACH_DEVIATIONS = 6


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

#: Davidson's method takes at most so many steps for the softest functions, and stops once each
#: squared residual is below this share of its eigenvalue. So many parameters get a function of
#: their own, beside that of all together.
#: Found: by judgement.
#: Wrong if: more steps, or more functions, lower the least energy by a tenth.
DAVIDSON_STEPS = 8
DAVIDSON_SETTLED = 1e-3
SINGLE_PARAMETERS = 4

#: The size of a negative reaction or film, over a cell's stiffness, up to which the cell
#: resolves it. For a reaction -c that is c h^2 = k.
#: Found: it is the usual condition for a Helmholtz problem; not tuned.
#: Wrong if: a run with such a term converges on a coarse mesh, more than 3 estimates off.
RESOLVED_NEGATIVE_TERM = 1 / 2

#: The share of a soft function's least energy that is left where a finer mesh might take all of it.
#: Found: by judgement, as small enough to force refinement.
#: Wrong if: a form that is not coercive converges at a loose tolerance.
LEAST_LEFT = 1e-3

#: The factors by which the indicators of a detail index, and of a cell, may be too small before the
#: safeguard "near zero" acts.
#: Found: with them the errors stay within 3 estimates on random rods of layers.
#: Wrong if: the property tests find a larger error where a coefficient comes near zero.
USUAL_FOR_INDEX = 1.8
USUAL_FOR_CELL = 1.25


# --- The spatial estimate -------------------------------------------------------------------------

#: The hierarchical estimator's mu_space^2 over the diagonal's, up to which "coupled details" adds
#: nothing.
#: Found: it is the least ratio that halves of squares and sixths of cubes have.
#: Wrong if: P1 estimates on a mesher's cells are less reliable than on those, or much larger.
COUPLED_DETAILS_RATIO = 1.1

#: The relative residual at which the solve of "coupled details" stops.
#: Found: by judgement.
#: Wrong if: a tighter solve raises the estimate noticeably.
COUPLED_DETAILS_RTOL = 0.1

#: The energy of a solve in the space of the next degree over what the diagonal finds, up to which
#: "enriched solve" adds nothing.
#: Found: measured for diffusion on well-shaped cells, so that nothing is added there.
#: Wrong if: plain diffusion, written as a user's form, gets a much larger estimate.
ENRICHED_RATIO = 2

#: The relative residual at which that solve stops, where it is done by CG.
#: Found: by judgement.
#: Wrong if: a direct solve gives a noticeably larger estimate.
ENRICHED_RTOL = 1e-3

#: It leaves out the combinations of residuals that have less than this share of their squares.
#: Found: by judgement. They would have to be a thousand times as soft as the others to add 1%.
#: Wrong if: solving for all of them gives a noticeably larger estimate.
NEGLIGIBLE_RESIDUAL = 1e-5

#: A form is plain diffusion if its tensor is within this share of a multiple of the identity.
#: Found: by judgement.
#: Wrong if: the solve would add to the estimate of such a form on a well-shaped mesh.
NEARLY_ISOTROPIC = 0.05

#: The goal's whole error from Dirichlet data, over what the detail nodes show of it.
#: Found: by the argument that one refinement recovers at least half of the data's error.
#: Wrong if: a goal with rough Dirichlet data is further off than its estimate allows.
DIRICHLET_SAFETY = 2

#: The goal's error from a fixed quadrature rule, over the error for the mean solutions alone.
#: Found: by judgement, as the solutions' variations about their means have such errors too.
#: Wrong if: a finer rule moves a converged goal by more than its estimate allows.
FIXED_RULE_SAFETY = 2

#: The rounding of a goal's sum over the nodes, in machine epsilons of the sum of absolute values.
#: Found: by judgement.
#: Wrong if: a goal that is zero by symmetry comes out larger than its estimate.
ROUNDINGS_IN_A_SUM = 50

#: The squared energy error of data f that oscillates faster than the children of a cell T can
#: follow, over |T| |f|^2 / B_0(phi, phi).
#: Found: it makes that error about (h / 2 pi)^2 |f|^2 / a, as for one wave across the cell.
#: Wrong if: a fast oscillating source leaves a larger error on a coarse mesh than is estimated.
POINCARE = 0.25

#: The share of a cell that quadrature puts on the wrong side of a jump.
#: Found: by trial.
#: Wrong if: a goal is further off than its estimate allows where data jumps inside cells.
MISPLACED_SHARE = 0.03

#: The squared error that is added on a mesh with one free node, over the solution's energy.
#: Found: by trial.
#: Wrong if: a run converges on such a mesh, and is further off than its estimate allows.
ONE_NODE_ERROR = 0.1


# --- The parametric estimate ----------------------------------------------------------------------

#: The fraction of the error estimate that a group of dropped terms of a quantity may have.
#: Found: by judgement.
#: Wrong if: keeping all terms moves the quantity by a noticeable part of its estimate.
NEGLIGIBLE = 0.03

#: A parameter counts in the norms of products P_k P_n only if that of its highest degrees passes
#: this.
#: Found: by judgement; the norms are near 1 for a uniform law.
#: Wrong if: products that were dropped as small hold a noticeable part of a quantity's variance.
LARGE_PRODUCT_NORM = 2

#: Where multigrid stands in for a factorisation, CG finds r^T A_0^-1 r to this relative tolerance.
#: Found: by judgement; the energy is off by about its square.
#: Wrong if: estimates with multigrid fall short of those with a factorisation.
MULTIGRID_ENERGY_RTOL = 0.05

#: That tolerance where multigrid may do badly, and wherever A_0^-1 r itself is needed.
#: Found: by judgement.
#: Wrong if: estimates on thin cells or nearly incompressible solids change with a tighter one.
MULTIGRID_CAREFUL_RTOL = 1e-3

#: By default the detail indices look past the active parameters until no more than this share of
#: the unused variance is unseen.
#: Found: by judgement.
#: Wrong if: another share reaches the same true error clearly sooner.
UNSEEN_SHARE = 0.5

#: They look at least so many modes of each series ahead; and at most the second number, plus as
#: many modes as are active.
#: Found: by judgement.
#: Wrong if: a run misses a large mode just past those in view, or spends its time on detail indices
#: that are never marked.
LEAST_LOOK_AHEAD = 2
MOST_LOOK_AHEAD = 12

#: Between those, the number of parameters in view grows by 1, plus itself over this divisor.
#: Found: by judgement.
#: Wrong if: finding the number takes long, or many more modes are in view than needed.
LOOK_AHEAD_STEP_DIVISOR = 16

#: The detail indices that are skipped as small may add this share to the unseen variance.
#: Found: by judgement.
#: Wrong if: testing all neighbours gives a clearly smaller estimate, or other marks.
SKIPPED_VARIANCE = 0.1

#: The unresolved share of the last modes' variance, times this, is the doubt in their measured
#: effect; at a doubt of 1 the signed estimate takes them to be at least isotropic.
#: Found: by trial.
#: Wrong if: on coarse meshes, the corrected goal value of a rough field is worse than the plain
#: one.
UNRESOLVED_DOUBT = 4

#: The quantity's terms are kept to the accuracy of its error estimate, or of this share of its
#: deviation if that is smaller.
#: Found: by judgement.
#: Wrong if: dropping terms visibly lowers a deviation that is small beside the estimate.
DEVIATION_ACCURACY = 0.05

#: The quantity's smallest terms are dropped, up to this share of that accuracy in the L2 norm.
#: Found: by judgement; the number of the terms sets the time of sampling.
#: Wrong if: the dropped terms take E|Q - Q~| past `RELIABILITY` estimates.
DROPPED_FROM_QUANTITY = 0.25

#: The last level's quantity takes in at least so many modes of each series; the second number holds
#: if a load has the series.
#: Found: by judgement.
#: Wrong if: a deviation is too small because all of these modes miss the goal, and a later one does
#: not.
LEAST_FAR_MODES = 12
LEAST_FAR_MODES_IN_LOADS = 48

#: It takes in further modes in steps of this share of those that it has, and of at least so many.
#: Found: by judgement.
#: Wrong if: most of the last level's time goes into modes that were not needed.
FAR_MODES_GROWTH = 0.5
FAR_MODES_STEP = 8

#: Accurate values at a given y are worth so many further modes, or so many modes times cells if
#: that is more. Past that, modes are taken in only until the deviation lacks no more than the given
#: share of the estimate.
#: Found: by judgement.
#: Wrong if: these modes take most of a run's time, or samples differ from the quantity by many
#: estimates where a few more modes would do.
CHEAP_FAR_MODES = 32
CHEAP_CELL_MODES = 500_000
HARMLESS_TRUNCATION = 0.1

#: The far modes' effects between the later indices of u and of z are left out, up to this share of
#: the estimate.
#: Found: by judgement.
#: Wrong if: keeping them all changes the quantity by an estimate.
LIGHT_PRODUCTS = 0.3

#: The relative quadrature error up to which a mode in a load counts as resolved.
#: Found: a mode that quadrature cannot follow at all has about 0.35.
#: Wrong if: a finer mesh changes the effect of modes that passed by more than the estimate.
RESOLVED_BLUR = 0.1

#: The final solutions may lack terms whose norm is this share of a goal's deviation.
#: Found: by judgement; as independent noise, that lowers the deviation by 2%.
#: Wrong if: the goal, applied to the final solution, has a clearly smaller deviation than the
#: quantity.
LEFT_OUT_OF_FIELDS = 0.2

#: Their added terms get at most so many steps of steepest descent, and may keep this share of their
#: residual.
#: Found: by judgement.
#: Wrong if: a full solve changes the final solution's deviation by more than a few percent.
FIELDS_STEPS = 8
FIELDS_RESIDUAL = 0.02

#: The safeguard "joint modes" acts once their error passes so many estimates.
#: Found: it keeps the error within `RELIABILITY` estimates.
#: Wrong if: with overlapping modes, a converged deviation is further off.
JOINT_MODES_ALLOWED = 2.4

#: It takes the mesh's effect on the deviation to be this times std(1 / b) / E[1 / b] times the
#: mesh's part of the estimate, for b = a / a_0.
#: Found: by judgement.
#: Wrong if: such a deviation is too far off where the mesh has most of the estimate.
MESH_EFFECT_ON_DEVIATION = 2

#: It skips a place whose least b is above this.
#: Found: with such a b, nothing adds up to `JOINT_MODES_ALLOWED`.
#: Wrong if: the safeguard would act at a place that it skips.
JOINT_MODES_MILD = 0.8

#: It looks at so many places; there at so many modes, down to this share of the strongest; and at
#: so many of their residuals.
#: Found: by trial, to limit the work.
#: Wrong if: looking at more raises an estimate clearly.
JOINT_MODES_PLACES = 3
JOINT_MODES_MOST = 16
JOINT_MODES_WEAKEST = 1 / 32
JOINT_MODES_TERMS = 400

#: "Joint modes" and "near zero" take this for the least b where the modes can bring b to zero.
#: Found: by judgement.
#: Wrong if: such a run converges with a deviation more than `RELIABILITY` estimates off.
STAND_IN_LEAST_B = 0.01

#: The safeguard "thin tails" acts once a false variance raises the deviation by so many parametric
#: estimates.
#: Found: it keeps the error within `RELIABILITY` estimates.
#: Wrong if: with a long-tailed law, a converged deviation is further off.
THIN_TAILS_ALLOWED = 2

#: It leaves alone the products P_k P_n whose norm is at most this.
#: Found: uniform laws stay below it.
#: Wrong if: it acts for uniform laws, or products below it give a false variance.
TAME_NORM = 5

#: It multiplies the products of the errors on equal indices by this, for those on different ones;
#: and seeks the worst such pair among so many leading errors of each solution.
#: Found: by judgement.
#: Wrong if: the quantity's false variance is larger than the safeguard foretells.
MIXED_PRODUCTS = 2
THIN_TAILS_LEADING = 8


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

#: The same in a run without the paper's settings, while an estimate passes so many tolerances.
#: Found: by timing the race's small problems and the examples, without their own settings.
#: Wrong if: runs with the paper's steps meet their tolerances sooner.
FAR_FROM_TOLERANCE = 3
BOLD_THETA_SPACE = 0.65
BOLD_THETA_PARAM = 0.9

#: Such a run takes both steps at once if the mesh and the indices each leave more than this share
#: of the tolerance, and if the smaller gain is at least the second share of the larger.
#: Found: by judgement. The two parts add up, so each may keep about half.
#: Wrong if: it ends with many more unknowns than a run with the paper's steps.
PART_OF_TOLERANCE = 0.5
WORTHWHILE_SECOND_STEP = 0.2

#: `method="auto"` hands over to the reduced method at so many indices, if those are so many for
#: each active parameter, their error is still so many tolerances, and the tolerance is at least
#: this share of the deviation.
#: Found: by judgement. A reduced basis grows with the parameters, and hardly with their degrees;
#: and for tighter tolerances its sampling is dear.
#: Wrong if: `method="chaos"` is faster on a run that is handed over, or converges where that fails.
HANDOVER_INDICES = 24
HANDOVER_INDICES_PER_PARAMETER = 3
HANDOVER_EXCESS = 4
HANDOVER_TOLERANCE = 5e-4

#: On a mesh that is kept, it also does so at so many detail indices with so many unknowns in all,
#: if at most so many parameters are active.
#: Found: by counting solves. A whole reduced run takes about 150, and a second of sampling.
#: Wrong if: as above.
HANDOVER_DETAILS = 120
HANDOVER_DETAIL_UNKNOWNS = 5e6
HANDOVER_PARAMETERS = 16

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

#: The self-check raises the estimate once the goal moves by more than this times its fall,
#: over at least so many steps.
#: Found: by judgement, a little below `RELIABILITY`, as the measured factor can be too small.
#: Wrong if: it acts on runs within 2 estimates, or long runs converge more than 3 off.
ALLOWED_FACTOR = 2.5
SELF_CHECK_STEPS = 3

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

# --- The reduced method: sampling -----------------------------------------------------------------

#: The factor by which half of the sampled points are stretched along one direction.
#: Found: by trial on 1 / a, with a uniform down to 1e-6, and on exp(2 z).
#: Wrong if: the deviation of such a function is off by many of its standard errors.
STRETCH = 3

#: The share of the stretched points that all axes divide evenly.
#: Found: by judgement.
#: Wrong if: a tail along an axis that the pool has missed is missed by the sampling too.
EVEN_STRETCH_SHARE = 0.2

#: The confidence of the interval that counts as a sampling's error.
#: Found: by convention.
#: Wrong if: runs whose error is all sampling end more than three estimates off.
SAMPLING_CONFIDENCE = 0.95

#: A fit takes a polynomial only if its mean square over the points is within this factor of 1.
#: Found: by judgement.
#: Wrong if: a control variate gives a deviation that is off by many of its standard errors.
RESOLVED_POLYNOMIAL = 2

#: Nor does it take one that has more than the second share of its mean square past this score.
#: Found: by judgement. Points reach to 10, but few lie past 9.
#: Wrong if: as above.
SAMPLED_SCORE = 9.0
UNSAMPLED_MEAN_SQUARE = 1e-4

#: A fit has at least so many points for each index, and at most so many indices.
#: Found: by judgement.
#: Wrong if: larger fits would save more of the sampling than they cost.
POINTS_PER_INDEX = 4
MOST_FITTED_INDICES = 600

#: A round of a fit must bring its misfit below this share; it ends after two that do not.
#: Found: by judgement.
#: Wrong if: fits stop at a plateau that a few more rounds would pass.
WORTHWHILE_FIT = 0.9

#: A fit keeps the indices whose coefficients pass so many of their standard errors.
#: Found: by judgement; each was the best of thousands of candidates.
#: Wrong if: fits lose accuracy by it, or keep indices of high degree that stand for noise.
SIGNIFICANT_COEFFICIENT = 3

#: How much closer a control variate is fitted than independent points would need.
#: Found: by judgement; a misfit sits in the tails, where it matters most to the deviation.
#: Wrong if: stages of sampling fall short whose fits had stopped early.
FIT_MARGIN = 30

#: The most points on which the chaos coefficients of a result are fitted.
#: Found: by judgement.
#: Wrong if: Sobol indices of a smooth quantity are off in their second decimal.
POINTS_FOR_FITS = 8192

#: The work that such a fit, the default samples of quantiles, and one stage of a run's sampling may
#: take, in the multiplications of `SmallSystem.cost`. A core does some 2e10 of them a second.
#: Found: by judgement, for about two seconds, three seconds and two minutes.
#: Wrong if: quantiles take more than some seconds, or their sampling error passes the estimate.
WORK_FOR_FITS = 4e10
WORK_FOR_QUANTILES = 6e10
WORK_FOR_SAMPLING = 2e12

#: The share of a variance that a fit may miss before Sobol indices are called rough, and before it
#: is no control variate for a field.
#: Found: by judgement.
#: Wrong if: indices without the warning are off by more than that share.
VARIANCE_MISSED_BY_SOBOL = 0.1

#: The most and the least that a field's fit is meant to miss, as shares of its deviation.
#: Found: by judgement.
#: Wrong if: a field's Sobol indices change visibly with a closer fit.
FIELD_FIT = 0.01
CLOSEST_FIELD_FIT = 1e-4

# --- The reduced method: the basis ----------------------------------------------------------------

#: The points of the pool; the probes among them; and, for each solution, the random sums of
#: residuals in one round.
#: Found: by trial, on 100 random problems of 16 blocks with up to 8 inputs.
#: Wrong if: the true error passes three estimates, or fewer would reach a tolerance sooner.
POOL_SIZE = 512
PROBES = 8
SUMS_OF_RESIDUALS = 8

#: A round drops the directions with less than this share of the strongest one's energy.
#: Found: by the same trial.
#: Wrong if: another share reaches a tolerance with a clearly smaller basis or in fewer rounds.
WEAKEST_DIRECTION = 1e-3

#: Rounds of residuals go on while one of the last two has lowered the last change to this share.
#: Found: by trial, on log-normal fields of two modes with a `log_std` from 0.3 to 2.
#: Wrong if: rounds that add the probes' errors instead would reach a tolerance sooner.
GOOD_ROUND = 0.35

#: The most error that a basis may leave, as a share of the product of the solutions' energy norms.
#: Found: by judgement, after one function had hidden a log-normal tail from the probes.
#: Wrong if: a run with a very loose tolerance ends more than three estimates off.
LOOSEST_BASIS = 0.1

#: The share of the small solution's squared energy error that a full solve may leave.
#: Found: by judgement; a goal's error can be a tenth of the product of two energy errors.
#: Wrong if: exact solves at the probes measure a clearly different error.
PROBE_ACCURACY = 0.003

#: The steps of CG with the solver of A_0, after which a probe gets a solver of its own.
#: Found: by judgement; a factorisation costs about as much as 50 steps for all probes.
#: Wrong if: many probes are factored that a few more steps would have finished.
MOST_SHARED_STEPS = 40

#: A cell is soft once its stiffness is below this share of that at the mean.
#: Found: by judgement; above it, the probes that are chosen by weight find such parameters too.
#: Wrong if: a run on a mesh that hides a soft inclusion ends more than three estimates off.
SOFT_RATIO = 0.1

#: A cell's softest sample counts as no softer than this share of the cell's mean.
#: Found: by judgement; the projection of a jump overshoots.
#: Wrong if: a coefficient that dips inside cells ends more than three estimates off.
SOFTEST_SAMPLE = 0.2

#: Near a resonance, a probe's squared errors are raised by at most this factor.
#: Found: by judgement; past it, the estimate is as large as the solution anyway.
#: Wrong if: a mesh too coarse to show a resonance ends more than three estimates off.
MOST_RESONANCE = 10

#: The rounding of a solution, as a share of its energy norm.
#: Found: by judgement.
#: Wrong if: a run without a goal goes on adding functions that change nothing.
ROUNDING_OF_ENERGY = 1e-12

#: For each solution: the functions at which a basis is first asked whether it pays, and the most.
#: Found: by judgement; smooth fields need fewer than the first.
#: Wrong if: full solves take over where a somewhat larger basis would have been far cheaper.
FUNCTIONS_BEFORE_REVIEW = 48
MOST_FUNCTIONS = 128

#: The most entries of a small system's matrices, which a result and its checkpoint hold.
#: Found: by judgement, for 160 MB.
#: Wrong if: runs turn to full solves for want of room that the machine has.
MOST_SMALL_ENTRIES = 2e7

#: The clusters of a log-normal field: those of a first level on a coarse mesh, the factor by which
#: they grow, and the most. They are cut along the best of so many random directions.
#: Found: by trial; 1,000 leave 0.2% of the deviation for a smooth field with a `log_std` of 1.
#: Wrong if: most runs cut their clusters several times on one mesh.
FIRST_CLUSTERS = 256
CLUSTER_GROWTH = 4
MOST_CLUSTERS = 16_384
REDUCED_CLUSTER_DIRECTIONS = 8

#: The modes of a series that a run starts with; and how many times those in view it measures.
#: Found: by judgement.
#: Wrong if: the modes past the band change a goal by much more than the band suggests.
FIRST_LOGNORMAL_MODES = 40
FIRST_AFFINE_MODES = 8
MODES_AHEAD = 4

#: Modes that hold less than this share of a series' variance are rounding.
#: Found: by judgement.
#: Wrong if: such modes change a goal by more than its estimate.
NEGLIGIBLE_TAIL = 1e-14

# --- The reduced method: what is no short sum -----------------------------------------------------

#: The most points through which inseparable terms and nonlinear goals are interpolated: at first,
#: the factor by which they grow, and at last.
#: Found: by judgement; the probes measure what they miss.
#: Wrong if: most runs raise them several times on one mesh, or reach the last.
FIRST_INTERPOLATION_POINTS = 24
INTERPOLATION_GROWTH = 3
MOST_INTERPOLATION_POINTS = 648

#: For each of those points, so many are sampled on the mesh, and so many parameters are tried. The
#: samples are the points of a quadrature rule of the last degree.
#: Found: by judgement.
#: Wrong if: more of either lowers the probes' error as much as more points do.
SAMPLES_PER_INTERPOLATION_POINT = 128
CASES_PER_INTERPOLATION_POINT = 4
DEGREE_OF_SAMPLED_POINTS = 4

#: Points of a pool that weigh less than this together may be singular or not finite.
#: Found: as the chance with which a coefficient may reach zero.
#: Wrong if: such points change a mean or a deviation by more than the estimate.
NEGLIGIBLE_WEIGHT = 1e-6

#: A maximum is sought on a lattice of so many steps in each cell; and then, in so many promising
#: cells, on a fine one, whose steps go by the dimension.
#: Found: by judgement; what the fine lattice misses is measured.
#: Wrong if: a maximum lies in a cell that the coarse lattice has ruled out.
COARSE_LATTICE = 2
PROMISING_CELLS = 16
FINE_LATTICE = {1: 32, 2: 12, 3: 6}

#: A maximum sits on a singularity if so many refinements in a row have each raised it by this
#: share, and the last rise is at least that share of the first.
#: Found: by judgement; at a re-entrant corner of 270 degrees, each halving adds 26%.
#: Wrong if: a smooth peak that the mesh has yet to resolve is taken for one.
RISES_OF_SINGULAR_MAXIMUM = 4
LEAST_SINGULAR_RISE = 0.02
LASTING_RISE = 0.9

# --- The reduced method: sharing the tolerance ----------------------------------------------------
# These set only the order and the cost of the work. Every error is measured, whatever they are.

#: The most of a tolerance that the mesh may take. On a coarser mesh the rest gets the second share
#: of the mesh's error, and the sampling at least the third.
#: Found: by judgement; a finer mesh costs more than a larger basis.
#: Wrong if: other shares reach a tolerance clearly sooner.
MESH_SHARE = 0.7
REST_OF_COARSE_MESH = 0.3
SAMPLING_OF_COARSE_MESH = 0.5

#: The shares of the rest for the basis and for the modes left out, and the least for the sampling.
#: All aim at the last share of it, since the statistics that it depends on still move.
#: Found: by judgement.
#: Wrong if: other shares reach a tolerance clearly sooner.
BASIS_SHARE = 0.45
MODES_SHARE = 0.25
SAMPLING_SHARE = 0.25
BUDGET_MARGIN = 0.95

#: As shares of the deviation, the best that a first level aims at: if the mesh may be too coarse,
#: if it is kept, and for a goal without a tolerance.
#: Found: by judgement.
#: Wrong if: first levels take long on meshes that are then refined.
FIRST_ACCURACY = 0.05
FIRST_ACCURACY_ON_KEPT_MESH = 1e-3
UNASKED_ACCURACY = 0.01

#: A level aims at no less than the last one's rest over the first number. On the same mesh it aims
#: at no more than the second number times that rest.
#: Found: by judgement.
#: Wrong if: a tolerance that cannot be met takes long to be told so.
MOST_GAIN_OF_LEVEL = 30
LEAST_GAIN_OF_LEVEL = 0.8

#: Full solves take over from a large basis whose error is within this factor of the tolerance.
#: Found: by judgement; they then number a few hundred.
#: Wrong if: the solves take far longer than a basis of twice the size would have.
CORRECTABLE_EXCESS = 15

#: The full solves of a correction: the fewest; the most on its first level, and by which factor
#: they may grow on each later one; and the most of all.
#: Found: by judgement; with fewer than the first, their scatter is no standard error.
#: Wrong if: a corrected deviation is more than three estimates off.
LEAST_SOLVES = 64
SOLVES_OF_FIRST_LEVEL = 256
SOLVES_GROWTH = 2
MOST_SOLVES = 20_000

#: The share of a correction's allowed error that CG may leave in each solve.
#: Found: by judgement.
#: Wrong if: exact solves move the corrected mean by a noticeable share of the estimate.
SOLVER_BIAS = 0.05

#: A variance counts as infinite if its far tail falls with a lower power of the chance than this.
#: Found: by judgement. Rounding leaves that power uncertain by a few thousandths.
#: Wrong if: 1 / sqrt(y) passes for a uniform y.
SLOWEST_FALL_OF_TAIL = 0.02

#: The step, in normal scores, of the scan for poles; and how many times rougher than its
#: surroundings an output must be for a closer look.
#: Found: by judgement. A pole alone is some hundred times rougher.
#: Wrong if: a pole that changes a deviation goes unseen beside a smooth trend.
STEP_OF_POLE_SCAN = 0.125
PROMINENCE_OF_POLE = 4.0

#: The share of an output's size by which it must rise next to a pole.
#: Found: by judgement; rounding leaves a nearly singular problem a tenth of that.
#: Wrong if: a bounded quantity is said to have a pole.
LEAST_RISE_OF_POLE = 0.01

#: A function of quantities is sampled at so many points at first, and at most. It gets a warning if
#: the sampling's error stays above the last share of its deviation.
#: Found: by judgement, so that it takes about a second.
#: Wrong if: the sampling is most of the error of an everyday product or quotient.
POINTS_OF_PILOT = 2048
MOST_POINTS_OF_COMBINATION = 2**17
UNSETTLED_COMBINATION = 0.1

#: The least and the most samples from which a field's quantiles and probabilities are taken.
#: Found: by judgement, so that a mesh of 100,000 unknowns takes some seconds.
#: Wrong if: the 95% quantile of a smooth field is off by a tenth of its deviation.
SAMPLES_OF_FIELDS = (2**9, 2**15)

"""The reduced method: all functions of the parameters, and a few dozen functions of the mesh.

The paper's method projects the problem on X (x) P, all of the finite element space X and a few
polynomials. This one projects it on V (x) L2. At each y that is a dense system of the size of V,
which `surrogates/` solves and samples. V holds primal and dual directions alike.

The files, each after those that it builds on:

- `matrix_stack`: sparse matrices that each touch only some unknowns.
- `clusters`: a log-normal field as a short sum, constant on clusters of cells or points.
- `interpolation`, `inseparable` and `goal_rules`: what is no short sum, from a few points.
- `terms`: the problem as A(y) = sum_t theta_t(y) A_t, with its loads.
- `basis`: V, the small system, and the step that enlarges them.
- `softness`: how much softer than at the mean the cells are at some y.
- `point_solvers` and `full_solves`: the finite element problem itself at a few y.
- `pool`: the small system's solutions at some hundred y, and the few *probes* among those.
- `singularity`: whether the problem is singular for likely parameters.
- `lines`: the small system along one parameter.
- `far_tails` and `poles`: the variance that lies past the samples, or between them.
- `modes`: what the modes past the parameters in view would change.
- `budget`: shares a tolerance among the parts of the error.
- `growth`: enlarges V, the clusters and the parameters until the probes find them good enough.
- `nonlinear_errors` and `mesh_error`: the spatial estimator at the probes.
- `correction`: corrects the mean and the deviation by full solves, where V no longer pays.
- `goal_estimate` and `estimator`: the sampling, and the sum of all errors.
- `method`: all this as the adaptive loop sees it.

"The reduced method" in the manual has the mathematics.
"""

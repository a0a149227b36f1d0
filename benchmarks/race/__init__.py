"""The race for mean and deviation: `python -m benchmarks.race [--publish] [problem ...]`.

The problems are `heat-sink`, eight cookies, 40 Fourier modes and two log-normal fields, all with
P2. A result is *right* if its mean and its standard deviation are both within 0.3% of the true
deviation, or 1% for the log-normal fields. The mesh's error counts. The truth is a tighter run of
ours, corrected by plain DOLFINx solves on finer meshes; it should be good to a fifth of that.

We run `adapt(problem, std_rtol=accuracy)` with the default settings, from the problem's own mesh,
until we hold the quantity's mean and deviation. We are timed twice:

(a) stopped by `max_levels` at the first level from which all results of the run are right;
(b) stopped by our own estimate, right or not.

The rivals call a tuned deterministic solver of plain DOLFINx and PETSc, and stop as soon as right:

- Scrambled Sobol points: the least power of two at which the RMS errors of 16 scrambles are right.
  A surrogate finds that number. The time is that of real solves, scaled up from 1,024 at most.
- Dakota's dimension-adaptive sparse grid with the true laws, up to the first refinement from which
  it stays right, within a cap. Its time is that of the solver's set-up and the solves; its own work
  is shown beside that.

Each rival runs on the mesh of our run that is best for it, which it gets for free; and on the
coarsest uniform refinement of the starting mesh that will do, or on the next if that is faster.
A mesh will do if its own errors are right. Dakota's cap is three times the solves that made it
right, and 8,192 at most. Its solves are scaled up like Sobol's, and on large meshes from fewer.

Nobody pays for reading the problem, computing the field's modes or compiling forms. Times are the
medians of rounds that are taken in turns. Every problem is reported, whoever wins it.
"""

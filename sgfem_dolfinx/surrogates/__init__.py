"""What the reduced method hands out: a small linear system for each y, and its statistics.

Nothing here knows a mesh, and all can be pickled.

- `factors`: the functions theta_t(y) that multiply the terms of the system.
- `small_system`: the system itself, and its solutions and goals at many y.
- `points`: weighted Sobol points that reach into the tails.
- `chaos_fit`: a chaos expansion that fits values at such points.
- `moments`: the mean and the deviation from those values, with the fit as a control variate.
- `quantity`: a goal as an `Expansion`.
- `coordinates`: the statistics of a whole solution, in the small system's basis.
"""

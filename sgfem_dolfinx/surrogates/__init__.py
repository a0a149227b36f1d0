"""What the reduced method hands out: a small linear system for each y.

Nothing here knows a mesh, and all can be pickled.

- `factors`: the functions theta_t(y) that multiply the terms of the system.
- `small_system`: the system itself, and its solutions and goals at many y.
- `pointwise`: functions at a few points of the mesh, for what is no short sum.
- `outputs`: a goal or a functional as a function of y.
- `coordinates`: the statistics of a whole solution, in the small system's basis.
"""

"""What the estimate must know of the data in a script's Functions.

A script interpolates its data into Functions on the starting mesh, and no refinement removes that
error. If the script also passes the callable, as `data={function: callable}`, the data is fitted
anew on each mesh, and the error of that fit is a part of the estimate. If not, the run guesses the
error of the interpolation, and warns if it matters.

- `data_changes`: what other data would do to the residuals and the goals; both cases use it, the
  first in `safeguards.fitted_data`.
- `recovery`: guesses smooth data from its interpolant, by least squares on patches.
- `defects`: applies that to a Function, in the cells or on the Dirichlet boundary.
- `interpolated_data`: weighs those defects with the dual solutions, and words the warning.
"""

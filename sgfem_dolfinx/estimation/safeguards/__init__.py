"""What is added to the spatial estimate where its assumptions fail.

The estimate tests a solution's residual r with each *detail function* phi_j, a basis function of a
richer space, and takes r(phi_j)^2 / B_0(phi_j, phi_j) as a squared error. B_0 is the mean form.

Each safeguard is a module with one collective function, `added(r, so_far)`. It gets one goal's
`Residuals` and the `Indicators` so far, and returns more of those, or None on all ranks if it need
not act. Their constants are in `fitted`.
"""

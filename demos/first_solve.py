# %% [markdown]
# # A first solve
#
# Heat flows through an L-shaped plate whose conductivity is a random field with infinitely many
# Fourier modes. We want the temperature at one point: its mean to a tolerance, and its spread.
#
# This file also runs as `mpiexec -n 2 python first_solve.py`.

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt

import sgfem_dolfinx as sg

TOL = 1e-4
comm = MPI.COMM_WORLD

problem = sg.Problem(
    sg.domains.l_shape(comm),
    coefficient=sg.fields.fourier(mean=1.0, amplitude=0.547, decay=2),
    source=1.0,
    goal=sg.Functional.point_value((0.4, -0.5), radius=0.15),
)
result = sg.adapt(problem, tol=TOL, verbose=True)

# %% [markdown]
# Each level either refined the mesh (`space`) or added chaos polynomials (`param`). The estimate is
# for the mean. `result.quantity` is the temperature as a random variable, cheap to sample.

# %%
quantity = result.quantity
if comm.rank == 0:
    print(result)
    print("90% of the values lie in", quantity.quantile([0.05, 0.95]))

# %% [markdown]
# The mesh is fine at the corner and round the point. All ranks call the plotting functions.

# %%
figure, axes = plt.subplots(2, 2, figsize=(8.5, 7), dpi=72, layout="constrained")
sg.plots.mesh(result.primal.mesh, axes[0, 0])
sg.plots.field(result.primal.std(), axes[0, 1])
sg.plots.convergence(result.history, axes[1, 0])
sg.plots.density(quantity, axes[1, 1])
if comm.rank == 0:
    figure.savefig("first_solve.png")

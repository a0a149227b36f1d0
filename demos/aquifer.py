# %% [markdown]
# # A well in a log-normal aquifer
#
# A well draws 20 litres a second from a confined aquifer between a river and a lake. The
# transmissivity is known only by its mean, its deviation and its correlation length. How low may
# the head fall at a neighbour's borehole? Units are metres and seconds.

# %%
from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt

import sgfem_dolfinx as sg

TOL = 0.03  # as a share of the head's standard deviation
comm = MPI.COMM_WORLD
mesh = dolfinx.mesh.create_rectangle(comm, [(0, 0), (1000, 1000)], (4, 4))
transmissivity = sg.fields.lognormal(
    mesh, mean=5e-3, std=3e-3, correlation_length=500, kernel="matern"
)
if comm.rank == 0:
    print(transmissivity)

# %% [markdown]
# The well and the borehole are small discs. Nothing flows through the north and the south side.
# For a log-normal field, `adapt` takes the reduced method by itself.

# %%
problem = sg.Problem(
    mesh,
    transmissivity,
    source=-0.02 * sg.Functional.point_value((600, 500), radius=40),
    goal=sg.Functional.point_value((450, 400), radius=40),
    boundary=[sg.Dirichlet(50, on="x < 1e-6"), sg.Dirichlet(48, on="x > 1000 - 1e-6")],
    degree=2,
)
result = sg.adapt(problem, std_rtol=TOL)
head = result.quantity
low, median, high = head.quantile([0.05, 0.5, 0.95])
if comm.rank == 0:
    print(result)
    print(f"The head's median is {median:.2f} m; 90% of it lies from {low:.2f} to {high:.2f} m.")

# %% [markdown]
# A few deterministic solves check the surrogate.

# %%
check = sg.verify(problem, result, samples=16)
if comm.rank == 0:
    print(check)

# %%
figure, axes = plt.subplots(2, 2, figsize=(9, 7), dpi=72, layout="constrained")
sg.plots.field(result.primal.mean(), axes[0, 0])
sg.plots.field(result.primal.std(), axes[0, 1])
sg.plots.mesh(result.primal.mesh, axes[1, 0])
sg.plots.density(head, axes[1, 1]).set_xlabel("head at the borehole (m)")
if comm.rank == 0:
    figure.savefig("aquifer.png")

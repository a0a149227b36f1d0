# %% [markdown]
# # A pollutant in the wind
#
# A stack stands upwind of a town. The wind's direction and the air's mixing are uncertain, with
# Péclet numbers from 5 to 100. The first cell is an ordinary DOLFINx script, in units of the map's
# width and the wind's speed.

# %%
from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import ufl
from dolfinx import fem
from scipy import stats

import sgfem_dolfinx as sg

TOL = 0.01  # as a share of the standard deviation
comm = MPI.COMM_WORLD
mesh = dolfinx.mesh.create_unit_square(comm, 8, 8)
V = fem.functionspace(mesh, ("Lagrange", 2))
u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
peclet, angle = fem.Constant(mesh, 30.0), fem.Constant(mesh, 0.2)

stack = fem.Function(fem.functionspace(mesh, ("DG", 0)))
stack.interpolate(lambda x: (abs(x[0] - 0.25) < 0.125) & (abs(x[1] - 0.375) < 0.125))
wind = ufl.as_vector([ufl.cos(angle), ufl.sin(angle)])
a = (ufl.inner(ufl.grad(u), ufl.grad(v)) / peclet + ufl.dot(wind, ufl.grad(u)) * v) * ufl.dx
L = stack * v * ufl.dx
# Clean air comes in from the west and the south.
inflow = fem.locate_dofs_geometrical(V, lambda x: x[0] * x[1] < 1e-12)
bcs = [fem.dirichletbc(0.0, inflow, V)]

# %% [markdown]
# The form is not symmetric, and it is not affine in either input. So `adapt` takes the reduced
# method. The goal is the mean concentration in the town.

# %%
town = sg.Functional.average(uh, over="0.625 < x < 0.875 and 0.5 < y < 0.75")
random = {peclet: stats.loguniform(5, 100), angle: stats.uniform(0, 0.4)}
result = sg.adapt(sg.Problem.from_forms(a, L, bcs, town, random), std_rtol=TOL, verbose=True)
if comm.rank == 0:
    print(result)
    print(f"95% of the time it stays below {result.quantity.quantile(0.95):.3f}.")

# %% [markdown]
# The dual solution flows against the wind. It shows where a source would matter to the town.

# %%
figure, axes = plt.subplots(2, 2, figsize=(9, 7), dpi=72, layout="constrained")
sg.plots.field(result.primal.mean(), axes[0, 0])
sg.plots.field(result.dual.mean(), axes[0, 1]).set_title("mean of the dual solution")
sg.plots.mesh(result.primal.mesh, axes[1, 0])
sg.plots.density(result.quantity, axes[1, 1]).set_xlabel("concentration in the town")
if comm.rank == 0:
    figure.savefig("plume.png")

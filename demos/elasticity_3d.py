# %% [markdown]
# # Will the bracket yield?
#
# A steel bracket sticks out of a wall and carries a load on its end. Young's modulus, Poisson's
# ratio and the load are uncertain. The first cell is an ordinary DOLFINx script, in N and mm.

# %%
from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem
from scipy import stats

import sgfem_dolfinx as sg

TOL = 0.05  # as a share of each goal's standard deviation
comm = MPI.COMM_WORLD
mesh = dolfinx.mesh.create_box(comm, [(0, 0, 0), (80, 10, 20)], (8, 1, 4))
V = fem.functionspace(mesh, ("Lagrange", 2, (3,)))
u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
E, nu, load = fem.Constant(mesh, 2e5), fem.Constant(mesh, 0.3), fem.Constant(mesh, 20.0)


def stress(w):
    mu, lame = E / (2 * (1 + nu)), E * nu / ((1 + nu) * (1 - 2 * nu))
    return 2 * mu * ufl.sym(ufl.grad(w)) + lame * ufl.div(w) * ufl.Identity(3)


end = dolfinx.mesh.locate_entities_boundary(mesh, 2, lambda x: np.isclose(x[0], 80))
ds = ufl.Measure("ds", mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 2, end, 1))
wall = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
a = ufl.inner(stress(u), ufl.grad(v)) * ufl.dx
L = -load * v[2] * ds(1)
bcs = [fem.dirichletbc(np.zeros(3), wall, V)]

# %% [markdown]
# The stress is infinite along the edges of the wall, so its maximum has no value. The goal is its
# mean over the upper layer near the wall. A second goal is the sag of the end.

# %%
deviator = ufl.dev(stress(uh))
von_mises = ufl.sqrt(1.5 * ufl.inner(deviator, deviator))
goals = {
    "stress": sg.Functional.average(von_mises, over="10 < x < 30 and z > 15"),
    "sag": -uh[2] / 200 * ds(1),
}
random = {E: stats.lognorm(0.05, scale=2e5), nu: stats.uniform(0.25, 0.1), load: stats.norm(20, 3)}
result = sg.adapt(sg.Problem.from_forms(a, L, bcs, goals, random), std_rtol=TOL, verbose=True)
mises = result.quantities["stress"]
low, high = mises.exceedance_range(355)
if comm.rank == 0:
    print(result)
    print(f"P(stress > 355 MPa) = {mises.exceedance(355):.2%}, between {low:.2%} and {high:.2%}")

# %% [markdown]
# The stress hardly depends on the material, while the sag does. `result.export("bracket.pvd")`
# would write the fields for ParaView.

# %%
figure, axes = plt.subplots(2, 2, figsize=(10, 5), dpi=72, layout="constrained")
sg.plots.field(result.primal.mean(), axes[0, 0])
sg.plots.mesh(result.primal.mesh, axes[0, 1])
sg.plots.density(mises, axes[1, 0]).set_xlabel("von Mises stress (MPa)")
sg.plots.sobol(result.quantities["sag"], axes[1, 1]).set_title("the sag")
if comm.rank == 0:
    figure.savefig("elasticity_3d.png")

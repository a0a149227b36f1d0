# %% [markdown]
# # Elasticity in 3D
#
# A clamped beam bends under a load on its tip. Young's modulus is a random field with a Matérn
# covariance, and the goal is the mean deflection of the tip.

# %%
from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl

import sgfem_dolfinx as sg

TOL = 4e-4
comm = MPI.COMM_WORLD
beam = dolfinx.mesh.create_box(comm, [(0, 0, 0), (3, 1, 1)], (6, 2, 2))

young = sg.fields.covariance(
    beam, mean=100.0, std=8.0, correlation_length=(3, 8, 8), kernel="matern", num_modes=3
)
if comm.rank == 0:
    print(f"the modes hold {young.variance_share():.1%} of the variance")


# %% [markdown]
# Any UFL form will do that is symmetric, coercive and affine in its first argument.


# %%
def elasticity(modulus, u, v, poisson=0.3):
    strain_u, strain_v = ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))
    dilation = poisson / (1 - 2 * poisson) * ufl.div(u) * ufl.div(v)
    return modulus / (1 + poisson) * (ufl.inner(strain_u, strain_v) + dilation) * ufl.dx


def root(x):
    return np.isclose(x[0], 0)


def tip(x):
    return np.isclose(x[0], 3)


problem = sg.Problem(
    beam,
    young,
    goal=sg.Functional.boundary_mean(tip, component=1),
    boundary=[sg.Dirichlet(on=root), sg.Neumann((0, -0.1, 0), on=tip)],
    degree=2,
    form=elasticity,
    shape=(3,),
)
# The tolerance is for the mean. Starting at degree 2 gives the density its shape too.
result = sg.adapt(problem, tol=TOL, indices=sg.IndexSet.total_degree(3, 2), verbose=True)
if comm.rank == 0:
    print(result)

# %% [markdown]
# Timoshenko's beam theory gives a deflection of about 0.117 for the mean modulus. The pictures cut
# the beam at half its height; `result.export("beam.pvd")` would write all of it for ParaView.

# %%
figure, axes = plt.subplots(2, 2, figsize=(10, 5), dpi=72, layout="constrained")
sg.plots.field(result.primal.mean(), axes[0, 0])
sg.plots.mesh(result.primal.mesh, axes[0, 1])
sg.plots.density(result.quantity, axes[1, 0])
sg.plots.sobol(result.quantity, axes[1, 1])
if comm.rank == 0:
    figure.savefig("elasticity_3d.png")

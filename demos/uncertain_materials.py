# %% [markdown]
# # A Gmsh part with uncertain materials
#
# A chip heats a copper spreader, which is glued with paste onto a cooled aluminium block. All three
# conductivities are uncertain. Which one matters, and how likely is the chip to pass 80 °C?

# %%
from importlib.resources import files

from mpi4py import MPI

import matplotlib.pyplot as plt
from scipy import stats

import sgfem_dolfinx as sg

TOL = 1e-3
comm = MPI.COMM_WORLD
part = sg.read_mesh(files("sgfem_dolfinx") / "examples" / "heat-sink.msh", comm)

# %% [markdown]
# Each conductivity is a named parameter, in W/(cm K), which any formula may use. The dict gives the
# coefficient a formula for each physical group.

# %%
materials = {
    "aluminium": stats.uniform(1.6, 0.8),
    "paste": stats.beta(2, 5, loc=0.18, scale=0.24),
    "copper": stats.truncnorm(-1, 1, loc=3.9, scale=0.2),
}
problem = sg.Problem(
    part,
    coefficient={"aluminium": "aluminium", "paste": "paste", "copper": "copper"},
    goal=sg.Functional.boundary_mean("chip"),
    boundary=[sg.Dirichlet(25.0, on="cooler"), sg.Neumann(80.0, on="chip")],
    degree=2,
    parameters=materials,
)
result = sg.adapt(problem, tol=TOL)
if comm.rank == 0:
    print(result)

# %%
temperature = result.quantity
shares = dict(zip(temperature.names, temperature.sobol_total(), strict=True))
failure = temperature.exceedance(80.0)
if comm.rank == 0:
    for name, share in shares.items():
        print(f"{name:10} takes part in {share:.1%} of the variance")
    print(f"P(chip above 80 °C) = {failure:.4f}")

# %%
figure, axes = plt.subplots(2, 2, figsize=(10, 5.5), dpi=72, layout="constrained")
sg.plots.field(result.primal.mean(), axes[0, 0], cmap="inferno")
sg.plots.mesh(result.primal.mesh, axes[0, 1])
sg.plots.sobol(temperature, axes[1, 0])
sg.plots.density(temperature, axes[1, 1]).axvline(80.0, color="red")
if comm.rank == 0:
    figure.savefig("uncertain_materials.png")

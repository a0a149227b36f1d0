# %% [markdown]
# # A well in an aquifer that is known from a few measurements
#
# A well draws 20 litres a second from an aquifer between a river and a lake. How far may the water
# fall at a neighbour's borehole, where it stands at 49 m today? Units are metres and seconds, and
# all data is made up.
#
# Six pumping tests have measured the transmissivity, to about 10%. Between them it is log-normal.

# %%
from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import sgfem_dolfinx as sg

TOL = 0.03  # as a share of each goal's standard deviation
comm = MPI.COMM_WORLD
mesh = dolfinx.mesh.create_rectangle(comm, [(0, 0), (1000, 1000)], (8, 8))
tested = np.array([(150, 200), (250, 750), (600, 500), (550, 900), (850, 250), (900, 700)])
measured = np.array([6.5e-3, 3.1e-3, 4.2e-3, 2.6e-3, 8.0e-3, 5.3e-3])
transmissivity = sg.fields.lognormal(
    mesh,
    mean=5e-3,
    std=3e-3,
    correlation_length=500,
    kernel="matern",
    smoothness=2.5,
    measured=(tested, measured),
    noise=0.1,
)

figure, axes = plt.subplots(1, 3, figsize=(12, 3.2), dpi=72, layout="constrained")
fine_mesh = dolfinx.mesh.create_rectangle(comm, [(0, 0), (1000, 1000)], (32, 32))
for function, ax in zip(sg.fields.draw(transmissivity, fine_mesh), axes, strict=True):
    sg.plots.field(function, ax).plot(*tested.T, "r+")

# %% [markdown]
# The rain that reaches the aquifer is uncertain too: 200 mm a year, with a gamma distribution.
# Nothing flows through the north and the south side. The goals are the heads at the borehole and
# at three piezometers.

# %%
places = {"borehole": (450, 400), "west": (300, 450), "south": (550, 250), "east": (750, 550)}
rain = sg.Functional("recharge / 1000 / (365 * 86400)")
problem = sg.Problem(
    mesh,
    transmissivity,
    source=rain - 0.02 * sg.Functional.point_value((600, 500), radius=40),
    goal={name: sg.Functional.point_value(x, radius=40) for name, x in places.items()},
    boundary=[sg.Dirichlet(50, on="x < 1e-6"), sg.Dirichlet(48, on="x > 1000 - 1e-6")],
    parameters={"recharge": stats.gamma(6, scale=200 / 6)},
    degree=2,
)
result = sg.adapt(problem, std_rtol=TOL)
drawdown = 49 - result.quantities["borehole"]
drawdown.name = "drawdown (m)"
if comm.rank == 0:
    print(result.goals["borehole"])
    print(f"\nThe 95% drawdown is {drawdown.quantile(0.95):.2f} m.")
    print(f"In the worst 5% of cases it is {drawdown.tail_mean(0.95):.2f} m on average.")

# %%
drawdown  # noqa: B018

# %% [markdown]
# A few deterministic solves check the surrogate.

# %%
check = sg.verify(problem, result, samples=16).goals["borehole"]
if comm.rank == 0:
    print(check)

# %% [markdown]
# ## The update
#
# The well is running, and the piezometers have been read to 3 cm. The quantities need no further
# solve: each sample is weighted by how likely it makes those readings. For a sampler such as
# emcee, `result.inputs.logpdf` is the prior.

# %%
readings = {"west": 49.03, "south": 48.35, "east": 47.72}
samples = result.sample(20_000, inputs=True)
weights = np.ones(20_000)
for name, head in readings.items():
    weights *= stats.norm(head, 0.03).pdf(samples[name])
weights /= weights.sum()
updated = np.random.default_rng(0).choice(49 - samples["borehole"], size=20_000, p=weights)
if comm.rank == 0:
    print(f"{1 / np.sum(weights**2):.0f} samples count in effect.")
    print(f"The recharge is now {weights @ samples['recharge']:.0f} mm a year,")
    print(f"and the 95% drawdown {np.quantile(updated, 0.95):.2f} m.")

# %% [markdown]
# The maps are those before the update.

# %%
figure, axes = plt.subplots(2, 2, figsize=(9, 7), dpi=72, layout="constrained")
sg.plots.field(result.primal.quantile(0.05), axes[0, 0]).set_title("the head that 95% exceed")
chance = result.primal.exceedance(48.3)
sg.plots.field(chance, axes[0, 1], vmin=0, vmax=1).set_title("P(head > 48.3 m)")
sg.plots.sobol(drawdown, axes[1, 0])
ax = sg.plots.density(drawdown, axes[1, 1])
ax.hist(updated, bins=15, density=True, histtype="step", color="C3", label="after the update")
ax.legend()
if comm.rank == 0:
    figure.savefig("aquifer.png")

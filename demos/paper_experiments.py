# %% [markdown]
# # The paper's experiments
#
# The three problems of Bespalov, Praetorius, Rocchi and Ruggeri (2019,
# doi:10.1016/j.cma.2018.10.041) ship as problem files. Here they run to `TOL` times the paper's
# tolerances, and are held against the paper's reference values.

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt

import sgfem_dolfinx as sg

TOL = 5
comm = MPI.COMM_WORLD
references = {"square": -3.180377e-3, "l-shape": 1.789774e-2, "slit": 1.44497}

results = {}
for name, reference in references.items():
    problem, settings = sg.read_problem(name, comm)
    settings["tol"] *= TOL
    results[name] = result = sg.adapt(problem, **settings)
    if comm.rank == 0:
        print(
            f"{name:8} estimate {result.error_estimate:.1e},",
            f"true error {abs(result.goal_value - reference):.1e},",
            f"after correction {abs(result.corrected_goal_value - reference):.1e}",
        )

# %% [markdown]
# The estimate lies a steady factor above the true error, and the corrected value is closer than the
# plain one. Each mesh follows both the solution and the goal.

# %%
figure, axes = plt.subplots(2, 3, figsize=(11, 7), dpi=72, layout="constrained")
for (top, bottom), (name, result) in zip(axes.T, results.items(), strict=True):
    sg.plots.mesh(result.primal.mesh, top)
    result.history.plot(bottom, reference=references[name]).set_title(name)
    bottom.legend(fontsize=8).set_visible(name == "slit")
if comm.rank == 0:
    figure.savefig("paper_experiments.png")

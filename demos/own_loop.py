# %% [markdown]
# # One's own adaptive loop
#
# `adapt` is a loop over four public functions. Here we write it out, with a marking rule of our
# own, and stop on a relative error.

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt

import sgfem_dolfinx as sg

TOL = 5e-3
comm = MPI.COMM_WORLD
problem, _ = sg.read_problem("l-shape", comm)


def above_average(indicators, theta, comm):
    """Mark the squared indicators that reach `1 / theta` times their mean, or the largest."""
    mean = comm.allreduce(indicators.sum()) / comm.allreduce(len(indicators))
    return (indicators >= mean / theta) | sg.rules.largest(indicators, 1, comm)


# %%
level, steps = sg.Discretization(problem), []
while True:
    solution = sg.solve(level)
    estimate = sg.estimate(solution)
    steps.append((level.dofs, estimate.error_estimate / abs(solution.goal_value)))
    if steps[-1][1] <= TOL:
        break
    level = sg.refine(sg.mark(estimate, marking=above_average))

if comm.rank == 0:
    print(level, "gives", solution.goal_value)

# %% [markdown]
# The operator is a PETSc MatNest with one block for each pair of coupled indices.

# %%
with sg.GalerkinSystem(level) as system:
    kind = system.matrix.getType()
    pattern = sum(system.stochastic_matrix(m) for m in range(level.indices.num_parameters + 1))

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), dpi=72, layout="constrained")
left.loglog(*zip(*steps, strict=True), "o-")
left.set(xlabel="unknowns", ylabel="estimated relative error")
right.spy(pattern.toarray())
right.set_title(f"blocks of the '{kind}' matrix")
if comm.rank == 0:
    figure.savefig("own_loop.png")

"""A program written against release 1 (commit b08f9fd). It must never be edited."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from scipy import stats

import sgfem_dolfinx as sg

folder = Path(sys.argv[1])

# A rod with a unit flux: u(1) = (1 + y_2 / 2) / (1 + y_1 / 2), whose mean is ln 3.
mesh = sg.domains.unit_square(MPI.COMM_WORLD, h=0.5)
flux = sg.Functional.boundary(1.0, on="x > 0.999")
problem = sg.Problem(
    sg.TaggedMesh(mesh),
    sg.fields.affine(1.0, [0.5], distribution=["uniform", stats.uniform(-1, 2)]),
    sg.Functional.affine(flux, [None, 0.5 * flux]),
    sg.Functional.boundary_mean(lambda x: x[0] > 0.999),
    boundary=[sg.Dirichlet(0.0, on="x < 0.001"), sg.Neumann(0.0, on="y > 0.999")],
    form=lambda a, u, v: a * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
)
statuses = []
rough = sg.adapt(problem, 1e-2, checkpoint=folder / "rod.sgfem", marking=sg.rules.maximum)
result = sg.adapt(problem, 1e-6, resume=sg.load(folder / "rod.sgfem"), callback=statuses.append)
assert rough.converged and result.converged and statuses[-1].status == "converged"
assert abs(result.goal_value - np.log(3)) < 3 * result.error_estimate <= 3e-6
assert result.history[-1].goal == result.history["goal"][-1] == result.quantity.mean()
assert abs(result.quantity([0.5, 0.0]) - 0.8) < 1e-2
assert result.quantity.sobol_total().shape == (2,)
assert abs(result.primal.apply(1.0).mean() - np.log(3) / 2) < 1e-5
assert result.primal.at([0.5, 0.0]).function_space.mesh is result.primal.mesh
result.export(folder / "rod.pvd")

# The steps of a level, on an infinite series. Samples take the parameters that the indices use.
series, settings = sg.read_problem("l-shape", overrides=["adapt.tol=2e-3"])
level = sg.Discretization(series, sg.IndexSet([(1,)]) | [(0, 1)])
solution = sg.solve(level, solver_tolerance=0.01)
found = sg.estimate(solution, extra_parameters=1, estimator="hierarchical")
marking = sg.mark(found, theta_space=0.3, theta_param=0.8, marking="doerfler", drive="goal")
assert marking.step == "space" and sg.refine(marking).dofs > level.dofs
assert abs(solution.goal_value - 1.789774e-2) < found.error_estimate
with sg.GalerkinSystem(level) as system:
    assert system.matrix.getType() == "nest" and system.stochastic_matrix(1).shape == (3, 3)
run = sg.adapt(series, **settings)
y = np.full((5, run.indices.num_parameters), 0.3)
assert run.quantity(y).shape == (5,) and run.primal.at(y[0]).name
assert run.quantity.quantile(0.05, samples=999) < run.goal_value
assert 0 < run.quantity.exceedance(run.goal_value, samples=999) < 1
assert run.history.effectivity(sg.reference_solution(series, run).goal_value)[-1] > 1

kernel = sg.fields.covariance(mesh, 1.0, 0.1, 0.5, kernel="matern", num_modes=3)
assert kernel.num_modes == 3 and 0 < kernel.variance_share() < 1
try:
    sg.adapt(sg.Problem(mesh, sg.fields.affine(1.0, [2.0]), 1.0))
except sg.InputError:
    print("done")

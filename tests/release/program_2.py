"""A program written against release 2 (commit d134a3d). It must never be edited."""

import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from scipy import stats

import sgfem_dolfinx as sg

folder = Path(sys.argv[1])


def assert_statistics(quantity, mean, std):
    error = quantity.error_estimate
    assert error < 0.02 * std
    assert abs(quantity.mean() - mean) < 3 * error and abs(quantity.std() - std) < 3 * error


# A rod with the flux q and the conductivity a = exp(0.3 y), so that u = q x / a.
mesh = sg.domains.unit_square(MPI.COMM_WORLD, h=0.5)
field = sg.fields.lognormal(log_mean=0.0, modes=[0.3])
rod = sg.Problem(
    mesh,
    field,
    goal={"end": sg.Functional.boundary_mean("x > 0.999"), "whole": sg.Functional(1.0)},
    boundary=[sg.Dirichlet(0.0, on="x < 0.001"), sg.Neumann("q", on="x > 0.999")],
    parameters={"q": stats.uniform(1, 1)},
)
mean = 1.5 * np.exp(0.045)
std = np.sqrt(7 / 3 * np.exp(0.18) - mean**2)
result = sg.adapt(rod, rtol={"end": 1e-3, "whole": 2e-3}, std_rtol=0.01)
assert result.converged and list(result.goals) == ["end", "whole"]
assert_statistics(result.quantities["end"], mean, std)
assert_statistics(result.goals["whole"].quantity, mean / 2, std / 2)
assert_statistics(1.8 * result.quantity + 32, 1.8 * mean + 32, 1.8 * std)
assert result.quantity.names == ("q", "y_1") and field.num_modes == 1
assert abs(result.quantity({"q": 1.2, "y_1": 1.0}) - 1.2 * np.exp(-0.3)) < 0.01
assert abs(result.quantity.sobol_first()[0] - np.exp(0.09) / 12 / std**2) < 0.01
samples = result.sample(100, seed=1)
assert np.allclose(samples["end"], 2 * samples["whole"], rtol=0.02)
low, high = result.quantity.exceedance_range(1.5, samples=9999)
assert low < np.mean(stats.norm.cdf(np.log(np.linspace(1, 2, 999) / 1.5) / 0.3)) < high
assert result.primal.at([1.2, 1.0]).function_space.mesh is result.primal.mesh
assert result.primal.sobol_total("q").function_space.mesh is result.goals["whole"].dual.mesh
check = sg.verify(rod, result, 8, seed=1)
assert abs(check.goals["whole"].mean - mean / 2) < 0.01 and not check.warnings
result.save(folder / "rod.sgfem")
assert_statistics(sg.load(folder / "rod.sgfem").quantities["whole"], mean / 2, std / 2)

# A field with a kernel. It is nearly constant in space, so the goal is 1 / a to within 1e-4.
smooth = sg.fields.lognormal(mesh, mean=1.0, std=0.2, correlation_length=50.0, kernel="gaussian")
end = sg.Functional.boundary_mean("x > 0.999")
conditions = [sg.Dirichlet(0.0, on="x < 0.001"), sg.Neumann(1.0, on="x > 0.999")]
run = sg.adapt(sg.Problem(mesh, smooth, goal=end, boundary=conditions), 2e-3)
assert run.converged and smooth.variance_share(1) > 0.99
assert abs(run.quantity.mean() - 1.04) < 3 * run.error_estimate + 1e-4
assert abs(run.quantity.std() - 0.208) < 3 * run.error_estimate + 1e-4

# A script, through the steps of a level: -k u'' = 1 with u(0) = 0 has the integral 1 / (3 k).
space = fem.functionspace(mesh, ("Lagrange", 1))
u, v, k = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Constant(mesh, 1.0)
facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] < 0.001)
held = fem.dirichletbc(0.0, fem.locate_dofs_topological(space, 1, facets), space)
script = sg.Problem.from_forms(
    k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
    v * ufl.dx,
    [held],
    goal={"heat": v * ufl.dx, "loss": sg.Functional.outflow(held)},
    random={k: stats.uniform(1, 1)},
    names={k: "conductivity"},
)
level = sg.Discretization(script)
for _ in range(40):
    estimate = sg.estimate(sg.solve(level))
    if estimate.goals["heat"].error_estimate < 8e-4:
        break
    level = sg.refine(sg.mark(estimate, tolerances={"heat": 8e-4}))
assert_statistics(estimate.quantity, np.log(2) / 3, np.sqrt(0.5 - np.log(2) ** 2) / 3)
assert estimate.quantity.names == ("conductivity",)
assert abs(estimate.solution.quantities["loss"].mean() - 1) < 1e-3
print("done")

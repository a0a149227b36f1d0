"""Truths from outside the package: plain DOLFINx solves, and subprocesses."""

import contextlib
import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy import special

import sgfem_dolfinx as sg
from sgfem_dolfinx import compat

COMM = MPI.COMM_WORLD
DATA = Path(__file__).parent / "data"
ROOT = Path(__file__).parent.parent

# Taken before MPI can add variables that would confuse a second mpiexec.
ENVIRONMENT = {
    **{k: v for k, v in os.environ.items() if not k.startswith(("PMI", "OMPI_MCA_ess"))},
    # There may be more ranks than cores, so waiting ranks must sleep.
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "30",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_btl": "^tcp",  # one host; Open MPI complains if it has no usable network
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}


def python_command(*arguments, ranks=1):
    beside_python = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    launcher = [shutil.which("mpiexec", path=beside_python), "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def python(*arguments, ranks=1, timeout=600, **options):
    command = python_command(*arguments, ranks=ranks)
    return subprocess.run(
        command, capture_output=True, text=True, env=ENVIRONMENT, timeout=timeout, **options
    )


def warns(match):
    """Only the first rank issues warnings."""
    return pytest.warns(UserWarning, match=match) if COMM.rank == 0 else contextlib.nullcontext()


def example(name, *overrides, comm=COMM, **settings):
    problem, own = sg.read_problem(name, comm, overrides=overrides)
    return sg.adapt(problem, **{**own, **settings})


def mesh_from(points, cells, comm=COMM, distribute=True):
    rows = slice(None if comm.rank == 0 else 0)
    points, cells = np.array(points, dtype=float), np.array(cells, dtype=np.int64)
    return compat.create_mesh(comm, cells[rows], points[rows], distribute=distribute)


def integral(form):
    compiled = fem.form(form)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


def largest(values):
    return COMM.allreduce(np.abs(values).max(initial=0), op=MPI.MAX)


def wall(space, where=None, value=0.0):
    mesh, dim = space.mesh, space.mesh.topology.dim
    facets = dolfinx.mesh.locate_entities_boundary(mesh, dim - 1, where or (lambda x: x[0] == x[0]))
    mesh.topology.create_connectivity(dim - 1, dim)
    data = fem.Function(space)
    data.x.array[:] = value
    return fem.dirichletbc(data, fem.locate_dofs_topological(space, dim - 1, facets))


def deterministic(a, load, bcs, factorisation="cholesky"):
    """Solve with DOLFINx and MUMPS alone."""
    u = fem.Function(load.arguments()[0].ufl_function_space())
    a, load = fem.form(a), fem.form(load)
    matrix = dolfinx.fem.petsc.assemble_matrix(a, bcs)
    matrix.assemble()
    vector = dolfinx.fem.petsc.assemble_vector(load)
    dolfinx.fem.petsc.apply_lifting(vector, [a], [bcs])
    vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    dolfinx.fem.petsc.set_bc(vector, bcs)
    ksp = PETSc.KSP().create(u.function_space.mesh.comm)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.getPC().setType(factorisation)
    ksp.getPC().setFactorSolverType("mumps")
    solution = vector.duplicate()
    ksp.solve(vector, solution)
    u.x.array[: solution.getLocalSize()] = solution.array_r
    u.x.scatter_forward()
    for item in (ksp, matrix, vector, solution):
        item.destroy()
    return u


def gauss(parameters, points):
    """Nodes and weights for independent uniform parameters."""
    y, weights = np.polynomial.legendre.leggauss(points)
    for chosen in map(list, itertools.product(range(points), repeat=parameters)):
        yield y[chosen], np.prod(weights[chosen] / 2)


def diffusion(a, u, v):
    return a * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


def assert_reliable(result, truth, constant=3.0, fall=4.0):
    """The true error stays below `constant` estimates on every level, and falls with them."""
    errors, estimates = np.abs(result.history["goal"] - truth), result.history["estimate"]
    assert result.converged, result.message
    assert np.all(errors <= constant * estimates), errors / estimates
    assert errors[-1] < errors.max() / fall, errors
    assert estimates[-1] < estimates[0] / fall, estimates


def rod(field, h=0.25, **options):
    """A unit flux through the unit square; the goal is the mean of u where it enters."""
    boundary = [sg.Dirichlet(on="x < 1e-9"), sg.Neumann(1, on="x > 0.999")]
    goal = sg.Functional.boundary_mean("x > 0.999")
    return sg.Problem(sg.domains.unit_square(COMM, h), field, 0, goal, boundary=boundary, **options)


def gauss_rule(law, points):
    """Gauss nodes and weights for a frozen SciPy law, through its quantiles."""
    if np.isinf(law.support()[1]):
        z, weights = special.roots_hermitenorm(points)
        return np.where(
            z < 0, law.ppf(special.ndtr(z)), law.isf(special.ndtr(-z))
        ), weights / weights.sum()
    t, weights = special.roots_legendre(points)
    return law.ppf((t + 1) / 2), weights / 2


def moments(function, laws, points=16):
    """The mean and the deviation of each value of a function of independent parameters."""
    nodes, weights = zip(*(gauss_rule(law, points) for law in laws), strict=True)
    y = np.array(list(itertools.product(*nodes))).T
    weights = np.prod(list(itertools.product(*weights)), axis=1)
    values = np.asarray(function(*y))
    mean = values @ weights
    return np.array([mean, np.sqrt((values - mean[..., None]) ** 2 @ weights)]).T


def assert_statistics(result, truth, slack=0.0):
    """Each goal's mean and deviation are within 3 estimates, and those are small beside them."""
    assert result.converged, result.message
    pairs = zip(result.quantities.values(), np.atleast_2d(truth), strict=True)
    for quantity, (mean, std) in pairs:
        error = quantity.error_estimate
        assert error < 0.05 * (std or abs(mean))
        expected = pytest.approx([mean, std], abs=3 * error + slack, rel=1e-10)
        assert [quantity.mean(), quantity.std()] == expected, (quantity, mean, std)

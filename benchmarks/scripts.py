"""Two scripts that only the reduced method takes, each with the time of one plain solve."""

from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from scipy import stats

import sgfem_dolfinx as sg

from .unit import solve_seconds


class Forms(NamedTuple):
    """A script as a deterministic solver needs it."""

    a: ufl.Form
    source: ufl.Form
    bcs: list[fem.DirichletBC]
    #: A form in the `solution`.
    goal: ufl.Form
    solution: fem.Function
    #: By Constant, a frozen SciPy law.
    random: dict[fem.Constant, Any]
    #: The inputs' values -> the numbers in which `a` is linear.
    factors: Callable[[np.ndarray], np.ndarray]
    is_symmetric: bool


class Script(NamedTuple):
    problem: sg.Problem
    #: Assembles and solves it for the mean inputs; the space and compilation are left out.
    plain_seconds: Callable[[], float]
    forms: Forms | None = None


def _tagged(kind: str, mesh: dolfinx.mesh.Mesh, *places: Callable) -> ufl.Measure:
    """dx or ds, with the tags 1, 2, ... for the places."""
    dim = mesh.topology.dim - (kind == "ds")
    found = [dolfinx.mesh.locate_entities(mesh, dim, place) for place in places]
    entities = np.concatenate(found)
    values = np.repeat(np.arange(1, len(found) + 1, dtype=np.int32), list(map(len, found)))
    order = np.argsort(entities)
    tags = dolfinx.mesh.meshtags(mesh, dim, entities[order], values[order])
    return ufl.Measure(kind, mesh, subdomain_data=tags)


def bracket(size: int) -> Script:
    """A steel arm on 4 size x 3/4 size x 5/4 size cubes; the goal is a mean von Mises stress."""
    cubes = (4 * size, max(3 * size // 4, 1), 2 * max(5 * size // 8, 1))
    mesh = dolfinx.mesh.create_box(MPI.COMM_WORLD, [(0, 0, 0), (80, 15, 25)], cubes)
    space = fem.functionspace(mesh, ("P", 2, (3,)))
    u, v, uh = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    modulus, poisson, load = (fem.Constant(mesh, value) for value in (2e5, 0.3, 15.0))

    def stress(w: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        mu = modulus / (2 * (1 + poisson))
        lame = modulus * poisson / ((1 + poisson) * (1 - 2 * poisson))
        return 2 * mu * ufl.sym(ufl.grad(w)) + lame * ufl.div(w) * ufl.Identity(3)

    dx = _tagged("dx", mesh, lambda x: (x[0] < 20.01) & (x[2] > 12.49))
    ds = _tagged("ds", mesh, lambda x: x[0] > 79.99)
    a, source = ufl.inner(stress(u), ufl.grad(v)) * dx, -load * v[2] * ds(1)
    bcs = [
        fem.dirichletbc(
            np.zeros(3), fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9), space
        )
    ]
    deviator = ufl.dev(stress(uh))
    mises = ufl.sqrt(1.5 * ufl.inner(deviator, deviator)) / (20 * 15 * 12.5) * dx(1)
    random = {
        modulus: stats.lognorm(0.1, scale=2e5),
        poisson: stats.uniform(0.2, 0.2),
        load: stats.norm(15, 2),
    }
    problem = sg.Problem.from_forms(a, source, bcs, mises, random)

    def lame_constants(y: np.ndarray) -> np.ndarray:
        return y[0] / (1 + y[1]) * np.array([1 / 2, y[1] / (1 - 2 * y[1])])

    forms = Forms(a, source, bcs, mises, uh, random, lame_constants, is_symmetric=True)
    return Script(problem, lambda: solve_seconds(fem.form(a), fem.form(source), bcs), forms)


def plume(size: int) -> Script:
    """A pollutant on size x size squares, at Péclet numbers of 5 to 100, in four uncertain
    numbers."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, size, size)
    space = fem.functionspace(mesh, ("P", 2))
    u, v, uh = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    diffusivity, speed, angle, decay = (
        fem.Constant(mesh, value) for value in (0.04, 1.0, 0.2, 0.5)
    )
    wind = speed * ufl.as_vector([ufl.cos(angle), ufl.sin(angle)])

    def square_round(*centre: float) -> Callable:
        return lambda x: np.max(np.abs(x[:2].T - centre), axis=1) < 0.1251

    dx = _tagged("dx", mesh, square_round(0.25, 0.375), square_round(0.75, 0.625))
    a = (
        diffusivity * ufl.inner(ufl.grad(u), ufl.grad(v))
        + (ufl.dot(wind, ufl.grad(u)) + decay * u) * v
    ) * dx
    source = v * dx(1)
    inflow = fem.locate_dofs_geometrical(space, lambda x: x[0] * x[1] < 1e-12)
    bcs = [fem.dirichletbc(0.0, inflow, space)]
    random = {
        diffusivity: stats.loguniform(0.0125, 0.15),
        speed: stats.uniform(0.75, 0.5),
        angle: stats.uniform(0, 0.4),
        decay: stats.uniform(0, 1),
    }
    goal = 16 * uh * dx(2)
    problem = sg.Problem.from_forms(a, source, bcs, goal, random)

    def factors(y: np.ndarray) -> np.ndarray:
        return np.array([y[0], y[1] * np.cos(y[2]), y[1] * np.sin(y[2]), y[3]])

    forms = Forms(a, source, bcs, goal, uh, random, factors, is_symmetric=False)
    return Script(problem, lambda: solve_seconds(fem.form(a), fem.form(source), bcs, "lu"), forms)

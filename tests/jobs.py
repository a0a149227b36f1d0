"""Everyday DOLFINx scripts, and their true statistics by quadrature over plain solves."""

import itertools
from dataclasses import dataclass, field

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from helpers import COMM, deterministic, gauss_rule, integral, wall
from scipy import stats

import sgfem_dolfinx as sg


@dataclass
class Job:
    """Its goals are forms in the solution `uh`, or expressions whose maximum is wanted."""

    a: ufl.Form
    L: ufl.Form
    bcs: list
    uh: fem.Function
    goals: dict
    #: By name, a Constant and its law.
    inputs: dict = field(default_factory=dict)

    def problem(self):
        goals = {
            name: goal if isinstance(goal, ufl.Form) else sg.Functional.maximum(goal)
            for name, goal in self.goals.items()
        }
        names = {constant: name for name, (constant, _) in self.inputs.items()}
        random = dict(self.inputs.values())
        return sg.Problem.from_forms(self.a, self.L, self.bcs, goals, random, names=names)

    def solve(self, y):
        """Each goal's value for these inputs, by DOLFINx alone."""
        for (constant, _), value in zip(self.inputs.values(), y, strict=True):
            constant.value = value
        self.uh.x.array[:] = deterministic(self.a, self.L, self.bcs, "lu").x.array
        return [
            integral(goal) if isinstance(goal, ufl.Form) else self._maximum(goal)
            for goal in self.goals.values()
        ]

    def _maximum(self, expression):
        mesh = self.uh.function_space.mesh
        points = basix.create_lattice(mesh.basix_cell(), 12, basix.LatticeType.equispaced, True)
        cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
        values = fem.Expression(expression, points).eval(mesh, cells)
        return mesh.comm.allreduce(values.max(initial=-np.inf), op=MPI.MAX)

    def truth(self, points):
        """(goals, mean and deviation), by a Gauss rule of so many points for each input."""
        counts = np.broadcast_to(points, len(self.inputs))
        rules = [
            gauss_rule(law, n) for (_, law), n in zip(self.inputs.values(), counts, strict=True)
        ]
        nodes, weights = zip(*rules, strict=True)
        values = np.array([self.solve(y) for y in itertools.product(*nodes)])
        weights = np.prod(list(itertools.product(*weights)), axis=1)
        mean = weights @ values
        return np.array([mean, np.sqrt(weights @ (values - mean) ** 2)]).T


def constants(mesh, **laws):
    """The `inputs` of a job, and then their Constants."""
    inputs = {name: (fem.Constant(mesh, law.mean()), law) for name, law in laws.items()}
    return inputs, *(constant for constant, _ in inputs.values())


def functions(space):
    return ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)


def measure(kind, mesh, **places):
    """dx or ds, with the tags 1, 2, ... for the places."""
    dim = mesh.topology.dim - (kind == "ds")
    locate = dolfinx.mesh.locate_entities_boundary if kind == "ds" else dolfinx.mesh.locate_entities
    found = [locate(mesh, dim, place) for place in places.values()]
    entities = np.concatenate(found)
    values = np.repeat(np.arange(1, len(found) + 1, dtype=np.int32), list(map(len, found)))
    order = np.argsort(entities)
    tags = dolfinx.mesh.meshtags(mesh, dim, entities[order], values[order])
    return ufl.Measure(kind, mesh, subdomain_data=tags)


def stress(u, modulus, poisson):
    mu = modulus / (2 * (1 + poisson))
    lame = modulus * poisson / ((1 + poisson) * (1 - 2 * poisson))
    return 2 * mu * ufl.sym(ufl.grad(u)) + lame * ufl.div(u) * ufl.Identity(len(u))


def von_mises(sigma):
    deviator = ufl.dev(sigma)
    return ufl.sqrt(1.5 * ufl.inner(deviator, deviator))


def bracket(cells=(4, 1, 2), degree=2, cell_type=CellType.tetrahedron):
    """A steel arm on a wall, in N and mm. The goals are a mean stress near the wall, and the
    sag."""
    mesh = dolfinx.mesh.create_box(COMM, [(0, 0, 0), (80, 10, 20)], cells, cell_type)
    space = fem.functionspace(mesh, ("P", degree, (3,)))
    u, v, uh = functions(space)
    inputs, modulus, poisson, load = constants(
        mesh, E=stats.lognorm(0.1, scale=2e5), nu=stats.uniform(0.2, 0.2), load=stats.norm(15, 2)
    )
    dx = measure("dx", mesh, root=lambda x: (x[0] > 19) & (x[0] < 41) & (x[2] > 9))
    ds = measure("ds", mesh, tip=lambda x: x[0] > 79.99)
    a = ufl.inner(stress(u, modulus, poisson), ufl.grad(v)) * dx
    goals = {
        "mises": von_mises(stress(uh, modulus, poisson)) / 2000 * dx(1),
        "sag": -uh[2] / 200 * ds(1),
    }
    return Job(a, -load * v[2] * ds(1), [wall(space, lambda x: x[0] < 1e-9)], uh, goals, inputs)


def chip(n=8, degree=2):
    """A heated patch in a plate, which two contact resistances join to a sink and to a lid."""
    mesh = dolfinx.mesh.create_rectangle(COMM, [(0, 0), (2, 1)], (n, n // 2))
    space = fem.functionspace(mesh, ("P", degree))
    u, v, uh = functions(space)
    inputs, to_sink, to_lid = constants(
        mesh, R_sink=stats.uniform(0.2, 0.8), R_lid=stats.lognorm(0.4, scale=2)
    )
    dx = measure("dx", mesh, die=lambda x: (abs(x[0] - 0.75) < 0.26) & (x[1] > 0.49))
    ds = measure("ds", mesh, sink=lambda x: x[1] < 1e-9, lid=lambda x: x[1] > 0.999)
    a = (
        ufl.inner(ufl.grad(u), ufl.grad(v)) * dx
        + u * v / to_sink * ds(1)
        + 1 / to_lid * u * v * ds(2)
    )
    return Job(a, 100 * v * dx(1) + 20 / to_lid * v * ds(2), [], uh, {"hottest": uh}, inputs)


def plume(n=8, degree=2, is_stabilised=False):
    """A pollutant in a wind of uncertain direction, at Péclet numbers from 5 to 100."""
    mesh = dolfinx.mesh.create_unit_square(COMM, n, n)
    space = fem.functionspace(mesh, ("P", degree))
    u, v, uh = functions(space)
    inputs, peclet, angle = constants(
        mesh, Pe=stats.loguniform(5, 100), angle=stats.uniform(0, 0.4)
    )
    wind = ufl.as_vector([ufl.cos(angle), ufl.sin(angle)])
    dx = measure(
        "dx",
        mesh,
        stack=lambda x: np.max(np.abs(x[:2].T - (0.25, 0.375)), axis=1) < 0.126,
        town=lambda x: np.max(np.abs(x[:2].T - (0.75, 0.625)), axis=1) < 0.126,
    )
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) / peclet + ufl.dot(wind, ufl.grad(u)) * v) * dx
    source = v * dx(1)
    if is_stabilised:
        h = ufl.CellDiameter(mesh)
        tau = ((2 / h) ** 2 + (12 / (peclet * h**2)) ** 2) ** -0.5
        streamwise = tau * ufl.dot(wind, ufl.grad(v))
        a += (ufl.dot(wind, ufl.grad(u)) - ufl.div(ufl.grad(u) / peclet)) * streamwise * dx
        source += streamwise * dx(1)
    inflow = wall(space, lambda x: (x[0] < 1e-9) | (x[1] < 1e-9))
    return Job(a, source, [inflow], uh, {"town": 16 * uh * dx(2)}, inputs)


def poisson(mesh, element):
    """With an uncertain source, conductivity and boundary value."""
    space = fem.functionspace(mesh, element)
    u, v, uh = functions(space)
    inputs, k, g = constants(mesh, k=stats.uniform(0.5, 2), g=stats.norm(1, 0.02))
    x = ufl.SpatialCoordinate(mesh)
    a = (1 + ufl.exp(k) * x[0]) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    dofs = fem.locate_dofs_topological(space, mesh.topology.dim - 1, facets)
    goals = {"mean": (uh - g) * ufl.dx, "norm": uh**2 * ufl.dx, "peak": uh}
    return Job(a, 10 * v * ufl.dx, [fem.dirichletbc(g, dofs, space)], uh, goals, inputs)


def interior_penalty(n=6):
    mesh = dolfinx.mesh.create_unit_square(COMM, n, n)
    u, v, uh = functions(fem.functionspace(mesh, ("DG", 1)))
    inputs, resistivity, c = constants(mesh, rho=stats.uniform(0.5, 1), c=stats.uniform(0, 20))
    normal, h = ufl.FacetNormal(mesh), ufl.CellDiameter(mesh)

    def facets(jump_u, jump_v, mean_u, mean_v, size):
        return (
            10 / size * ufl.dot(jump_u, jump_v) - ufl.dot(mean_u, jump_v) - ufl.dot(jump_u, mean_v)
        )

    inner = facets(
        ufl.jump(u, normal),
        ufl.jump(v, normal),
        ufl.avg(ufl.grad(u)),
        ufl.avg(ufl.grad(v)),
        ufl.avg(h),
    )
    outer = facets(u * normal, v * normal, ufl.grad(u), ufl.grad(v), h)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) / resistivity + c * u * v) * ufl.dx
    a += inner / resistivity * ufl.dS + outer / resistivity * ufl.ds
    return Job(a, v * ufl.dx, [], uh, {"mean": uh * ufl.dx}, inputs)


def mixed_poisson(n=6, cell_type=CellType.triangle):
    """The flux and the pressure in a soil whose left half has an uncertain permeability."""
    mesh = dolfinx.mesh.create_unit_square(COMM, n, n, cell_type)
    parts = [
        basix.ufl.element("RT", mesh.basix_cell(), 2),
        basix.ufl.element("DG", mesh.basix_cell(), 1),
    ]
    space = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
    (flux, p), (tau, q), uh = (
        ufl.TrialFunctions(space),
        ufl.TestFunctions(space),
        fem.Function(space),
    )
    inputs, k, f = constants(mesh, k=stats.lognorm(0.5), f=stats.uniform(1, 1))
    permeability = ufl.conditional(ufl.SpatialCoordinate(mesh)[0] < 0.5, k, 1)
    a = (ufl.dot(flux, tau) / permeability + ufl.div(tau) * p + ufl.div(flux) * q) * ufl.dx
    goals = {"pressure": uh.sub(1) * ufl.dx, "speed": ufl.dot(uh.sub(0), uh.sub(0)) * ufl.dx}
    return Job(a, -f * q * ufl.dx, [], uh, goals, inputs)


def stokes(n=5):
    """A channel with an uncertain viscosity, through a porous block."""
    mesh = dolfinx.mesh.create_unit_square(COMM, n, n)
    velocity = basix.ufl.element("P", "triangle", 2, shape=(2,))
    space = fem.functionspace(
        mesh, basix.ufl.mixed_element([velocity, basix.ufl.element("P", "triangle", 1)])
    )
    (u, p), (v, q), uh = ufl.TrialFunctions(space), ufl.TestFunctions(space), fem.Function(space)
    inputs, mu, kappa = constants(
        mesh, mu=stats.lognorm(0.3, scale=1e-3), kappa=stats.uniform(0.002, 0.02)
    )
    x = ufl.SpatialCoordinate(mesh)
    drag = ufl.conditional(ufl.And(abs(x[0] - 0.5) < 0.1, x[1] < 0.6), mu / kappa, 0)
    a = (
        mu * ufl.inner(ufl.grad(u), ufl.grad(v))
        + drag * ufl.dot(u, v)
        - p * ufl.div(v)
        - q * ufl.div(u)
    )
    inflow = fem.Function(space.sub(0).collapse()[0])
    inflow.interpolate(lambda x: (x[1] * (1 - x[1]), 0 * x[1]))
    facets = dolfinx.mesh.locate_entities_boundary(
        mesh, 1, lambda x: (x[0] < 1e-9) | (x[1] * (1 - x[1]) < 1e-9)
    )
    dofs = fem.locate_dofs_topological((space.sub(0), inflow.function_space), 1, facets)
    bc = fem.dirichletbc(inflow, dofs, space.sub(0))
    no_force = ufl.dot(fem.Constant(mesh, (0.0, 0.0)), v) * ufl.dx
    return Job(a * ufl.dx, no_force, [bc], uh, {"pressure": ufl.split(uh)[1] * ufl.dx}, inputs)


def helmholtz(wave_number, n=8):
    """The unit square's first resonances are at 4.44 and 7.02."""
    mesh = dolfinx.mesh.create_unit_square(COMM, n, n)
    space = fem.functionspace(mesh, ("P", 2))
    u, v, uh = functions(space)
    inputs, k = constants(mesh, k=wave_number)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - k**2 * u * v) * ufl.dx
    source = ufl.SpatialCoordinate(mesh)[0] * v * ufl.dx
    return Job(a, source, [wall(space)], uh, {"mean": uh * ufl.dx}, inputs)

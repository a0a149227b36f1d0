"""Second-order meshes keep their geometry, and polygons that should be curves get a warning."""

import itertools

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, assert_statistics, integral, mesh_from, moments, wall
from scipy import stats

import sgfem_dolfinx as sg
from sgfem_dolfinx.mesh import simplex

pytestmark = pytest.mark.ranks


def mapped(simplices, place, order):
    """Points and cells, with all nodes moved to their places."""
    dim = simplices.shape[2]
    nodes = np.round(simplex.basis(dim, order).nodes @ simplices, 12) + 0.0
    points, cells = np.unique(nodes.reshape(-1, dim), axis=0, return_inverse=True)
    return place(points), cells.reshape(len(simplices), -1)


def ball(dim, halvings, order=2):
    """From the points with |x|_1 <= 1; the sphere of radius 1/2 is made of facets too."""
    signs = itertools.product((-1, 1), repeat=dim)
    simplices = np.array([np.vstack([np.zeros(dim), np.diag(own)]) for own in signs])
    for _ in range(halvings):
        simplices = simplex.subdivided(simplices, simplex.REGULAR[dim])

    def place(x):
        radii = np.abs(x).sum(axis=1, keepdims=True)
        directions = np.sin(np.pi / 2 * x / (radii + 1e-30))
        return radii * directions / (np.linalg.norm(directions, axis=1, keepdims=True) + 1e-30)

    return mapped(simplices, place, order)


def test_a_disc_with_a_core_through_a_file_a_checkpoint_and_paraview(folder):
    """-div(a grad u) = 1, so a u' = -r / 2. The skin has u = 1 / (2 h)."""
    points, cells = ball(2, 3)
    core = np.linalg.norm(points[cells], axis=2).max(axis=1) < 0.501
    if COMM.rank == 0:
        blocks, tags = [("triangle6", cells[:, [0, 1, 2, 5, 3, 4]])], {"layer": [2 - core]}
        meshio.Mesh(points, blocks, cell_data=tags).write(folder / "disc.xdmf")
    COMM.barrier()
    laws = {"k": stats.uniform(0.1, 0.2), "h": stats.uniform(1, 1)}
    goals = {
        "whole": sg.Functional(1.0),
        "flux": sg.Functional(flux=["x", "y"]),
        "core": sg.Functional.average(lambda v: v, over=1),
    }
    problem = sg.Problem(
        sg.read_mesh(folder / "disc.xdmf"),
        {1: "k", 2: 1},
        1,
        goals,
        boundary=sg.Robin("h"),
        parameters=laws,
        degree=2,
    )
    sg.adapt(problem, 1e-3, checkpoint=folder / "run")
    result = sg.adapt(problem, 5e-5, checkpoint=folder / "run", resume=True)

    def exact(k, h):
        inside = np.pi / 128 * (1 / k + 15)
        return [inside + np.pi / 2 / h, 2 * inside, 1 / (32 * k) + 3 / 16 + 1 / (2 * h)]

    assert_statistics(result, moments(exact, laws.values()))
    stored = sg.load(folder / "run")
    assert stored.history[-1].cells > len(cells) and not stored.warnings
    assert integral(1 * ufl.dx(domain=stored.primal.mesh)) == pytest.approx(np.pi, rel=1e-5)
    assert stored.primal.apply(1.0).mean() == pytest.approx(result.goal_value, abs=1e-4)
    assert sg.plots.field(stored.primal.mean(), pixels=60).images[0].get_array().max() > 0.7
    stored.export(folder / "at_0.5.pvd")
    COMM.barrier()
    radii = np.concatenate(
        [np.hypot(*meshio.read(p).points.T[:2]) for p in folder.glob("*_p*.vtu")]
    )
    assert radii[radii > 0.9985] == pytest.approx(1, abs=2e-5) and (folder / "at_0.5.pvd").exists()


def test_a_ball_from_a_script():
    """The mesh's own volume is 0.1% short, which moves the integral of u by 5 / 3 of that."""
    mesh = mesh_from(*ball(3, 2))
    space = fem.functionspace(mesh, ("P", 2))
    u, v, k = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Constant(mesh, 1.0)
    forms = (k * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx, [wall(space)])
    law, share = stats.uniform(0.9, 0.2), integral(1 * ufl.dx(domain=mesh)) / (4 * np.pi / 3)
    result = sg.adapt(sg.Problem.from_forms(*forms, v * ufl.dx, {k: law}), 1e-4)
    assert result.history[-1].cells > 512 and share == pytest.approx(1, abs=2e-3)
    assert_statistics(result, moments(lambda k: share ** (5 / 3) * 4 * np.pi / 45 / k, [law]))
    assert integral(1 * ufl.dx(domain=result.primal.mesh)) == pytest.approx(share * 4 * np.pi / 3)


def elliptic_membrane(order):
    """NAFEMS LE1: the stress at (2, 0) is 92.7 MPa, and 92.3 as a smooth mean within 2 mm."""
    squares = np.array(list(itertools.product(range(4), range(12))))[:, None, None]
    halves = np.array([[(0, 0), (1, 0), (1, 1)], [(0, 0), (1, 1), (0, 1)]])

    def place(x):
        s, angle = x[:, 0], np.pi / 2 * x[:, 1] * (1 + x[:, 1]) / 2
        return np.column_stack([(2 + 1.25 * s) * np.cos(angle), (1 + 1.75 * s) * np.sin(angle)])

    mesh = mesh_from(*mapped(((squares + halves) / [4, 12]).reshape(-1, 3, 2), place, order))

    def stress(modulus, u):
        strain = ufl.sym(ufl.grad(u))
        return modulus / 0.91 * (0.7 * strain + 0.3 * ufl.tr(strain) * ufl.Identity(2))

    x = ufl.SpatialCoordinate(mesh)
    outer = ufl.conditional((x[0] / 3.25) ** 2 + (x[1] / 2.75) ** 2 > 0.9, 10, 0)
    problem = sg.Problem(
        mesh,
        210e3,
        lambda v: outer * ufl.dot(ufl.FacetNormal(mesh), v) * ufl.ds,
        sg.Functional.average(lambda a, v: stress(a, v)[1, 1], around=(2, 0), radius=0.002),
        boundary=[sg.Dirichlet(on=f"{axis} < 1e-9", component=c) for c, axis in enumerate("xy")],
        degree=2,
        form=lambda a, u, v: ufl.inner(stress(a, u), ufl.grad(v)) * ufl.dx,
        shape=(2,),
    )
    return sg.adapt(problem, 0.5)


def test_nafems_le1():
    result = elliptic_membrane(2)
    assert result.converged and not result.warnings
    assert result.goal_value == pytest.approx(92.3, rel=0.01)


@pytest.mark.filterwarnings("ignore:the mesh has shallow corners")
def test_a_polygon_warns_by_how_much_it_is_off():
    for dim, halvings, truth in ((2, 2, np.pi / 8), (3, 2, 4 * np.pi / 45)):
        result = sg.adapt(sg.Problem(mesh_from(*ball(dim, halvings, 1)), 1, 1, 1, degree=2), 2e-3)
        (warning,) = result.warnings
        size = float(warning.split("roughly ")[1].split(",")[0])
        assert "ElementOrder = 2" in warning and 0.4 < size / (truth - result.goal_value) < 2.5
    assert not sg.adapt(sg.Problem(mesh_from(*ball(2, 1, 1)), 1, 1, 1), 1e-2).warnings


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the mesh has shallow corners")
def test_le1_on_a_polygon_names_the_cause():
    result = elliptic_membrane(1)
    assert result.goal_value > 100 and "shallow corners" in result.warnings[0]


def test_an_export_of_degree_one_stays_curved_and_can_be_read(folder):
    sg.adapt(sg.Problem(mesh_from(*ball(2, 2)), 1, 1, 1), 3e-3).export(folder / "disc.pvd")
    piece = sg.read_mesh(folder / f"disc_p{COMM.rank}_000000.vtu", MPI.COMM_SELF)
    area = COMM.allreduce(integral(1 * ufl.dx(piece.mesh)))
    assert area == pytest.approx(np.pi, rel=1e-3)

"""Users' problems in the adaptive loop, against closed forms and deterministic solves."""

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, DATA, assert_reliable, deterministic, diffusion, gauss, integral, wall
from scipy import stats

import sgfem_dolfinx as sg

pytestmark = pytest.mark.ranks

LN3 = np.log(3)  # E[1 / (1 + y / 2)]
HALF = sg.fields.affine(1.0, [0.5])


def left(x):
    return x[0] < 1e-9


def right(x):
    return np.isclose(x[0], 1)


def test_two_materials_from_gmsh():
    """-(a u')' = 1, u(0) = 2 and a u'(1) = 3; the goal is the integral of u over the foam."""
    problem = sg.Problem(
        sg.read_mesh(DATA / "layers-4.1-text.msh", COMM),
        sg.fields.affine({"steel": 4, "foam": 1}, [{"steel": 2}, "0.5 * region('foam')"]),
        1.0,
        {"foam": 1},
        boundary=[sg.Dirichlet(2, on="inlet"), sg.Neumann(3, on="outlet")],
    )
    truth = 0.5 * (0.6 * (2 + 1.52 * LN3 / 4) + (3.6 * 0.18 - 0.036) * LN3)
    assert_reliable(sg.adapt(problem, 3e-5), truth)


@pytest.mark.parametrize(
    ("given", "law"),
    [({"name": "beta", "a": 2, "b": 5}, stats.beta(2, 5, -1, 2)), (stats.triang(0.2, 1, 6),) * 2],
)
def test_skewed_parameter(given, law):
    problem = sg.Problem(
        sg.domains.unit_square(COMM),
        sg.fields.affine(1.0, [0.7], distribution=given),
        1.0,
        1.0,
        boundary=[sg.Dirichlet(on=left)],
        degree=2,
    )
    result = sg.adapt(problem, 1e-7)
    first, second = (law.expect(lambda y, k=k: (3 + 2.1 * y) ** -k) for k in (1, 2))
    assert_reliable(result, first)
    assert result.quantity.variance() == pytest.approx(second - first**2, rel=1e-3)


def test_infinitely_many_skewed_parameters_are_centred():
    law = stats.beta(2, 5, -1, 2)
    field = sg.fields.affine(1.0, lambda m: 0.5 * (m == 1), distribution=law)
    problem = sg.Problem(
        sg.domains.unit_square(COMM), field, 1, 1, boundary=[sg.Dirichlet(on=left)], degree=2
    )
    assert_reliable(sg.adapt(problem, 1e-7), law.expect(lambda y: 1 / (3 + 1.5 * (y - law.mean()))))


def test_parametric_load_and_goal():
    """u = (1 + y_1 + 2 y_2) / (1 + y_1 / 2) (x - x^2 / 2), and Q = (1 + y_2) * integral of u."""
    skewed = stats.beta(2, 5)
    problem = sg.Problem(
        sg.domains.unit_square(COMM),
        sg.fields.affine(1.0, [0.5], distribution=["uniform", skewed]),
        sg.Functional.affine(1.0, [1.0, 2 * sg.Functional(1.0)]),
        sg.Functional.affine(1.0, [None, 1.0]),
        boundary=[sg.Dirichlet(on=left)],
    )
    result = sg.adapt(problem, 5e-4)
    truth = skewed.expect(lambda y: (1 + y) * ((1 + 2 * y) * LN3 + 2 - 2 * LN3) / 3)
    assert_reliable(result, truth)
    assert result.quantity([0.3, 0.8]) == pytest.approx(1.8 * 2.9 / 1.15 / 3, rel=0.02)


@pytest.mark.parametrize(("degree", "tol"), [(1, 1e-3), (2, 1e-4)])
def test_unit_cube(degree, tol):
    k = np.arange(1, 200, 2.0) ** 2
    torsion = (
        512
        / np.pi**8
        * np.sum(1 / (np.prod(np.meshgrid(k, k, k), 0) * np.sum(np.meshgrid(k, k, k), 0)))
    )
    problem = sg.Problem(sg.domains.unit_cube(COMM, 0.5), HALF, 1.0, 1.0, degree=degree)
    assert_reliable(sg.adapt(problem, tol), torsion * LN3)


@pytest.mark.parametrize(("degree", "tol"), [(1, 3e-4), (2, 3e-6)])
def test_dirichlet_data_counts_though_the_dual_is_exact(degree, tol):
    """z = x is in the space, so mu zeta = 0: all of the goal's error comes from the data."""
    problem = sg.Problem(
        sg.domains.unit_square(COMM, 0.5),
        1.0,
        goal=sg.Functional.boundary_mean(right),
        boundary=[sg.Dirichlet("exp(y)", on=left)],
        degree=degree,
    )
    result = sg.adapt(problem, tol)
    assert result.history["zeta_space"].max() < 1e-9
    assert_reliable(result, np.e - 1)
    assert abs(result.corrected_goal_value - np.e + 1) < abs(result.goal_value - np.e + 1) / 2


def test_dirichlet_data_that_vanishes_at_the_nodes_counts_in_the_energy():
    boundary = [sg.Dirichlet("sin(2 * pi * x) * exp(-2 * pi * y)")]
    result = sg.adapt(sg.Problem(sg.domains.unit_square(COMM, 0.5), 1.0, boundary=boundary), 0.15)
    assert result.history[0].energy < 1e-9 < 1 < result.history[0].estimate
    assert result.energy_norm == pytest.approx(np.pi**0.5, rel=0.01)


def test_neumann_data_is_resolved():
    """u = cos(pi y) sinh(pi x) / (a pi cosh(pi)); the goal weighs it like the flux."""
    problem = sg.Problem(
        sg.domains.unit_square(COMM),
        HALF,
        goal=sg.Functional.boundary("cos(pi * y)", on=right),
        boundary=[sg.Dirichlet(on=left), sg.Neumann(lambda x: np.cos(np.pi * x[1]), on=right)],
    )
    assert_reliable(sg.adapt(problem, 5e-4), LN3 * np.tanh(np.pi) / (2 * np.pi))


def test_functions_on_the_starting_mesh():
    mesh = dolfinx.mesh.create_unit_square(COMM, 4, 4)
    steps, ramp = (fem.Function(fem.functionspace(mesh, e)) for e in (("DG", 0), ("P", 1)))
    steps.interpolate(lambda x: 1 + 3 * (x[0] > 0.5))
    ramp.interpolate(lambda x: x[0])
    half = steps.copy()
    half.x.array[:] /= 2
    problem = sg.Problem(
        mesh, sg.fields.affine(steps, [half]), ramp, 1.0, boundary=[sg.Dirichlet(ramp, on=left)]
    )
    primitive = np.polynomial.Polynomial([0.5, 0, -0.5]) * np.polynomial.Polynomial([1, -1])
    truth = LN3 * (primitive.integ()(0.5) * 0.75 + primitive.integ()(1) / 4)
    assert_reliable(sg.adapt(problem, 2e-4), truth)
    with pytest.raises(sg.InputError, match="starting mesh"):
        sg.Problem(sg.domains.unit_square(COMM), steps)


def test_reaction_anisotropy_robin_and_ufl_loads():
    """In x alone: -(2 a u')' + u = 1, with 2 a u' = 0 at 0 and 2 a u' + 3 a u = 0 at 1."""
    mesh = sg.domains.unit_square(COMM, 0.5)
    facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, right)
    tags = dolfinx.mesh.meshtags(mesh, 1, facets, np.int32(5) + 0 * facets)
    space = fem.functionspace(mesh, ("P", 1))
    one, tensor = fem.Function(space), fem.Constant(mesh, np.diag([2.0, 7.0]))
    one.x.array[:] = 1

    def form(a, u, v):
        ds = ufl.Measure("ds", subdomain_data=tags)
        return (
            a * ufl.dot(tensor * ufl.grad(u), ufl.grad(v)) + u * v
        ) * ufl.dx + 3 * a * u * v * ds(5)

    def exact(a):
        k = (2 * a) ** -0.5
        return 1 - 3 * np.cosh(k) / (2 * k * np.sinh(k) + 3 * np.cosh(k))

    problem = sg.Problem(
        sg.TaggedMesh(mesh, facet_tags=tags),
        HALF,
        one * ufl.TestFunction(space) * ufl.dx,
        sg.Functional.from_form(lambda v: v * ufl.ds(5)),
        boundary=[],
        form=form,
    )
    assert_reliable(sg.adapt(problem, 2e-5), sum(w * exact(1 + y[0] / 2) for y, w in gauss(1, 20)))


def test_a_form_over_a_tagged_region():
    """A layer of width 0.4 has twice the conductivity of the rest."""
    mesh = sg.read_mesh(DATA / "layers-4.1-text.msh", COMM)

    def form(a, u, v):
        return diffusion(a, u, v) + a * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(1)

    boundary = [sg.Dirichlet(on="inlet"), sg.Neumann(1, on="x > 0.999")]
    goal = sg.Functional.boundary_mean("outlet")
    result = sg.adapt(sg.Problem(mesh, HALF, 0, goal, boundary=boundary, form=form), 1e-5)
    assert result.goal_value == pytest.approx((0.2 + 0.6) * LN3, abs=1e-5)


def elasticity(young, u, v):
    strain_u, strain_v = ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))
    return young / 1.3 * (ufl.inner(strain_u, strain_v) + 0.75 * ufl.div(u) * ufl.div(v)) * ufl.dx


def test_elastic_cantilever():
    mesh = dolfinx.mesh.create_rectangle(COMM, [(0, 0), (1, 0.25)], (8, 2))
    problem = sg.Problem(
        mesh,
        sg.fields.affine(1.0, ["0.5 * (1 - x)"]),
        goal=sg.Functional.boundary_mean(right, component=1),
        boundary=[sg.Dirichlet(on=left), sg.Neumann((0, -1), on=right)],
        degree=2,
        form=elasticity,
        shape=(2,),
    )
    result = sg.adapt(problem, 0.02)

    fine = dolfinx.mesh.create_rectangle(COMM, [(0, 0), (1, 0.25)], (16, 10))
    x = fine.geometry.x  # graded toward the clamped corners
    x[:, 0], t = x[:, 0] ** 3, np.sin(np.pi * (4 * x[:, 1] - 0.5))
    x[:, 1] = (1 + np.sin(np.pi / 2 * t)) / 8
    space = fem.functionspace(fine, ("P", 3, (2,)))
    u, v, y = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Constant(fine, 0.0)
    tip = ufl.conditional(ufl.SpatialCoordinate(fine)[0] > 1 - 1e-9, 1, 0)
    young, truth = 1 + y * (1 - ufl.SpatialCoordinate(fine)[0]) / 2, 0
    for (y.value,), weight in gauss(1, 5):
        solved = deterministic(
            elasticity(young, u, v), -tip * v[1] * ufl.ds, [wall(space, lambda x: x[0] < 1e-12)]
        )
        truth += weight * 4 * integral(tip * solved[1] * ufl.ds)
    assert_reliable(result, truth)


def test_rollers_fix_one_component():
    """Uniaxial tension in plane strain, which P1 holds exactly."""
    rollers = [
        sg.Dirichlet(on=left, component=0),
        sg.Dirichlet(on=lambda x: x[1] < 1e-9, component=1),
    ]
    options = {"degree": 2, "form": elasticity, "shape": (2,)}
    data = sg.domains.unit_square(COMM, 0.5), HALF, sg.Functional.boundary((1, 0), on=right)
    goal = sg.Functional.point_value((0.5, 0.5), radius=0.3, component=0)
    result = sg.adapt(sg.Problem(*data, goal, boundary=rollers, **options), 1e-5)
    assert result.goal_value == pytest.approx(0.5 * 0.91 * LN3, abs=1e-5)
    for petsc_options in (None, {"mean_pc_type": "gamg"}):
        with pytest.raises(sg.InputError, match="singular"):
            sg.adapt(
                sg.Problem(*data, boundary=rollers[:1], **options), petsc_options=petsc_options
            )


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda a, u, v: diffusion(a**2, u, v), "not affine"),
        (lambda a, u, v: diffusion(a, u, v) - 300 * u * v * ufl.dx, "not coercive"),
        (lambda a, u, v: diffusion(1, u, v), "does not use the random coefficient"),
        (lambda a, u, v: a * v * ufl.dx, "linear in each"),
        (lambda a, u, v: diffusion(a, u, v) + u * v * ufl.ds(4), "unknown facet tag 4"),
        (lambda a, u, v: ufl.jump(u) * ufl.jump(v) * ufl.dS, "dx.*ds"),
    ],
)
def test_bad_forms(form, message):
    with pytest.raises(sg.InputError, match=message):
        sg.adapt(sg.Problem(sg.domains.unit_square(COMM), HALF, 1.0, form=form))

"""Forms as people write them: each works, or gets one clear line on all ranks."""

import warnings

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, assert_statistics, diffusion, moments
from scipy import stats
from scripts import BOTTOM, LEFT, RIGHT, TOP, conduction, rectangle

import sgfem_dolfinx as sg
from sgfem_dolfinx import compat

pytestmark = pytest.mark.ranks
SPREAD = stats.uniform(0.5, 1)
POISSON = 0.03514425374  # the integral of u, for -laplace u = 1 on the unit square


def test_nitsche_with_a_penalty_for_its_own_degree():
    s = rectangle()
    (k,), n = s.constants(1), ufl.FacetNormal(s.mesh)
    traces = ufl.dot(ufl.grad(s.u), n) * s.v + ufl.dot(ufl.grad(s.v), n) * s.u
    penalty = 5 / ufl.CellDiameter(s.mesh) * s.u * s.v
    a = k * (conduction(s)) * s.dx + k * (penalty - traces) * s.ds
    result = sg.adapt(
        sg.Problem.from_forms(a, s.v * s.dx, goal=s.v * s.dx, random={k: SPREAD}), 2e-4
    )
    assert_statistics(result, moments(lambda k: POISSON / k, [SPREAD]))


def test_a_fixed_quadrature_rule_counts_in_the_estimate():
    """With one point, the rule's error is all that P1 has on the first mesh."""
    s = rectangle()
    a = ufl.exp(-4 * s.x[0]) * conduction(s) * s.dx(metadata={"quadrature_degree": 1})
    end = s.v * s.ds(RIGHT)
    result = sg.adapt(sg.Problem.from_forms(a, end, [s.fix(0.0, LEFT)], end), 0.02)
    errors = np.abs(result.history["goal"] - np.expm1(4) / 4)
    assert result.converged and np.all(errors < 2 * result.history["estimate"])
    assert "fixed rule" in result.safeguards


def test_a_flat_mesh_with_three_coordinates():
    plane = dolfinx.mesh.create_unit_square(COMM.Split(COMM.rank), 4, 4)
    rows = slice(None if COMM.rank == 0 else 0)
    cells, x = compat.geometry_dofmap(plane).astype(np.int64), plane.geometry.x + np.eye(3)[2]
    domain = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(3,)))
    s = rectangle(mesh=dolfinx.mesh.create_mesh(COMM, cells[rows], e=domain, x=x[rows]))
    (k,), wind = s.constants(1), ufl.as_vector([s.x[0], 0, s.x[2]])
    a, goal = k * conduction(s) * s.dx, ufl.dot(wind, ufl.grad(s.v)) * s.dx
    load = s.x[2] * ufl.FacetNormal(s.mesh)[0] * s.v * s.ds(RIGHT)
    problem = sg.Problem.from_forms(a, load, [s.fix(0.0, LEFT)], goal, {k: SPREAD})
    assert_statistics(sg.adapt(problem, 1e-3), moments(lambda k: 0.5 / k, [SPREAD]))
    boundary = [sg.Dirichlet(on=s.sides[LEFT])]
    problem = sg.Problem(
        s.mesh,
        2,
        load,
        lambda v: s.x[0] * v * ufl.dx,
        boundary=boundary,
        form=lambda a, u, v: k * diffusion(a, u, v),
    )
    assert sg.adapt(problem).goal_value == pytest.approx(1 / 6)


def test_places_by_several_tags_and_by_facet_numbers():
    s = rectangle()
    mesh = sg.TaggedMesh(s.mesh, facet_tags=s.ds.subdomain_data(), facet_names={"lid": TOP})
    places = [None, [LEFT, RIGHT, BOTTOM, "lid"], np.concatenate(list(s.sides.values()))]
    places.append((s.sides[LEFT], "x > 0.999", {BOTTOM, TOP}))
    found = [
        sg.adapt(sg.Problem(mesh, 1, 1, 1, boundary=sg.Dirichlet(on=on))).goal_value
        for on in places
    ]
    assert found == pytest.approx([found[0]] * 4, rel=1e-12)
    for on, message in [
        (np.array([0.5]), "numbers of facets"),
        (np.array([999]), "this mesh's entities"),
    ]:
        with pytest.raises(sg.InputError, match=message):
            sg.Problem(mesh, 1, boundary=sg.Dirichlet(on=on))


def test_constants_are_read_when_a_run_starts(folder):
    s = rectangle()
    source, weight, level, mean = constants = s.constants(1, 1, 0, 1)
    problem = sg.Problem(s.mesh, mean, source, weight * s.v * s.dx, boundary=sg.Dirichlet(level))

    def spoil(_):
        for constant in constants:
            constant.value = np.nan

    first = sg.adapt(problem, 1e-3, callback=spoil, checkpoint=folder / "run")
    assert first.goal_value == pytest.approx(POISSON, abs=3e-3)
    for changed in constants:
        for constant, value in zip(constants, (1, 1, 0, 1), strict=True):
            constant.value = value + (constant is changed)
        with pytest.raises(sg.InputError, match="belongs to another problem"):
            sg.adapt(problem, 1e-4, checkpoint=folder / "run", resume=True)
        changed.value = np.inf
        with pytest.raises(sg.InputError, match="not finite"):
            sg.adapt(problem)
    source.value, weight.value, level.value, mean.value = 2, 3, 5, 4
    assert sg.adapt(problem).goal_value == pytest.approx(3 * (5 + first.history[0].goal / 2))


def test_what_is_refused_or_beyond_the_papers_method():
    s = rectangle()
    k, nu, spare = s.constants(1, 0.3, 0)
    stiff, load, bcs = conduction(s), s.v * s.dx, [s.fix(0.0, LEFT), s.fix(1.0, BOTTOM)]
    a, f = k * stiff * s.dx, fem.Function(s.space)
    points = fem.Function(
        fem.functionspace(s.mesh, basix.ufl.quadrature_element("triangle", degree=2))
    )
    cubic, broken = (fem.functionspace(s.mesh, kind) for kind in (("P", 3), ("DG", 1)))
    pin = fem.dirichletbc(
        0.0, fem.locate_dofs_geometrical(s.space, lambda x: x[0] + x[1] < 1e-9), s.space
    )
    wild, series = sg.fields.lognormal(mean=1, modes=[0.1]), sg.fields.fourier(1, 0.1, 2)
    residual, other = ufl.action(a, f) - load, rectangle(mesh=s.mesh).ds

    def mass_problem(space):
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        return {"a": k * u * v * s.dx, "L": v * s.dx, "bcs": []}

    for change, message in [
        (
            {"a": k / (1 + nu) * stiff * s.dx, "random": {k: SPREAD, nu: SPREAD}},
            "form is not affine in nu",
        ),
        ({"L": k * k * s.v * s.dx}, "source is not affine in k"),
        ({"goal": ufl.exp(k) * s.v * s.dx, "names": {k: "<k>"}}, "goal is not affine in <k>"),
        ({"a": k * s.u * stiff * s.dx}, "form is not linear"),
        ({"a": a - load}, "form is not linear"),
        ({"goal": f**2 * s.dx}, "goal is not linear"),
        ({"goal": k * s.dx}, "must hold the test function"),
        ({"goal": f}, "as a weight"),
        ({"goal": {k: SPREAD}}, "random="),
        ({"a": ufl.derivative(residual, f), "L": -residual}, "step of Newton's method"),
        (
            {"L": s.v * other(1), "goal": {"a": s.v * s.ds(1), "b": sg.Functional.outflow(1)}},
            "ambiguous",
        ),
        ({"L": (s.v + 1) * s.dx}, "source is not linear"),
        ({"a": a + s.u.dx(0) * s.v * s.dx}, "not symmetric"),
        ({"a": a + ufl.jump(s.u) * ufl.jump(s.v) * ufl.dS}, "a has terms over dS"),
        ({"a": load}, "bilinear UFL form"),
        (mass_problem(cubic), "degree 1 or 2"),
        (
            mass_problem(broken),
            "continuous Lagrange",
        ),
        ({"L": points * s.v * s.dx}, "quadrature element"),
        ({"L": s.v * s.ds(9)}, "unknown facet tag 9"),
        ({"bcs": [pin]}, r"pins the point \(0, 0\)"),
        ({"bcs": [sg.Dirichlet()]}, "must be a dirichletbc"),
        ({"random": {spare: SPREAD}}, "spare is in random, but in none"),
        ({"random": {1.0: SPREAD}}, "Constants and Functions"),
        ({"random": {k: stats.gamma(9)}}, "k has a law that is unbounded"),
        ({"L": f * s.v * s.dx, "random": {f: SPREAD}}, "takes a random field"),
        ({"L": f * s.v * s.dx, "random": {k: wild, f: wild}}, "both log-normal fields"),
        ({"a": nu * k * stiff * s.dx, "random": {k: wild, nu: SPREAD}}, "multiplies nu by k"),
        ({"L": k * f * s.v * s.dx, "random": {k: series, f: series}}, "cut one with num_modes"),
        ({"bcs": [s.fix(f, LEFT)], "random": {f: series}}, "f is a Dirichlet value"),
        ({"goal": sg.Functional.outflow(bcs[0])}, r"touches another Dirichlet part at \(0, 0\)"),
        ({"goal": sg.Functional.outflow("x > 0.999")}, "without a Dirichlet condition"),
    ]:
        with pytest.raises(sg.InputError, match=message):
            arguments = {"a": a, "L": load, "bcs": bcs, "random": {k: SPREAD}, **change}
            sg.Discretization(sg.Problem.from_forms(**arguments))


def test_a_value_on_the_boundary_alone_is_refused():
    with pytest.raises(sg.InputError, match=r"is 10 on the boundary at \(1, .*but 1 just inside"):
        sg.Problem(
            sg.domains.unit_square(COMM),
            lambda x: np.where(np.isclose(x[0], 1), 10.0, 1.0),
            form=lambda a, u, v: diffusion(a, u, v) + a * u * v * ufl.ds,
        )


def test_styles_of_a_script():
    """A bar in Voigt's notation, from its compliance, with no load and a goal in a component."""
    s = rectangle(cells=(2, 2), shape=(2,))
    modulus, uh = fem.Function(fem.functionspace(s.mesh, ("DG", 0))), fem.Function(s.space)
    modulus.interpolate(lambda x: 1 + (x[0] > 0.5))
    compliance = ufl.as_matrix([[1 / modulus, 0, 0], [0, 1 / modulus, 0], [0, 0, 2 / modulus]])
    u, v = (ufl.as_vector([w[0].dx(0), w[1].dx(1), w[0].dx(1) + w[1].dx(0)]) for w in (s.u, s.v))
    a, load = ufl.system(ufl.dot(ufl.inv(compliance) * u, v) * s.dx)
    bcs = [s.fix(0.0, LEFT, 0), s.fix(1.0, RIGHT, 0), s.fix(0.0, BOTTOM, 1)]
    goal = (sg.Functional.from_form(uh.sub(0) * s.dx) - uh[1] * s.dx) / 2
    field = sg.fields.affine(modulus, ["0.5 * (x < 0.5)"])
    result = sg.adapt(sg.Problem.from_forms(a, load, bcs, goal, {modulus: field}), 1e-5)
    truth = moments(lambda y: (1 / 4 + 1 / (3 + y / 2)) / 2, [stats.uniform(-1, 2)])
    assert_statistics(result, truth)


@pytest.mark.skipif(COMM.size == 1, reason="it takes several ranks")
def test_ranks_must_agree():
    s = rectangle()
    (k,) = s.constants(1 + COMM.rank)
    forms = (k * conduction(s) * s.dx, s.v * s.dx, [s.fix(0.0, LEFT)])
    with pytest.raises(sg.InputError, match="distributions differ between the ranks"):
        sg.Problem.from_forms(*forms, random={k: stats.uniform(1 + COMM.rank)})
    with warnings.catch_warnings(action="ignore"):
        assert "Constant differs" in sg.adapt(sg.Problem.from_forms(*forms)).warnings[0]

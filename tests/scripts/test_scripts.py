"""`Problem.from_forms` on scripts as people write them, against closed forms and plain solves."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import assert_statistics, deterministic, integral, moments
from scipy import stats
from scripts import BOTTOM, LEFT, RIGHT, TOP, conduction, rectangle

import sgfem_dolfinx as sg

pytestmark = pytest.mark.ranks


def test_a_wall_with_its_skin_temperature_and_its_heat_loss(folder):
    s = rectangle(0.2, 0.5)
    k, h, air, wall = s.constants(50, 750, 20, 100)
    a = k * conduction(s) * s.dx + h * s.u * s.v * s.ds(RIGHT)
    load = h * air * s.v * s.ds(RIGHT)
    laws = [
        stats.uniform(30, 40),
        stats.uniform(450, 600),
        stats.norm(20, 3),
        stats.uniform(95, 10),
    ]
    goals = {
        "skin": 2 * s.v * s.ds(RIGHT),
        "loss": -sg.Functional.outflow(on=LEFT),
        "to the air": h * (s.v - air) * s.ds(RIGHT),
    }
    random = dict(zip([k, h, air, wall], laws, strict=True))
    problem = sg.Problem.from_forms(a, load, bcs=[s.fix(wall, LEFT)], goal=goals, random=random)

    def exact(k, h, air, wall):
        flux = (wall - air) / (0.2 / k + 1 / h)
        return np.array([air + flux / h, flux / 2, flux / 2])

    first = sg.adapt(problem, rtol=1e-3, checkpoint=folder / "run")
    result = sg.adapt(problem, {"skin": 1e-4}, rtol=1e-5, checkpoint=folder / "run", resume=True)
    assert_statistics(result, moments(exact, laws, 12))
    assert result.goals["loss"].history[0] == first.goals["loss"].history[0]
    assert result.quantity.error_estimate <= 1e-4 and result.quantity.names == (
        "k",
        "h",
        "air",
        "wall",
    )
    assert result.quantities["loss"]({"k": 35, "air": 24}) == pytest.approx(
        exact(35, 750, 24, 100)[1], 1e-4
    )
    assert [float(c) for c in random] == [50, 750, 20, 100]
    with sg.GalerkinSystem(sg.Discretization(problem)) as system:
        assert system.matrix.getType() == "nest"
    stored, check = sg.load(folder / "run"), sg.verify(problem, result, 8)
    together = stored.sample(20_000)
    truth = np.corrcoef(exact(*(law.rvs(20_000, random_state=n) for n, law in enumerate(laws))))
    assert np.corrcoef(list(together.values())) == pytest.approx(truth, abs=0.03)
    for name, goal in stored.goals.items():
        assert check.goals[name].surrogate_error < 3 * goal.error_estimate
        assert goal.dual.mean().x.array.size and goal.goal_value == result.goals[name].goal_value


def test_an_outflow_and_the_gradient_that_is_none():
    s = rectangle()
    (y,) = s.constants(0)
    a, load = (1 + y * (1 - s.x[0]) / 2) * conduction(s) * s.dx, None
    bcs = [s.fix(100.0, LEFT), s.fix(90.0, RIGHT)]
    problem = sg.Problem.from_forms(a, load, bcs, sg.Functional.outflow(on=bcs[1]), {y: "uniform"})
    truth = moments(lambda y: 5 * y / np.log1p(y / 2), [stats.uniform(-1, 2)])
    assert_statistics(sg.adapt(problem, 1e-4), truth)
    gradient = -ufl.dot(ufl.grad(s.v), ufl.FacetNormal(s.mesh)) * s.ds(RIGHT)
    result = sg.adapt(sg.Problem.from_forms(a, load, bcs, gradient, {y: "uniform"}), 1e-4)
    assert result.status == "stalled" and len(result.history) <= 8
    assert "no bounded functional" in result.message and "Functional.outflow" in result.message
    with warnings.catch_warnings(action="ignore"):
        loose = sg.adapt(sg.Problem.from_forms(a, load, bcs, gradient, {y: "uniform"}), 10)
    assert "no bounded functional" in loose.warnings[0]


def test_nafems_t4_and_its_uncertain_film():
    """18.25 C at (0.6, 0.2); the statistics come from plain solves on a finer mesh."""

    def plate(cells):
        s = rectangle(0.6, 1.0, cells, degree=2)
        k, h, air = s.constants(52, 750, 0)
        a = k * conduction(s) * s.dx + h * s.u * s.v * s.ds((RIGHT, TOP))
        return s, h, (a, h * air * s.v * s.ds((RIGHT, TOP)), [s.fix(100.0, BOTTOM)])

    s, h, forms = plate((3, 5))
    goal = sg.Functional.point_value((0.6, 0.2), radius=2e-5)
    result = sg.adapt(sg.Problem.from_forms(*forms, goal), 2e-3)
    assert result.converged and result.goal_value == pytest.approx(18.25, abs=0.01)
    # CG leaves the last degrees at zero here, and their products have norms up to 1e9.
    laws = [stats.lognorm(log_std, scale=750) for log_std in (0.25, 0.3)]
    problems = [sg.Problem.from_forms(*forms, s.v * s.ds(TOP), {h: law}) for law in laws]
    s, h, forms = plate((36, 60))

    def plain(film):
        h.value = film
        return integral(deterministic(*forms) * s.ds(TOP))

    for law, problem in zip(laws, problems, strict=True):
        truth = moments(np.vectorize(plain), [law], 5)
        assert_statistics(sg.adapt(problem, 1e-3), truth, slack=2e-4)


def elastic(s, modulus):
    """Plane stress, written with Lamé's constants."""
    mu, lam = modulus / 2.6, modulus * 0.3 / 1.3 / 0.4
    lam = 2 * mu * lam / (lam + 2 * mu)

    def stress(w):
        strain = ufl.sym(ufl.grad(w))
        return 2 * mu * strain + lam * ufl.tr(strain) * ufl.Identity(2)

    return stress, ufl.inner(stress(s.u), ufl.sym(ufl.grad(s.v))) * s.dx


def test_a_stress_with_an_uncertain_modulus_and_load():
    """A bar that is pulled against a spring: the stress is p / (1 + c L / E)."""
    s = rectangle(2.0, 0.5, (4, 2), shape=(2,))
    E, pull, spring = s.constants(2e11, [1e6, 0], 1e11)
    stress, a = elastic(s, E)
    a += spring * s.u[0] * s.v[0] * s.ds(RIGHT)
    uh = fem.Function(s.space)
    goals = {
        "region": stress(uh)[0, 0] * 2 * s.dx(1),
        "point": sg.Functional.average(stress(s.v)[0, 0], around=(1.3, 0.2), radius=0.1),
        "reaction": 2 * sg.Functional.outflow(on=LEFT, component=0),
    }
    laws = [stats.lognorm(0.15, scale=2e11), stats.norm(1e6, 2e5)]
    problem = sg.Problem.from_forms(
        a,
        ufl.dot(pull, s.v) * s.ds(RIGHT),
        [s.fix(0.0, LEFT, 0), s.fix(0.0, BOTTOM, 1)],
        goals,
        random={E: laws[0], pull: [laws[1], None]},
        mesh=sg.TaggedMesh(s.mesh, facet_tags=s.ds.subdomain_data()),
    )
    result = sg.adapt(problem, rtol=1e-4)
    assert_statistics(result, moments(lambda E, p: [p / (1 + 2e11 / E)] * 3, laws))
    assert result.quantity.names == ("E", "pull_0")


def test_without_uncertainty_a_script_gives_its_own_value():
    s = rectangle(degree=2)
    rough, g = fem.Function(fem.functionspace(s.mesh, ("DG", 0))), fem.Function(s.space)
    rough.interpolate(lambda x: 1 + x[0] + 3 * (x[1] > 0.5))
    g.interpolate(lambda x: np.sin(3 * x[1]))
    tensor = fem.Function(fem.functionspace(s.mesh, ("P", 1, (2, 2))))
    tensor.interpolate(lambda x: np.array([2 + x[0], x[1] / 2, x[1] / 2, 1 + 0 * x[0]]))
    (c,), few = s.constants(3), {"quadrature_degree": 2}
    a = rough * conduction(s) * s.dx(1) + c * s.u * s.v * s.ds(RIGHT)
    a += ufl.dot(tensor * ufl.grad(s.u), ufl.grad(s.v)) * s.dx(2, metadata=few)
    load = ufl.exp(s.x[0]) * s.v * s.dx(2) + c * s.x[0] * s.v * s.ds(TOP)
    bcs = [s.fix(g, LEFT), s.fix(0.0, BOTTOM)]
    uh = deterministic(a, load, bcs)
    goal = c * (uh - 1) * s.ds(RIGHT) + uh * s.dx(1)
    problem = sg.Problem.from_forms(a, load, bcs, goal)
    assert sg.adapt(problem).goal_value == pytest.approx(integral(goal), rel=1e-10)
    c.value, g.x.array[:] = 5, 2 * g.x.array
    uh.x.array[:] = deterministic(a, load, bcs).x.array
    assert sg.adapt(problem).goal_value == pytest.approx(integral(goal), rel=1e-10)

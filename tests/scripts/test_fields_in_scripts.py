"""Random fields in every place of a script, beside each other and beside numbers."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import assert_statistics, moments
from scipy import stats
from scripts import BOTTOM, LEFT, RIGHT, conduction, rectangle

import sgfem_dolfinx as sg

pytestmark = pytest.mark.ranks
NORMAL, UNIFORM = stats.norm(), stats.uniform(-1, 2)


def layers(first, second):
    return sg.fields.lognormal(
        log_mean=0.0, modes=[f"{first} * (x < 0.5)", f"{second} * (x > 0.5)"]
    )


def flux(s, k):
    return sg.Functional.average(-k * s.v.dx(0), over="y < 0.5")


def test_log_normal_layers_behind_an_uncertain_film():
    s = rectangle(cells=(2, 2))
    k, h, air = s.constants(1, 2, 0)
    a = k * conduction(s) * s.dx + h * s.u * s.v * s.ds(RIGHT)
    laws = [stats.uniform(1, 2), stats.norm(0.2, 0.1)]
    problem = sg.Problem.from_forms(
        a,
        h * air * s.v * s.ds(RIGHT),
        [s.fix(1.0, LEFT)],
        {"in": -sg.Functional.outflow(LEFT), "flux": flux(s, k)},
        {k: layers(0.6, 0.4), h: laws[0], air: laws[1]},
    )

    def exact(h, air, y1, y2):
        return [(1 - air) / (np.exp(-0.6 * y1) / 2 + np.exp(-0.4 * y2) / 2 + 1 / h)] * 2

    result = sg.adapt(problem, 1e-3)
    assert_statistics(result, moments(exact, [*laws, NORMAL, NORMAL], 12))
    assert result.quantity.names == ("h", "air", "k_1", "k_2")
    assert all(own.surrogate_error < 3e-3 for own in sg.verify(problem, result, 8).goals.values())


def test_a_quantity_has_all_degrees_of_a_field_that_the_solution_does_not_feel():
    s = rectangle(cells=(2, 2))
    (k,), bcs = s.constants(1), [s.fix(1.0, LEFT), s.fix(0.0, RIGHT)]
    field = sg.fields.lognormal(log_mean=0.0, modes=[1.0])
    for goal in (sg.Functional.outflow(bcs[1]), flux(s, k)):
        problem = sg.Problem.from_forms(k * conduction(s) * s.dx, None, bcs, goal, {k: field})
        assert_statistics(sg.adapt(problem, 1e-3), moments(np.exp, [NORMAL], 30))


def test_fields_in_the_operator_the_source_and_the_dirichlet_values():
    """-(k u')' = f with layers of both; u(0) = g is constant along that side."""
    s = rectangle(cells=(2, 2), degree=2)
    k, f, g = (fem.Function(s.space, name=name) for name in ("k", "heat", "g"))
    random = {
        k: sg.fields.affine(1, ["0.4 * (x < 0.5)"]),
        f: layers(0.5, 0.3),
        g: sg.fields.affine(1, [0.2], distribution=stats.uniform(0, 1)),
    }
    forms = (k * conduction(s) * s.dx, f * s.v * s.dx, [s.fix(g, LEFT)])
    goals = [s.v * s.ds(RIGHT), sg.Functional.outflow(LEFT)]
    result = sg.adapt(sg.Problem.from_forms(*forms, goals, random), 1e-4)

    def exact(y, z1, z2, w):
        left, right = np.exp(0.5 * z1), np.exp(0.3 * z2)
        end = 1 + 0.2 * w + (left / 8 + right / 4) / (1 + 0.4 * y) + right / 8
        return [end, (left + right) / 2]

    assert_statistics(result, moments(exact, [UNIFORM, NORMAL, NORMAL, stats.uniform()], 12))


def test_two_endless_series_and_a_number_that_multiplies_one():
    s = rectangle(degree=2)
    k, f, p = s.constants(1, 0, 1)
    random = {
        k: sg.fields.affine(1, lambda m: lambda x: 0.4 / m**2 * np.cos(np.pi * m * x[0])),
        f: sg.fields.affine(0, lambda m: lambda x: np.sin(np.pi * m * x[0]) / m),
        p: stats.uniform(0.5, 1),
    }
    goals = {"out": sg.Functional.outflow(LEFT), "flux": sg.Functional.average(k * s.v.dx(0))}
    forms = (
        k * conduction(s) * s.dx,
        (1 + p * f) * s.v * s.dx + 0 * s.v * s.ds,
        [s.fix(0.0, LEFT)],
    )
    mesh = sg.TaggedMesh(s.mesh, facet_tags=s.ds.subdomain_data())
    result = sg.adapt(sg.Problem.from_forms(*forms, goals, random, mesh=mesh), 2e-3)
    # The outflow is the integral of the source, and the mean flux that of x times it.
    m = np.arange(1, 2000)
    by_mode = np.array([1 - (-1.0) ** m, -((-1.0) ** m)]) / (np.pi * m**2)
    stds = np.sqrt(np.sum(by_mode**2, axis=1) / 3 * 13 / 12)
    assert_statistics(result, np.column_stack([[1, 0.5], stds]))
    assert result.quantity.names[:5] == ("p", "k_1", "f_1", "k_2", "f_2")


def test_numbers_that_multiply_each_other_in_the_operator():
    s = rectangle(cells=(2, 2))
    k, thickness, xi = s.constants(1, 1, 0)
    a = thickness * (k * conduction(s) * s.dx(1) + (1 - xi / 2) * conduction(s) * s.dx(2))
    laws = [stats.uniform(0.4, 1.2), stats.uniform(0.4, 1.2), UNIFORM]
    random = dict(zip([k, thickness, xi], laws, strict=True))
    end = s.v * s.ds(RIGHT)
    result = sg.adapt(sg.Problem.from_forms(a, end, [s.fix(0.0, LEFT)], end, random), 1e-3)
    assert_statistics(result, moments(lambda k, t, xi: (1 / k + 1 / (1 - xi / 2)) / t / 2, laws))
    for key, law, message in [
        (xi, stats.uniform(-1, 3), r"factor of the form must stay positive.* 0 .*range of xi\."),
        (k, stats.norm(1, 0.3), r"must stay positive.*range of k\."),
    ]:
        with pytest.raises(sg.InputError, match=message):
            sg.adapt(sg.Problem.from_forms(a, end, [s.fix(0.0, LEFT)], end, {**random, key: law}))


def test_each_direction_of_a_tensor_must_stay_positive():
    s = rectangle(cells=(2, 2))
    kx, ky = s.constants(1, 1)
    a = ufl.dot(ufl.as_matrix([[kx, 0], [0, ky]]) * ufl.grad(s.u), ufl.grad(s.v)) * s.dx
    end, wide = s.v * s.ds(RIGHT), stats.uniform(0.2, 1.6)
    forms = (a, end, [s.fix(0.0, LEFT)], end)
    result = sg.adapt(sg.Problem.from_forms(*forms, {kx: wide, ky: wide}), 1e-3)
    assert_statistics(result, moments(lambda k: 1 / k, [wide], 30))
    with pytest.raises(sg.InputError, match=r"ky must stay positive, but reaches -0\.1"):
        sg.adapt(sg.Problem.from_forms(*forms, {kx: wide, ky: stats.uniform(-0.1, 1)}))


@pytest.mark.slow
def test_a_log_normal_field_that_only_the_quantity_feels():
    """The outflow is the integral of a source, and of a k that is layered along the flow."""
    s, x = rectangle(), (np.arange(600) + 0.5) / 600
    (k,), bcs, weights = s.constants(1), [s.fix(0.0, LEFT), s.fix(1.0, RIGHT)], (1 - x) / 300
    near, outflow = np.exp(-((x / 0.3) ** 2)), sg.Functional.outflow(bcs[0])
    for lengths, forms, covariance in [
        ([10, 0.3], (k * conduction(s) * s.dx, None, bcs), np.outer(near, 1 + 0 * near)),
        (0.3, (conduction(s) * s.dx, k * s.v * s.dx, bcs[:1]), np.outer(near, near)),
    ]:
        field = sg.fields.lognormal(
            s.mesh, log_mean=-0.5, log_std=1, correlation_length=lengths, kernel="gaussian"
        )
        result = sg.adapt(sg.Problem.from_forms(*forms, outflow, {k: field}), std_rtol=0.02)
        assert_statistics(result, [1, (weights @ np.expm1(covariance) @ weights) ** 0.5])


def test_the_stress_of_a_bar_with_a_log_normal_modulus():
    s = rectangle(cells=(2, 2), shape=(2,))
    (modulus,), bcs = (
        s.constants(1),
        [s.fix(0.0, LEFT, 0), s.fix(1.0, RIGHT, 0), s.fix(0.0, BOTTOM, 1)],
    )
    a = modulus * ufl.inner(ufl.sym(ufl.grad(s.u)), ufl.grad(s.v)) * s.dx
    goal = 2 * modulus * s.v[0].dx(0) * s.dx(1)
    result = sg.adapt(sg.Problem.from_forms(a, None, bcs, goal, {modulus: layers(0.4, 0.2)}), 1e-3)
    truth = moments(lambda y, z: 2 / (np.exp(-0.4 * y) + np.exp(-0.2 * z)), [NORMAL] * 2)
    assert_statistics(result, truth)


@pytest.mark.long
def test_quadrature_errors_count_where_the_solutions_are_exact():
    s = rectangle()
    f, air = s.constants(0, 0)
    a, bcs, y = conduction(s) * s.dx, [s.fix(0.0, LEFT)], s.x[1]
    waves = sg.fields.affine(0, lambda j: lambda x: np.cos(j * np.pi * x[1]) / j**1.5)
    steep = sg.fields.affine(0, ["exp(10 * (x - 1))"])
    for load, goal, random, truth in [
        (f * s.v * s.ds(RIGHT), s.v * s.ds(RIGHT), {f: steep}, [0, 1]),
        (None, (s.v - air * ufl.conditional(y < 0.3, 1, 0)) * s.dx, {air: UNIFORM}, [0, 0.3]),
        (s.v * s.ds(RIGHT), f * s.v * ufl.cos(6 * np.pi * y) * s.dx, {f: waves}, [0, 6**-1.5 / 4]),
    ]:
        result = sg.adapt(sg.Problem.from_forms(a, load, bcs, goal, random), 4e-4)
        assert_statistics(result, np.divide(truth, 3**0.5))

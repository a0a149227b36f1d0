"""Forms, conditions, goals and formulas that are not affine in their uncertain numbers."""

import pickle

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, assert_statistics, diffusion, integral, moments, rod, wall, warns
from jobs import Job, constants, functions, measure
from scipy import special, stats

import sgfem_dolfinx as sg

pytestmark = [pytest.mark.ranks, pytest.mark.filterwarnings("ignore:the mesh's error")]
A, B = stats.uniform(0.5, 1), stats.uniform(1, 2)


def bar(conductivity, flux=lambda a, b: 1, n=2, degree=2):
    """A flux through the unit square, with the mean of u where it enters."""
    mesh = dolfinx.mesh.create_unit_square(COMM, n, n)
    space = fem.functionspace(mesh, ("P", degree))
    u, v, uh = functions(space)
    inputs, a, b = constants(mesh, a=A, b=B)
    ds = measure("ds", mesh, end=lambda x: x[0] > 0.999)
    form = diffusion(conductivity(a, b, ufl.SpatialCoordinate(mesh)[0]), u, v)
    held = [wall(space, lambda x: x[0] < 1e-9)]
    return Job(form, flux(a, b) * v * ds(1), held, uh, {"end": uh * ds(1)}, inputs)


@pytest.mark.parametrize(
    ("conductivity", "quantity"),
    [
        (lambda a, b, x: 1 / a + b, lambda a, b: 1 / (1 / a + b)),
        (lambda a, b, x: a * ufl.exp(-b) * a, lambda a, b: np.exp(b) / a**2),
        (lambda a, b, x: 1 / (a * (1 + x) * b), lambda a, b: 1.5 * a * b),
        (
            lambda a, b, x: ufl.conditional(x < 0.5, ufl.sqrt(a), b**3),
            lambda a, b: (a**-0.5 + b**-3) / 2,
        ),
        (
            lambda a, b, x: ufl.conditional(a < 1, b, 2 * b),
            lambda a, b: np.where(a < 1, 1, 0.5) / b,
        ),
        (lambda a, b, x: ufl.exp(a * x) * b, lambda a, b: -np.expm1(-a) / a / b),
        (lambda a, b, x: 1 / (a + b * x), lambda a, b: a + b / 2),
    ],
)
def test_any_function_of_numbers_in_a_form(conductivity, quantity):
    result = sg.adapt(bar(conductivity).problem(), std_rtol=3e-3)
    assert (result.method, result.quantity.names) == ("reduced", ("a", "b"))
    midpoints = (np.arange(400) + 0.5) / 400  # one of the quantities jumps
    values = quantity(A.ppf(midpoints)[:, None], B.ppf(midpoints))
    assert_statistics(result, [values.mean(), values.std()], slack=2e-5 * values.std())
    assert result.quantity({"a": 0.7, "b": 2.5}) == pytest.approx(quantity(0.7, 2.5), rel=3e-3)


def test_sobol_indices_are_for_the_scripts_own_inputs():
    job = bar(lambda a, b, x: 1 / (a * b), flux=lambda a, b: ufl.ln(b))
    problem = job.problem()
    result = sg.adapt(problem, std_rtol=1e-3)
    (mean_a, std_a), (mean_b, std_b) = (
        moments(lambda a: a, [A]),
        moments(lambda b: b * np.log(b), [B]),
    )
    parts = np.array([std_a * mean_b, std_b * mean_a, std_a * std_b]) ** 2
    assert problem.num_parameters == 2
    assert result.quantity.sobol_first() == pytest.approx(parts[:2] / parts.sum(), abs=1e-3)
    assert integral(result.primal.at([1.2, 2.0]) * ufl.dx) == pytest.approx(1.2 * np.log(2))
    assert result.primal.apply(1.0).mean() == pytest.approx(mean_a * mean_b / 2, rel=1e-4)
    assert sg.verify(problem, result, 8).surrogate_error < 1e-10


def test_a_rotated_anisotropy():
    """Its entries' ranges together would not be coercive. With u = x held, Q = K_xx."""
    mesh = dolfinx.mesh.create_unit_square(COMM, 3, 3)
    space = fem.functionspace(mesh, ("P", 1))
    u, v, uh = functions(space)
    inputs, angle = constants(mesh, angle=stats.uniform(0, 3))
    rotation = ufl.as_matrix([[ufl.cos(angle), -ufl.sin(angle)], [ufl.sin(angle), ufl.cos(angle)]])
    tensor = rotation * ufl.as_matrix([[20, 0], [0, 1]]) * rotation.T
    held = wall(space, value=space.tabulate_dof_coordinates()[:, 0])
    a = ufl.dot(tensor * ufl.grad(u), ufl.grad(v)) * ufl.dx
    goals = {"flux": (tensor * ufl.grad(uh))[0] * ufl.dx}
    result = sg.adapt(Job(a, None, [held], uh, goals, inputs).problem(), std_rtol=1e-3)
    assert_statistics(result, moments(lambda t: 1 + 19 * np.cos(t) ** 2, [stats.uniform(0, 3)]))


def test_a_source_whose_position_is_uncertain(folder):
    """On a rod that is held at x = 0, u(1) is the source's first moment."""
    job = bar(lambda a, b, x: b, n=4)
    (a, _), (v,) = job.inputs["a"], job.L.arguments()
    x = ufl.SpatialCoordinate(v.ufl_function_space().mesh)[0]
    job.L = ufl.exp(-(((x - a / 2) / 0.2) ** 2)) * v * ufl.dx

    def quantity(a, b):
        ends = np.array([-a / 2, 1 - a / 2]) / 0.2
        moment = 0.05 * np.pi**0.5 * a * special.erf(ends) - 0.02 * np.exp(-(ends**2))
        return (moment[1] - moment[0]) / b

    result = sg.adapt(job.problem(), std_rtol=2e-3, checkpoint=folder / "run")
    assert_statistics(result, moments(quantity, [A, B]))
    for copy in (sg.load(folder / "run").quantity, pickle.loads(pickle.dumps(result.quantity))):
        assert np.array_equal(copy.sample(5), result.quantity.sample(5))


@pytest.mark.parametrize(
    ("formula", "quantity"),
    [
        ("1 / a + b", lambda a, b: 1 / (1 / a + b)),
        ("a * (x < 0.5) * a + (x > 0.5) / b", lambda a, b: (a**-2 + b) / 2),
        ("where(0 < a < 9, exp(a), 0) * max(b, 0, -b)", lambda a, b: np.exp(-a) / b),
    ],
)
def test_any_function_of_numbers_in_formulas(formula, quantity):
    boundary = [sg.Robin("1 / a", "sin(b)", on="x < 1e-9"), sg.Neumann("sqrt(b)", on="x > 0.999")]
    goal = sg.Functional.boundary_mean("x > 0.999")
    mesh, laws = sg.domains.unit_square(COMM, 0.5), {"a": A, "b": B}
    problem = sg.Problem(mesh, formula, 0, goal, boundary=boundary, parameters=laws)
    truth = moments(lambda a, b: np.sin(b) + b**0.5 * (a + quantity(a, b)), [A, B])
    assert_statistics(sg.adapt(problem, std_rtol=1e-3), truth)


def test_a_formula_in_a_dirichlet_value_beside_a_field():
    boundary = [sg.Dirichlet("1 / a", on="x < 1e-9"), sg.Neumann(1, on="x > 0.999")]
    field = sg.fields.lognormal(log_mean=0, modes=[0.3])
    mesh = sg.domains.unit_square(COMM, 0.5)
    result = sg.adapt(sg.Problem(mesh, field, 0, 1, boundary=boundary, parameters={"a": A}), 1e-4)
    assert result.quantity.names == ("a", "y_1")
    assert_statistics(result, moments(lambda a, y: 1 / a + np.exp(-0.3 * y) / 2, [A, stats.norm()]))


def test_log_normal_fields_on_ds_and_times_other_inputs():
    """A film h at x = 0 and a conductivity b K in series carry the flux K h."""
    job = bar(lambda a, b, x: 1)
    mesh, (v, u) = job.uh.function_space.mesh, job.a.arguments()
    K, h, (b, _) = fem.Constant(mesh, 1.0), fem.Constant(mesh, 1.0), job.inputs["b"]
    ds = measure("ds", mesh, film=lambda x: x[0] < 1e-9, end=lambda x: x[0] > 0.999)
    random = {
        K: sg.fields.lognormal(log_mean=0, modes=["0.6 * x"]),
        h: sg.fields.lognormal(log_mean=1, modes=[0.4]),
        b: B,
    }
    a = diffusion(b * K, u, v) + h * u * v * ds(1)
    result = sg.adapt(
        sg.Problem.from_forms(a, K * h * v * ds(2), [], v * ds(2), random), std_rtol=5e-3
    )

    def quantity(b, y, z):
        film = np.exp(1 + 0.4 * z)
        return np.exp(0.6 * y) * (1 - film * np.expm1(-0.6 * y) / (0.6 * y * b))

    assert_statistics(result, moments(quantity, [B, stats.norm(), stats.norm()]))


@pytest.mark.parametrize(
    ("conductivity", "message"),
    [
        (lambda a, b, x: ufl.sqrt(a - 0.6), "not finite for some of its inputs, as near a = 0.5"),
        (lambda a, b, x: 1 / (a - 0.8) ** 2 + 1 / (a - 0.8), "not finite .* near a = 0.8"),
        (lambda a, b, x: 1 + ufl.ln(a + x - 0.7) ** 2, "not finite for a = 0.[56]"),
        (lambda a, b, x: ufl.cos(1.1 * a), "not coercive for some of its inputs, such as a = 1.4"),
        (lambda a, b, x: ufl.conditional(x < 0.5, ufl.cos(1.1 * a), b), "such as a = 1.4"),
    ],
)
def test_inputs_for_which_the_form_is_singular_or_not_finite(conductivity, message):
    with pytest.raises(sg.InputError, match=message):
        sg.adapt(bar(conductivity, flux=lambda a, b: b).problem(), std_rtol=0.01)


def test_the_papers_method_names_what_it_cannot_take():
    problem = rod("1 / a", parameters={"a": A})
    message = "not affine in a, so the paper's method cannot"
    with pytest.raises(sg.InputError, match=message):
        sg.adapt(problem, method="chaos")
    with pytest.raises(sg.InputError, match=message):
        sg.Discretization(problem)
    with pytest.raises(sg.InputError, match="both a parameter and a position"):
        rod("exp(a * x)", parameters={"a": A})


def test_a_rare_switch_that_sweeps_over_the_domain():
    """Only for a between 1.485 and 1.495 does the switch depend on x; few cases cover that."""
    job = bar(lambda a, b, x: ufl.conditional(a + 0.01 * x > 1.495, 0.01, 1), n=6, degree=1)
    del job.inputs["b"]
    in_band = 1.485 + 0.01 * (np.arange(120) + 0.5) / 120
    values = np.array([job.solve([a])[0] for a in [1, 1.5, *in_band]])
    weights = np.array([0.985, 0.005, *[0.01 / 120] * 120])
    mean = weights @ values
    with warns("conditional whose place is uncertain"):
        result = sg.adapt(job.problem(), std_rtol=0.02, refine=False)
    assert_statistics(result, [mean, np.sqrt(weights @ (values - mean) ** 2)])

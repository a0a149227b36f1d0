"""Goals that are not linear in the solution."""

import pickle

import numpy as np
import pytest
import ufl
from helpers import COMM, assert_statistics, example, moments
from jobs import bracket, chip
from scipy import stats

import sgfem_dolfinx as sg

pytestmark = [pytest.mark.ranks, pytest.mark.filterwarnings("ignore:.*the mesh's error")]
LAW = stats.uniform(0.5, 1)
#: `chip(64, degree=3).truth((10, 8))`; with 32 squares along it, it differs by less than 1e-4.
CHIP = [22.48735, 1.80184]


def square(goal, field="k", degree=2, **options):
    mesh = sg.domains.unit_square(COMM, 1 / 3)
    laws = {"k": LAW} if field == "k" else None
    return sg.Problem(mesh, field, 1, goal, degree=degree, parameters=laws, **options)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_compliance_a_norm_and_a_maximum(degree, folder):
    """The numbers are those of the unit square's torsion function, by its Fourier series."""
    goals = {
        "compliance": lambda a, v: a * ufl.inner(ufl.grad(v), ufl.grad(v)) * ufl.dx,
        "norm": sg.Functional.average(lambda v: v**2) - sg.Functional(0.1),
        "peak": 2 * sg.Functional.maximum(lambda v: v),
    }
    goals["compliance"] = sg.Functional.from_form(goals["compliance"])
    problem = square(goals, degree=degree)
    result = sg.adapt(problem, std_rtol=0.03 / degree**3, checkpoint=folder / "run")

    def quantities(k):
        return [0.03514425 / k, 1.7025105e-3 / k**2 - 0.003514425 / k, 2 * 0.07367135 / k]

    assert_statistics(result, moments(quantities, [LAW]))
    loaded = sg.load(folder / "run")
    for name, quantity in result.quantities.items():
        for copy in (loaded.quantities[name], pickle.loads(pickle.dumps(quantity))):
            assert np.array_equal(copy.sample(3), quantity.sample(3))
    with pytest.raises(sg.InputError, match="its goal differs"):
        sg.adapt(
            square({**goals, "peak": sg.Functional.maximum(lambda v: v)}, degree=degree),
            resume=loaded,
        )


def test_a_goal_without_a_derivative_at_the_solution():
    """The squared distance to the exact solution is all error, which no dual solution sees."""

    def distance(v):
        x = ufl.SpatialCoordinate(v.ufl_function_space().ufl_domain())[0]
        return (v - x * (1 - x) / 2) ** 2 * ufl.dx

    sides = [sg.Dirichlet(on="x < 1e-9 or x > 0.999")]
    result = sg.adapt(square(distance, field=1, degree=1, boundary=sides), 1e-6)
    assert result.converged
    assert np.all(result.history["goal"] < 3 * result.history["estimate"])


def test_a_stress_that_holds_a_log_normal_field():
    """In a rod that is held at x = 0, the flux is 1 - x whatever the field is."""
    field = sg.fields.lognormal(log_mean=0, modes=["0.5 * x", 0.3])
    goal = sg.Functional.average(lambda a, v: a * v.dx(0) ** 2)
    result = sg.adapt(square(goal, field, boundary=[sg.Dirichlet(on="x < 1e-9")]), std_rtol=5e-3)
    x, weights = np.polynomial.legendre.leggauss(12)
    x = (x[:, None] + 1) / 2
    truth = moments(
        lambda y, z: weights / 2 @ ((1 - x) ** 2 * np.exp(-0.5 * x * y - 0.3 * z)),
        [stats.norm()] * 2,
    )
    assert_statistics(result, truth)


def test_a_maximum_over_a_region():
    sides = [sg.Dirichlet(on="x < 1e-9 or x > 0.999")]
    result = sg.adapt(
        square(sg.Functional.maximum(lambda v: v, over="x < 1 / 3"), boundary=sides), 1e-5
    )
    assert_statistics(result, moments(lambda k: 1 / (9 * k), [LAW]))
    with pytest.raises(sg.InputError, match="whole cells"):
        square(sg.Functional.maximum(lambda v: v, over="x < 0.4"))


def test_a_maximum_in_a_problem_file(folder):
    text = """
    mesh = {domain = "unit-square"}
    parameters = {k = {distribution = "uniform", min = 0.5, max = 1.5}}
    coefficient = {value = "sqrt(k)"}
    source = {density = 1}
    goal = {maximum = true}
    space = {degree = 2}
    """
    if COMM.rank == 0:
        (folder / "peak.toml").write_text(text)
    COMM.barrier()
    result = example(folder / "peak.toml", std_rtol=0.01)
    assert_statistics(result, moments(lambda k: 0.07367135 / k**0.5, [LAW]))


def test_a_maximum_on_a_singularity_is_told_so():
    steepest = sg.Functional.maximum(lambda v: ufl.sqrt(ufl.inner(ufl.grad(v), ufl.grad(v))))
    problem = sg.Problem(
        sg.domains.l_shape(COMM), "k", 1, steepest, degree=2, parameters={"k": LAW}
    )
    result = sg.adapt(problem, rtol=0.01)
    assert (result.status, len(result.history) <= 7) == ("stalled", True)
    assert "singularity near (0, 0)" in result.message
    assert "Functional.average" in result.message


def test_the_hottest_point_of_a_chip():
    result = sg.adapt(chip().problem(), std_rtol=3e-3)
    assert result.history[-1].cells > result.history[0].cells
    assert_statistics(result, CHIP)


def test_a_brackets_probability_of_yield():
    """The stress is the load times a function of Poisson's ratio alone."""
    job = bracket()
    result = sg.adapt(job.problem(), std_rtol=2e-3, refine=False)
    assert_statistics(result, job.truth((4, 3, 2)))
    mises = result.quantities["mises"]
    assert mises.sobol_total()[0] < 1e-4
    ratios = job.inputs["nu"][1].ppf([0.1127, 0.5, 0.8873])
    per_load = np.array([job.solve([2e5, ratio, 1])[0] for ratio in ratios])
    chance = stats.norm(15, 2).sf(160 / per_load) @ [5 / 18, 8 / 18, 5 / 18]
    low, high = mises.exceedance_range(160)
    assert mises.exceedance(160) == pytest.approx(chance, rel=0.02)
    assert 1e-3 < low < chance < high


def test_what_is_not_linear_or_not_finite():
    with pytest.raises(sg.InputError, match="the source is not linear"):
        sg.Problem(sg.domains.unit_square(COMM), 1, lambda v: v**2 * ufl.dx)
    with pytest.raises(sg.InputError, match="'goal' is not finite, for example for k ="):
        sg.adapt(square(lambda v: ufl.ln(0.09 - v) * ufl.dx), 1e-3)


def test_the_area_above_a_limit_has_no_derivative():
    """With u = x (1 - x) / 2k, it is sqrt(1 - 0.4 k)."""
    area = sg.Functional.average(lambda v: ufl.conditional(ufl.gt(v, 0.05), 1.0, 0.0))
    problem = square(area, boundary=[sg.Dirichlet(on="x < 1e-9 or x > 0.999")])
    result = sg.adapt(problem, std_rtol=0.1)
    (truth,) = moments(lambda k: [np.sqrt(1 - 0.4 * k)], [LAW])
    found = [result.goal_value, result.quantity.std()]
    assert result.converged and found == pytest.approx(truth, abs=3 * result.error_estimate)


def test_a_pole_of_the_goal_itself_stops_the_run():
    """u is k everywhere, and the data are affine."""
    goal = sg.Functional.average(lambda v: 1 / abs(v - 0.7))
    mesh = sg.domains.unit_square(COMM, 0.5)
    boundary = [sg.Dirichlet("k", on="x < 1e-9")]
    problem = sg.Problem(mesh, 1, 0, goal, boundary=boundary, parameters={"k": LAW})
    result = sg.adapt(problem, std_rtol=0.5)
    assert not result.converged
    assert "a pole near k = 0.7." in result.message

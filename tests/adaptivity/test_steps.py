"""The steps of a run without the paper's settings, and the work that a level saves."""

import numpy as np
import pytest
import ufl
from helpers import COMM, assert_statistics, diffusion, example, moments, rod
from scipy import stats

import sgfem_dolfinx as sg
from sgfem_dolfinx.steps.discretization import level_of

pytestmark = pytest.mark.ranks

L_SHAPE_GOAL = 1.789774e-2  # the paper's reference value


def test_default_runs_take_fewer_levels_than_the_papers_steps():
    problem, _ = sg.read_problem("l-shape", COMM)
    bold, papers = sg.adapt(problem, 2e-4), sg.adapt(problem, 2e-4, theta_space=0.5)
    assert "both" in bold.history["step"] and "both" not in papers.history["step"]
    assert len(bold.history) < 0.8 * len(papers.history)
    for row, following in zip(bold.history, bold.history[1:], strict=False):
        assert (following.cells > row.cells) == (row.step != "param")
        assert (following.indices > row.indices) == (row.step != "space")
    assert bold.converged and abs(bold.goal_value - L_SHAPE_GOAL) < bold.error_estimate
    assert "both" not in example("l-shape", tol=1e-3).history["step"]


LAW = stats.uniform(0.01, 1)


def soft_layers():
    """Three layers in series, which polynomials of a low degree cannot follow."""
    layers = "where(x < 0.25, a, where(x < 0.5, b, c))"
    return rod(layers, parameters=dict.fromkeys("abc", LAW))


def test_auto_hands_over_once_the_indices_grow_many(folder):
    result = sg.adapt(soft_layers(), std_rtol=3e-3)
    methods = result.history["method"].tolist()
    assert methods[0] == "chaos" and result.method == "reduced" and methods == sorted(methods)
    mean, square = np.log(101), 100 - 1 / 1.01
    assert_statistics(result, [mean, (6 / 16 * (square - mean**2)) ** 0.5])

    path = folder / "run.sgfem"
    sg.adapt(soft_layers(), std_rtol=3e-3, max_levels=2, checkpoint=path)
    resumed = sg.adapt(soft_layers(), std_rtol=3e-3, checkpoint=path, resume=True)
    assert resumed.history["method"].tolist() == methods


@pytest.mark.parametrize("keywords", [{"theta_param": 0.8}, {"method": "chaos"}])
def test_a_run_that_asks_for_the_papers_method_keeps_it(keywords):
    result = sg.adapt(soft_layers(), std_rtol=3e-3, max_levels=8, **keywords)
    assert result.method == "chaos" and len(result.indices) > 30
    if "method" in keywords:
        assert (
            sg.adapt(soft_layers(), std_rtol=3e-3, max_levels=10, resume=result).method == "chaos"
        )


def test_a_goal_that_is_a_multiple_of_the_source_needs_no_solve_of_its_own():
    field = sg.fields.affine(1, ["0.4 * x", "0.3 * y"])
    goals = {"multiple": -3, "nearly": "-3 + 1e-9 * x", "other": "x"}
    functionals = {name: sg.Functional(density) for name, density in goals.items()}
    problem = sg.Problem(sg.domains.unit_square(COMM), field, 2, functionals)
    level = sg.Discretization(problem)
    assert level_of(level).system.source_multiples == {1: pytest.approx(-1.5)}
    result = sg.adapt(problem, rtol=0.05, solver_tolerance=0)
    multiple, nearly = result.goals["multiple"], result.goals["nearly"]
    for column in ("goal", "corrected_goal", "zeta_space", "zeta_param", "estimate"):
        assert multiple.history[column] == pytest.approx(nearly.history[column], rel=1e-6)
    assert multiple.quantity.std() == pytest.approx(nearly.quantity.std(), rel=1e-6)


def test_a_source_that_is_uncertain_has_no_multiples():
    walls = [sg.Dirichlet(0, on="abs(x - 0.5) > 0.499")]
    laws = {"k": stats.uniform(1, 1), "f": stats.uniform(0, 2)}
    mesh = sg.domains.unit_square(COMM)
    problem = sg.Problem(mesh, "k", "f", 1, boundary=walls, degree=2, parameters=laws)
    truth = moments(lambda k, f: f / k / 12, list(laws.values()))
    assert_statistics(sg.adapt(problem, std_rtol=1e-3), truth)


def test_diffusion_gets_the_same_estimate_however_it_is_written():
    def anisotropic(a, u, v):
        return a * (u.dx(0) * v.dx(0) + 0.01 * u.dx(1) * v.dx(1)) * ufl.dx

    def run(form):
        field = sg.fields.affine(1, [0.3])
        return sg.adapt(sg.Problem(sg.domains.l_shape(COMM), field, 1, "x", degree=2, form=form))

    assert run(diffusion).error_estimate == pytest.approx(run(None).error_estimate, rel=1e-8)
    assert "enriched solve" in run(anisotropic).safeguards

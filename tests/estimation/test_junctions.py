"""Materials that meet corner to corner, and the run's check of its own estimates."""

import dolfinx
import numpy as np
import pytest
from helpers import COMM
from scipy import stats

import sgfem_dolfinx as sg
from sgfem_dolfinx.adaptivity.self_check import measured_factor
from sgfem_dolfinx.chaos.safeguards import SAFEGUARDS
from sgfem_dolfinx.results.history import Level

pytestmark = pytest.mark.ranks
LEFT, RIGHT = "x < 1e-9", "x > 1 - 1e-9"


def box(dim):
    if dim == 2:
        return dolfinx.mesh.create_unit_square(COMM, 4, 4)
    return dolfinx.mesh.create_unit_cube(COMM, 2, 2, 2)


def checkerboard(high, low=1, dim=2, **options):
    """The current through it is sqrt(high low), by Keller's duality."""
    boundary = [sg.Dirichlet(1, on=LEFT), sg.Dirichlet(0, on=RIGHT)]
    coefficient = f"where((x - 0.5) * (y - 0.5) < 0, {high}, {low})"
    goal = sg.Functional.outflow(RIGHT)
    return sg.Problem(box(dim), coefficient, 0, goal, boundary=boundary, **options)


def junctions_of(problem):
    """Each cell's exponent and place, from all ranks."""
    junctions = sg.Discretization(problem)._level.system.junctions
    if junctions is None:
        return None
    return tuple(np.concatenate(COMM.allgather(part)) for part in junctions[1:])


@pytest.mark.parametrize(("contrast", "dim"), [(20, 2), (1e8, 2), (100, 3)])
def test_the_exponent_of_a_checkerboard_is_kelloggs(contrast, dim):
    exponents, places = junctions_of(checkerboard(contrast, dim=dim))
    assert len(exponents) == {2: 6, 3: 12}[dim]
    assert exponents == pytest.approx(4 / np.pi * np.arctan(contrast**-0.5), rel=0.01)
    assert places[:, :2] == pytest.approx(0.5)


def test_an_interface_is_a_junction_only_where_its_stiff_side_ends_at_a_support():
    """With u = 0 beside the soft quadrant, tan(lambda pi / 2)^2 = soft / stiff."""

    def layers(held):
        boundary = [sg.Dirichlet(on=f"(y < 1e-9) * ({held})")]
        return sg.Problem(box(2), "where(x < 0.5, 1, 400)", 1, boundary=boundary)

    exponents, places = junctions_of(layers("x < 0.51"))
    assert exponents == pytest.approx(2 / np.pi * np.arctan(1 / 20), rel=0.01)
    assert np.unique(places, axis=0).tolist() == [[0.5, 0]]
    assert junctions_of(layers("x > 0.49")) is None
    assert junctions_of(layers("x < 2")) is None


@pytest.mark.parametrize(("dim", "degree", "rtol"), [(3, 2, 0.3), (2, 1, 0.05), (2, 2, 0.03)])
def test_an_uncertain_checkerboard(dim, degree, rtol):
    laws = {"high": stats.uniform(80, 40), "low": stats.uniform(0.8, 0.4)}
    result = sg.adapt(checkerboard("high", "low", dim, degree=degree, parameters=laws), rtol=rtol)
    truth = np.prod([law.expect(np.sqrt) for law in laws.values()])
    assert result.converged
    assert "junctions" in result.safeguards
    assert np.all(result.history.effectivity(truth) > 1 / 3)
    assert result.history.effectivity(truth)[-1] < 1.5


@pytest.mark.parametrize(("dim", "where"), [(3, "(0.5, 0.5, "), (2, "(0.5, 0.5)")])
def test_a_contrast_that_no_mesh_resolves_ends_the_run_early(dim, where):
    result = sg.adapt(checkerboard(1e4, dim=dim), rtol=0.01)
    assert result.status == "limit"
    assert len(result.history) <= 6
    assert f"corner to corner at {where}" in result.message
    assert abs(result.goal_value - 100) < result.error_estimate


def rows(goals, estimates):
    blank = dict.fromkeys(Level.__dataclass_fields__, 0)
    pairs = zip(goals, estimates, strict=True)
    return [Level(**blank | {"goal": goal, "estimate": size}) for goal, size in pairs]


def test_the_self_check_measures_a_steady_shortfall_and_nothing_else():
    estimates, reported = 0.8 ** np.arange(12), []
    for level, estimate in enumerate(estimates):
        factor = measured_factor(rows(5 + 7 * estimates[:level], reported))
        reported.append(factor * estimate)
    assert reported[:4] == pytest.approx(estimates[:4])
    assert reported[5:] == pytest.approx(7 * estimates[5:])
    assert measured_factor(rows(5 + 2 * estimates, estimates)) == 1
    assert measured_factor(rows([5] * 11 + [9], estimates)) == 1


def test_the_self_check_catches_what_no_safeguard_knows(monkeypatch):
    monkeypatch.setitem(SAFEGUARDS, "junctions", lambda residuals, seen: None)
    problem = checkerboard(100, degree=2)
    result = sg.adapt(problem, tol=0.5)
    assert result.converged
    assert result.safeguards["self-check"] > 0.8
    assert abs(result.goal_value - 10) == pytest.approx(result.error_estimate, rel=0.3)
    resumed = sg.adapt(problem, tol=0.5, resume=sg.adapt(problem, tol=0.5, max_levels=9))
    assert resumed.history["estimate"] == pytest.approx(result.history["estimate"], rel=1e-3)

"""The modes of a series that no detail index sees."""

import re

import numpy as np
import pytest
from helpers import COMM, rod
from scipy import stats

import sgfem_dolfinx as sg

pytestmark = pytest.mark.ranks

BOX = [(0, 0), (1, 1)]
# For a deviation of 0.05, by correlation length: the second-order sum over all modes, good to 1e-5.
TRUTHS = {0.05: 1.001314, 0.1: 1.001380, 0.3: 1.001621}


def computed(length, **options):
    mesh, kernel = sg.domains.unit_square(COMM), "separable-exponential"
    return sg.fields.covariance(mesh, 1, 0.05, length, kernel=kernel, **options)


def assert_counted(result, truth):
    errors = np.abs(truth - result.history["goal"])
    assert np.all(errors < 1.5 * result.history["estimate"])
    assert abs(truth - result.corrected_goal_value) < errors[-1] / 3


@pytest.mark.parametrize(
    ("length", "tol"), [(0.1, 1e-3), (0.3, 4e-4), pytest.param(0.3, 1e-4, marks=pytest.mark.slow)]
)
@pytest.mark.filterwarnings("ignore:the coefficient's first")
def test_they_are_counted(length, tol):
    result = sg.adapt(rod(sg.fields.exponential(BOX, 1, 0.05, length)), tol)
    assert result.converged
    assert result.safeguards["unseen modes"] > 0.2
    assert_counted(result, TRUTHS[length])


@pytest.mark.parametrize("length", [0.05, 0.1])
def test_a_tolerance_that_they_rule_out_is_told_at_once(length):
    result = sg.adapt(rod(sg.fields.exponential(BOX, 1, 0.05, length)), 1e-4)
    assert (result.status, len(result.history)) == ("limit", 1)
    assert re.search(r"too rough.* tolerance of \d.\de-04 can be reached", result.message)
    assert_counted(result, TRUTHS[length])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the coefficient's first")
def test_the_tolerance_that_is_offered_is_reached():
    problem = rod(sg.fields.exponential(BOX, 1, 0.05, 0.05))
    offer = re.search(r"tolerance of (\S+) can", sg.adapt(problem, 1e-4).message)[1]
    assert sg.adapt(problem, float(offer)).converged


@pytest.mark.long
def test_a_computed_field_takes_the_modes_that_it_needs(folder):
    field, x = computed(0.3), np.array([[0.3], [0.6], [0.0]])
    before = field.mode(30)(x)
    assert field.num_modes == 30
    result = sg.adapt(rod(field), 4.5e-4, checkpoint=folder / "run")
    assert result.converged
    assert field.num_modes >= result.quantity.num_parameters > 30
    assert field.mode(30)(x) == before
    assert_counted(result, TRUTHS[0.3])
    exact = sg.fields.exponential(BOX, 1, 0.05, 0.3).variance_share(field.num_modes)
    assert field.variance_share() == pytest.approx(exact, rel=0.01)
    again = sg.adapt(rod(computed(0.3)), 4.5e-4, resume=sg.load(folder / "run"))
    assert again.goal_value == pytest.approx(result.goal_value, abs=1e-6)


def test_a_cut_field_is_the_problem_and_warns_of_the_rest(recwarn):
    problem = rod(computed(0.3, num_modes=10))
    assert sg.adapt(problem, 1e-2).warnings == []
    result = sg.adapt(problem, 1e-4)
    (warning,) = result.warnings
    assert result.converged
    assert "num_modes cuts off" in warning
    assert [str(each.message) for each in recwarn] == [warning] * (COMM.rank == 0)
    assert result.unseen_error == pytest.approx(TRUTHS[0.3] - result.goal_value, rel=0.3)


def test_a_fixed_look_ahead_only_reports_them():
    result = sg.adapt(rod(sg.fields.exponential(BOX, 1, 0.05, 0.3)), 1e-4, extra_parameters=2)
    assert (result.converged, result.warnings) == (True, [])
    assert "unseen modes" not in result.safeguards
    assert result.unseen_error == pytest.approx(TRUTHS[0.3] - result.goal_value, rel=0.3)
    assert "uncounted modes" in repr(result)


@pytest.mark.parametrize("tol", [1e-2, 2e-4])
def test_the_quantity_takes_in_parameters_that_no_index_uses(tol):
    """Q = 1 / (1 + sum of 0.3 y_m / m^2), here with 2,000 modes."""
    result = sg.adapt(rod(sg.fields.affine(1, lambda m: 0.3 / m**2), h=0.5), tol)
    quantity, used = result.quantity, result.indices.num_parameters
    y = np.random.default_rng(0).uniform(-1, 1, (2000, 2000))
    exact = 1 / (1 + y @ (0.3 / np.arange(1, 2001) ** 2))
    assert quantity.num_parameters > used + 2
    assert np.abs(quantity(y) - exact).mean() < 3 * result.error_estimate
    assert quantity(y[:, :used]) == pytest.approx(quantity(y * (np.arange(2000) < used)))


def test_a_mode_far_out_in_a_series_is_found():
    result = sg.adapt(rod(sg.fields.affine(1, lambda m: 0.5 * (m == 30)), h=0.5), 1e-4)
    assert result.converged
    assert result.goal_value == pytest.approx(np.log(3), abs=3e-4)


def test_a_series_that_is_defined_only_so_far_runs():
    sizes = [0.3 / m**3 for m in range(1, 15)]
    assert sg.adapt(rod(sg.fields.affine(1, lambda m: sizes[m - 1]), h=0.5), 1e-2).converged


def test_a_negligible_chance_of_zero_is_a_warning(recwarn):
    field, first = sg.fields.exponential(BOX, 1, 0.15, 0.1), sg.IndexSet.total_degree(60, 1)
    (warning,) = sg.adapt(rod(field), indices=first).warnings
    # Sums of uniform parameters have thinner tails than the normal law.
    assert (
        0 < float(re.search(r"chance of that is about (\S+)", warning)[1]) < stats.norm.sf(1 / 0.16)
    )
    with pytest.raises(sg.InputError, match="must stay positive"):
        sg.adapt(rod(sg.fields.exponential(BOX, 1, 0.3, 0.1)), indices=first)

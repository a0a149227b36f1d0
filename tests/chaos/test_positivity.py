"""Affine coefficients that can reach zero, and normal parameters."""

import math
import re

import numpy as np
import pytest
from helpers import COMM, rod
from scipy import stats

import sgfem_dolfinx as sg
from sgfem_dolfinx.stochastic.tails import chance_below_zero

pytestmark = [pytest.mark.ranks, pytest.mark.filterwarnings("ignore:.*chance")]
BOX = [(0, 0), (1, 1)]


@pytest.mark.parametrize(("count", "centre"), [(12, 9), (30, 15), (30, 20)])
def test_the_chance_is_that_of_irwin_and_hall(count, centre):
    x = (count - centre) / 2
    terms = ((-1) ** k * math.comb(count, k) * (x - k) ** count for k in range(int(x) + 1))
    laws = [sg.Distribution.of("uniform")] * count
    (found,) = chance_below_zero(np.array([1.0 * centre]), np.ones((count, 1)), laws, 0.0)
    assert found == pytest.approx(sum(terms) / math.factorial(count), rel=0.2)


def test_a_normal_coefficient_runs_and_states_its_chance():
    law = stats.norm(3, 0.5)
    result = sg.adapt(rod(sg.fields.affine(0, [1], distribution=law)), 1e-4)
    mean = law.expect(lambda a: 1 / a, lb=0.1, ub=6)
    assert result.goal_value == pytest.approx(mean, abs=3 * result.error_estimate)
    assert float(result.warnings[0].split()[-1]) == pytest.approx(law.cdf(0), rel=0.3)


def test_an_operator_that_turns_indefinite_ends_the_run():
    result = sg.adapt(rod(sg.fields.affine(1, [0.2], distribution="normal")), 1e-9)
    assert result.status == "limit"
    assert "coefficient is not positive" in result.message


@pytest.mark.parametrize(
    "field",
    [
        lambda std: sg.fields.exponential(BOX, 1, std, 0.5),
        lambda std: sg.fields.affine(1, [std], distribution="normal"),
    ],
    ids=["series", "normal"],
)
def test_a_refusal_comes_first_and_names_a_deviation_that_runs(field):
    levels = []
    with pytest.raises(sg.InputError, match=r"fields\.lognormal") as caught:
        sg.adapt(rod(field(0.35)), rtol=0.01, callback=levels.append)
    largest = float(re.search(r"at most (\S+) there", str(caught.value))[1])
    assert not levels
    assert 0.19 < largest < 0.25  # the normal limit is 0.21, and uniform sums have thinner tails
    assert sg.adapt(rod(field(largest)), rtol=0.02).converged


def test_a_loose_run_warns_of_the_modes_that_it_did_not_need():
    result = sg.adapt(rod(sg.fields.exponential(BOX, 1, 0.4, 0.1)), rtol=0.5)
    chance = float(re.search(r"not positive near .* about (\S+);", result.warnings[0])[1])
    assert result.converged
    assert chance == pytest.approx(stats.norm.cdf(-1 / 0.4), rel=1)


def test_a_normal_load(folder):
    """Q = (1 + y_2) / 2 times 1 / (1 + y_1 / 2), with y_2 normal."""
    field = sg.fields.affine(1, [0.5], distribution=["uniform", stats.norm(3, 2)])
    source = sg.Functional.affine(1, [None, 1])
    mesh, held = sg.domains.unit_square(COMM), [sg.Dirichlet(on="x < 1e-9")]
    goal = sg.Functional.boundary_mean("x > 0.999")
    result = sg.adapt(sg.Problem(mesh, field, source, goal, boundary=held, degree=2), 1e-4)
    result.save(folder / "run")
    quantity, mean = sg.load(folder / "run").quantity, 2 * np.log(3)
    expected = [mean, np.sqrt(20 / 4 * 4 / 3 - mean**2), 5.5]
    assert [quantity.mean(), quantity.std(), quantity([0, 10])] == pytest.approx(expected, abs=2e-3)
    assert quantity.exceedance(0.0, samples=10**5) == pytest.approx(stats.norm.cdf(2), abs=2e-3)
    assert not result.warnings


def test_the_problem_of_ml_sgfem():
    """Its energy norm is published as 0.15035."""
    mesh = sg.domains.square(COMM)
    field = sg.fields.exponential(mesh, 1, 0.15, 2)
    result = sg.adapt(sg.Problem(mesh, field, "(2 - x^2 - y^2) / 8", degree=2), 4e-3)
    assert result.converged
    lacking = 0.15035**2 - result.history[-1].energy ** 2
    assert 0.1 < lacking / result.error_estimate**2 < 3

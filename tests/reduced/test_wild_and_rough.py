"""Fields for which no small basis will do."""

import contextlib
import itertools

import dolfinx
import numpy as np
import pytest
from helpers import COMM, rod

import sgfem_dolfinx as sg
from sgfem_dolfinx import fitted

pytestmark = pytest.mark.filterwarnings("ignore:the mesh's error")


def thin_layers(count, log_std):
    """A rod of independent layers, whose basis would need a function for each."""
    ends = np.linspace(0, 1, count + 1)
    modes = [f"{log_std} * (x > {a} and x < {b})" for a, b in itertools.pairwise(ends)]
    mesh = dolfinx.mesh.create_rectangle(COMM, [(0, 0), (1, 1 / count)], (count, 1))
    boundary = [sg.Dirichlet(on="x < 1e-9"), sg.Neumann(1, on="x > 0.999999")]
    goal = sg.Functional.boundary_mean("x > 0.999999")
    field = sg.fields.lognormal(log_mean=0, modes=modes)
    return sg.Problem(mesh, field, 0, goal, boundary=boundary)


@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore:the Sobol indices")
def test_full_solves_correct_a_basis_that_is_too_small(monkeypatch, folder):
    monkeypatch.setattr(fitted, "MOST_FUNCTIONS", 12)
    count, log_std = 40, 0.7
    expected = pytest.warns(match="full solves have corrected")
    with expected if COMM.rank == 0 else contextlib.nullcontext():
        result = sg.adapt(thin_layers(count, log_std), std_rtol=0.15, refine=False)
    assert result.converged
    mean = np.exp(log_std**2 / 2)
    std = mean * np.sqrt(np.expm1(log_std**2) / count)
    quantity, margin = result.quantity, 3 * result.error_estimate
    assert [quantity.mean(), quantity.std()] == pytest.approx([mean, std], abs=margin)

    y = np.random.default_rng(0).normal(size=(4000, count))
    exact = np.exp(-log_std * y).mean(axis=1)
    own_error = np.abs(quantity(y) - exact).mean()
    assert result.error_estimate < own_error < quantity.error_estimate < 3 * own_error
    low, high = quantity.exceedance_range(mean + std)
    assert low < np.mean(exact > mean + std) < high
    result.save(folder / "run")
    assert str(sg.load(folder / "run")) == str(result)
    assert "surrogate's error" in str(result)


def test_a_deviation_of_two_converges():
    field = sg.fields.lognormal(log_mean=0, modes=["2 * cos(pi * x / 2)", "2 * sin(pi * x / 2)"])
    result = sg.adapt(rod(field, degree=2), std_rtol=0.05)
    x = (np.arange(400) + 0.5) / 400
    std = np.exp(2) * np.sqrt(np.expm1(4 * np.cos(np.pi * (x - x[:, None]) / 2)).mean())
    assert result.converged
    expected = pytest.approx([np.exp(2), std], abs=3 * result.error_estimate)
    assert [result.goal_value, result.quantity.std()] == expected


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the modes that num_modes")
def test_a_field_that_is_too_wild_ends_early():
    mesh = sg.domains.unit_square(COMM, 0.5)
    options = {"correlation_length": 0.3, "kernel": "matern", "num_modes": 12}
    problem = sg.Problem(mesh, sg.fields.lognormal(mesh, log_mean=0, log_std=2.5, **options), 1, 1)
    result = sg.adapt(problem, rtol=1e-3)
    assert not result.converged
    assert "too wild" in result.message

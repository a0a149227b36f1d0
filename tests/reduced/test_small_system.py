"""The reduced method's quantities and fields, against plain solves and closed forms."""

import pickle

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    COMM,
    DATA,
    assert_statistics,
    deterministic,
    diffusion,
    example,
    integral,
    largest,
    moments,
    rod,
    wall,
)
from layered import errors
from scipy import stats

import sgfem_dolfinx as sg
from sgfem_dolfinx.stochastic import points

pytestmark = [pytest.mark.ranks, pytest.mark.filterwarnings("ignore:the mesh's error")]


@pytest.mark.parametrize(
    ("domain", "degree", "options"),
    [
        (sg.domains.unit_square, 1, None),
        (sg.domains.unit_square, 2, {"mean_pc_type": "gamg"}),
        (sg.domains.unit_cube, 2, None),
    ],
)
def test_each_realisation_is_a_plain_solve(domain, degree, options):
    """A log-normal field, an uncertain source and an uncertain Dirichlet value."""
    mesh = domain(COMM, 0.25)
    field = sg.fields.lognormal(log_mean=0, modes=["0.5 * (x < 0.5)", "0.7 * (y < 0.25)"])
    laws = {"f": stats.norm(5, 1), "g": stats.uniform(0, 1)}
    boundary = [sg.Dirichlet("g")]
    problem = sg.Problem(mesh, field, "f", "x", boundary=boundary, degree=degree, parameters=laws)
    result = sg.adapt(problem, 2e-4, refine=False, petsc_options=options)
    assert (result.method, result.converged) == ("reduced", True)

    space, x = result.primal.function_space, ufl.SpatialCoordinate(mesh)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    y = fem.Constant(mesh, np.zeros(3))
    exponent = ufl.conditional(x[0] < 0.5, 0.5 * y[0], 0) + ufl.conditional(
        x[1] < 0.25, 0.7 * y[1], 0
    )
    for y_1, y_2, f, g in [(0.3, -1.2, 4.0, 0.2), (-1.5, 0.8, 6.5, 0.9)]:
        y.value[:] = y_1, y_2, f
        plain = deterministic(
            diffusion(ufl.exp(exponent), u, v), y[2] * v * ufl.dx, [wall(space, value=g)]
        )
        point = {"y_1": y_1, "y_2": y_2, "f": f, "g": g}
        assert result.quantity(point) == pytest.approx(integral(x[0] * plain * ufl.dx), abs=2e-4)
        assert largest(result.primal.at(point).x.array - plain.x.array) < 5e-3


@pytest.fixture(scope="module")
def layers():
    """Two layers in series: u(1) = (1 / a + 1 / b) / 2, and u = x / a in the first."""
    field = sg.fields.lognormal(log_mean=0, modes=["0.6 * (x < 0.5)", "0.3 * (x > 0.5)"])
    return sg.adapt(rod(field), std_rtol=1e-3)


FIRST, SECOND = stats.lognorm(0.6, scale=0.5), stats.lognorm(0.3, scale=0.5)


def test_the_statistics_of_a_quantity(layers):
    quantity, variance = layers.quantity, FIRST.var() + SECOND.var()
    assert_statistics(layers, [FIRST.mean() + SECOND.mean(), variance**0.5])
    shares = np.array([FIRST.var(), SECOND.var()]) / variance
    assert quantity.sobol_first() == pytest.approx(shares, abs=1e-3)
    assert quantity.sobol_total() == pytest.approx(shares, abs=1e-3)
    of_first = quantity.coefficients[quantity.indices.index((1,))]
    assert of_first == pytest.approx(-0.6 * FIRST.mean(), rel=1e-3)
    for threshold in (1.5, 6):  # the second has a probability of 3e-5
        chance = SECOND.expect(lambda second, t=threshold: FIRST.sf(t - second))
        assert quantity.exceedance(threshold) == pytest.approx(chance, rel=0.02)
        assert quantity.quantile(1 - chance) == pytest.approx(threshold, rel=3e-3)
        low, high = quantity.exceedance_range(threshold)
        assert low < chance < high
    assert (3 - 2 * quantity).quantile(0.1) == pytest.approx(3 - 2 * quantity.quantile(0.9), 1e-3)


def test_a_quantity_needs_no_mesh(layers):
    stored = pickle.dumps(layers.quantity)
    assert b"dolfinx.mesh" not in stored
    assert np.array_equal(pickle.loads(stored).sample(5), layers.quantity.sample(5))


def test_the_statistics_of_a_field(layers):
    field = layers.primal
    x = field.function_space.tabulate_dof_coordinates()[:, 0]
    in_first, in_second = 2 * np.minimum(x, 0.5), 2 * np.maximum(x - 0.5, 0)
    mean = in_first * FIRST.mean() + in_second * SECOND.mean()
    parts = np.array([in_first**2 * FIRST.var(), in_second**2 * SECOND.var()])
    assert largest(field.mean().x.array - mean) < 1e-3
    assert largest(field.variance().x.array - parts.sum(axis=0)) < 1e-3
    shares = parts[1] / np.maximum(parts.sum(axis=0), 1e-30)
    assert largest(field.sobol_total(2).x.array - shares) < 3e-3
    at_end = field.apply(sg.Functional.boundary_mean("x > 0.999"))
    assert at_end.std() == pytest.approx(layers.quantity.std(), rel=2e-3)


def test_many_samples_of_many_parameters_come_in_parts(layers, monkeypatch):
    sizes, draw = [], points.draw

    def watched(laws, directions, count, seed):
        sizes.append(count * len(laws))
        return draw(laws, directions, count, seed)

    monkeypatch.setattr(points, "MOST_SCORES", 2**13)
    monkeypatch.setattr(points, "draw", watched)
    chance = SECOND.expect(lambda second: FIRST.sf(1.5 - second))
    assert layers.quantity.exceedance(1.5, samples=2**15) == pytest.approx(chance, rel=0.02)
    assert sizes == [2**13] * 8


@pytest.mark.parametrize("least", [1e-2, 1e-4, 1e-6])
def test_a_uniform_law_that_comes_near_zero(least):
    law = stats.uniform(least, 1 - least)
    field = sg.fields.affine("x > 0.5", ["x < 0.5"], distribution=law)
    result = sg.adapt(rod(field), std_rtol=0.02, method="reduced")
    assert result.converged
    assert errors(result, np.array([0.5]), [law], constant=0.5).max() < 3


def test_outflows_and_several_goals_on_a_curved_mesh():
    """On the quarter ring, u = hot log(2 / r) / log(2)."""
    result = example(DATA / "format-3.toml", rtol=1e-3, method="reduced")
    laws = [stats.lognorm(0.3), stats.uniform(1, 2)]
    warmth = np.pi * (0.75 / np.log(2) - 0.5) / 2
    truths = moments(lambda k, hot: [k * hot * np.pi / (2 * np.log(2)), hot * warmth], laws)
    assert_statistics(result, truths)


def test_any_number_of_ranks_agree():
    def run(comm):
        mesh = sg.domains.unit_square(comm, 0.25)
        field = sg.fields.lognormal(log_mean=0, modes=["0.6 * cos(3 * x)", "0.5 * x * y", "0.2"])
        return sg.adapt(sg.Problem(mesh, field, 1, "x", degree=2), std_rtol=5e-3)

    together, alone = run(COMM), run(MPI.COMM_SELF)
    assert len(together.history) > 1
    assert together.history["cells"].tolist() == alone.history["cells"].tolist()
    expected = pytest.approx(
        [alone.goal_value, alone.quantity.std()], abs=alone.error_estimate / 100
    )
    assert [together.goal_value, together.quantity.std()] == expected

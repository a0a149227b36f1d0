import numpy as np
import pytest
from helpers import COMM, rod

import sgfem_dolfinx as sg

pytestmark = pytest.mark.ranks

HALF = sg.fields.affine(1, [0.5])


@pytest.mark.parametrize(
    "given",
    [{"rtol": 1e-3}, {"std_rtol": 1e-3}, {"tol": 1e-2, "rtol": 0.1, "std_rtol": 0.5}],
    ids=str,
)
def test_the_run_stops_once_all_hold(given):
    """Q = 1000 / (1 + y / 2)."""
    mean, std = 1e3 * np.log(3), 1e3 * (4 / 3 - np.log(3) ** 2) ** 0.5
    sizes = {"tol": 1, "rtol": mean, "std_rtol": std}
    tolerance = min(share * sizes[name] for name, share in given.items())
    result = sg.adapt(rod(sg.fields.affine(1e-3, [5e-4])), **given)
    assert result.converged
    assert result.history[-1].estimate <= tolerance < result.history[-2].estimate
    found = (result.goal_value, result.quantity.std())
    assert found == pytest.approx((mean, std), abs=3 * tolerance)
    assert given.items() <= result.settings.items()


def test_without_a_goal_rtol_is_a_share_of_the_energy():
    problem = sg.Problem(sg.domains.unit_square(COMM), HALF, 1e6)
    history = sg.adapt(problem, rtol=0.1).history
    assert history[-1].estimate <= 0.1 * history[-1].energy < history[-2].estimate
    with pytest.raises(sg.InputError, match="a goal must drive"):
        sg.adapt(problem, std_rtol=0.1)
    with pytest.raises(sg.InputError, match="rtol must be above 0"):
        sg.adapt(problem, rtol=0)


@pytest.mark.parametrize(
    ("source", "goal"),
    [(1, "x - 0.5"), ("sin(pi * x) * sin(pi * y)", "sin(3 * pi * x) * sin(pi * y)")],
    ids=["by symmetry", "in the limit"],
)
def test_a_mean_of_zero_ends_the_run(source, goal):
    problem = sg.Problem(sg.domains.unit_square(COMM), HALF, source, goal, degree=2)
    result = sg.adapt(problem, rtol=1e-3)
    assert result.status == "stalled"
    assert "the mean is zero to within the estimate" in result.message
    assert result.history[-1].dofs < 50_000


def test_a_mean_that_is_only_small_converges():
    problem = sg.Problem(sg.domains.unit_square(COMM), HALF, 1, "x - 0.49998", degree=2)
    result = sg.adapt(problem, rtol=0.3)
    assert result.converged
    assert result.goal_value == pytest.approx(2e-5 * 0.0351443 * np.log(3), rel=0.3)


@pytest.mark.parametrize(
    ("coefficient", "message"), [(1, "no random parameter"), (HALF, "deviation is zero to within")]
)
def test_a_deviation_of_zero_ends_the_run(coefficient, message):
    """u is harmonic, whatever the constant coefficient."""
    boundary = [sg.Dirichlet("exp(x) * cos(y)")]
    problem = sg.Problem(sg.domains.unit_square(COMM), coefficient, 0, 1, boundary=boundary)
    result = sg.adapt(problem, std_rtol=1e-2)
    assert result.status == "stalled"
    assert message in result.message

"""What does not depend on the parameters has no Sobol indices, whatever rounding leaves."""

import pytest
from helpers import COMM, largest
from matplotlib.figure import Figure
from scipy import stats

import sgfem_dolfinx as sg
from sgfem_dolfinx.results.outputs import summary

pytestmark = pytest.mark.ranks
LEFT, RIGHT = "x < 1e-9", "x > 1 - 1e-9"


def two_materials(coefficient, source, goal, boundary):
    laws = {"k": stats.uniform(1, 2), "c": stats.uniform(3, 2)}
    mesh = sg.domains.unit_square(COMM)
    return sg.Problem(mesh, coefficient, source, goal, boundary=boundary, parameters=laws)


@pytest.mark.parametrize("source", ["x - 0.5", 7.3])
def test_all_heat_leaves_whatever_the_materials(source):
    goals = {"loss": sg.Functional.outflow(RIGHT), "heat": sg.Functional(1.0)}
    problem = two_materials("where(x < 0.5, k, c)", source, goals, [sg.Dirichlet(192.0, on=RIGHT)])
    result = sg.adapt(problem, tol=2e-3)
    loss = result.goals["loss"]
    assert loss.goal_value == pytest.approx(7.3 if source == 7.3 else 0, abs=1e-9)
    assert loss.quantity.std() == 0
    assert "Sobol" not in str(loss)
    assert summary(result, {}, COMM.size)["sobol_total"] == [0, 0]
    ax = sg.plots.sobol(loss.quantity, Figure().subplots())
    assert [text.get_text() for text in ax.texts] == ["the quantity is constant"]
    assert result.quantities["heat"].sobol_total().sum() >= 1 - 1e-12


def test_a_solution_that_does_not_vary():
    """With layers along the flow, u = x - 0.5."""
    boundary = [sg.Dirichlet(-0.5, on=LEFT), sg.Dirichlet(0.5, on=RIGHT)]
    problem = two_materials("where(y < 0.5, k, c)", 0, "x", boundary)
    solution = sg.solve(sg.Discretization(problem, [(1,), (0, 1)]))
    assert not solution.quantity.sobol_total().any()
    assert not solution.primal.apply(1.0).sobol_total().any()
    assert largest(solution.primal.sobol_total("k").x.array) == 0


def test_a_small_deviation_keeps_its_indices():
    """The deviation is 1e-10 of the mean, and far below the mesh's error."""
    boundary = [sg.Dirichlet(1.0, on=RIGHT)]
    result = sg.adapt(two_materials(1, "1 + 1e-9 * (k + 2 * c)", 1.0, boundary))
    assert result.quantity.sobol_first() == pytest.approx([0.2, 0.8], abs=1e-3)

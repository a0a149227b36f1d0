"""Correlated inputs. A flux q through a rod of conductivity k gives the temperature q / k."""

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, assert_statistics, rod, wall
from scipy import stats

import sgfem_dolfinx as sg

pytestmark = pytest.mark.ranks

LAWS = {"k": stats.lognorm(0.3), "q": stats.lognorm(0.4, scale=2), "cold": stats.norm(1, 0.5)}


def heated_rod(correlation, laws=LAWS):
    boundary = [sg.Dirichlet("cold", on="x < 1e-9"), sg.Neumann("q", on="x > 0.999")]
    goal = sg.Functional.boundary_mean("x > 0.999")
    mesh = sg.domains.unit_square(COMM, 0.5)
    return sg.Problem(
        mesh, "k", 0, goal, boundary=boundary, parameters=laws, correlation=correlation
    )


@pytest.mark.parametrize("rho", [0.7, -0.5])
def test_a_ratio_of_correlated_lognormals(rho, folder):
    ratio = stats.lognorm((0.3**2 + 0.4**2 - 2 * rho * 0.3 * 0.4) ** 0.5, scale=2)
    variance = ratio.var() + 0.25
    problem = heated_rod({("q", "k"): rho})
    sg.adapt(problem, std_rtol=2e-3).save(folder / "run.sgfem")
    result = sg.load(folder / "run.sgfem")
    assert result.method == "reduced"
    assert_statistics(result, [1 + ratio.mean(), variance**0.5])

    share = ratio.var() / variance
    indices = result.quantity.sobol()
    assert list(indices) == ["(k, q)", "cold"]
    assert indices["(k, q)"] == pytest.approx((share, share), abs=3e-3)
    assert result.quantity.sobol_total() == pytest.approx([share, share, 1 - share], abs=3e-3)
    assert "(k, q) " in str(result)
    at_end = result.primal.sobol_first("k").x.array.max(initial=0)
    assert COMM.allreduce(at_end, max) == pytest.approx(share, abs=0.01)

    samples = result.sample(20_000, inputs=True)
    assert list(samples) == ["k", "q", "cold", "goal"]
    assert samples["goal"] == pytest.approx(samples["cold"] + samples["q"] / samples["k"])
    assert np.corrcoef(np.log([samples["k"], samples["q"]]))[0, 1] == pytest.approx(rho, abs=0.02)

    check = sg.verify(problem, result, samples=32)
    assert check.mean == pytest.approx(1 + ratio.mean(), abs=3 * result.error_estimate)
    with pytest.raises(sg.InputError, match="its distribution differs"):
        sg.adapt(heated_rod({("q", "k"): 0.1}), resume=result)


def test_the_joint_density_is_the_copulas():
    inputs = sg.adapt(heated_rod({("q", "k"): 0.7, ("cold", "k"): -0.2})).inputs
    y = inputs.rvs(5, random_state=3)
    deviations = np.array([0.3, 0.4, 0.5])
    correlation = np.array([[1, 0.7, -0.2], [0.7, 1, 0], [-0.2, 0, 1]])
    normal = stats.multivariate_normal(
        [0, np.log(2), 1], correlation * np.outer(deviations, deviations)
    )
    logs = np.log(y[:, :2])
    expected = normal.logpdf(np.column_stack([logs, y[:, 2]])) - logs.sum(axis=1)
    assert inputs.logpdf(y) == pytest.approx(expected)
    assert inputs.logpdf(dict(zip(inputs.names, y[0], strict=True))) == pytest.approx(expected[0])
    assert inputs.logpdf([-1.0, 2.0, 1.0]) == -np.inf


@pytest.mark.filterwarnings("ignore:the mesh is kept")
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_multivariate_normal_for_a_vector_constant(cell):
    """With the source b_0 and the flux b_1, the end of the rod has b_0 / 2 + b_1."""
    mesh = dolfinx.mesh.create_unit_square(COMM, 2, 2, dolfinx.mesh.CellType[cell])
    space = fem.functionspace(mesh, ("Lagrange", 2))
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
    b = fem.Constant(mesh, (0.0, 0.0))
    a, at_end = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, v.dx(0) * ufl.dx
    load = b[0] * v * ufl.dx + b[1] * at_end
    bcs = [wall(space, lambda x: x[0] < 1e-9)]
    truth = [2.5, (4 / 4 + 1 - 1.2) ** 0.5]
    law = stats.multivariate_normal([1, 2], [[4, -1.2], [-1.2, 1]])
    problem = sg.Problem.from_forms(a, load, bcs, at_end, {b: law})
    assert_statistics(sg.adapt(problem, std_rtol=1e-3), truth)
    marginals = {b: [stats.norm(1, 2), stats.norm(2, 1)]}
    problem = sg.Problem.from_forms(
        a, load, bcs, at_end, marginals, correlation={(b[0], b[1]): -0.6}
    )
    assert_statistics(sg.adapt(problem, std_rtol=1e-3), truth)
    with pytest.raises(sg.InputError, match="by its uncertain components"):
        sg.Problem.from_forms(a, load, bcs, at_end, marginals, correlation={(b, "b_1"): 0.5})
    with pytest.raises(sg.InputError, match="no key of random"):
        sg.Problem.from_forms(a, load, bcs, at_end, marginals, correlation={(b[0], x[0]): 0.5})


def test_correlation_decides_whether_a_sum_stays_positive():
    laws = {"p": stats.uniform(-1, 2), "q": stats.uniform(-1, 2)}

    def run(rho):
        problem = rod("1 + 0.8 * (p - q)", h=0.5, parameters=laws, correlation={("p", "q"): rho})
        return sg.adapt(problem, std_rtol=0.01)

    assert run(0.99).converged
    with pytest.raises(sg.InputError, match="not coercive"):
        run(-0.5)


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (
            {("k", "q"): 0.9, ("q", "cold"): 0.9, ("spare", "k"): 0.1},
            "because of k and q: 0.9; k and cold: 0; q and cold: 0.9. A pair",
        ),
        ({("k", "q"): 1}, "k and q: 1. Use one input for both"),
        ({("k", "q"): 1.5}, "must be at most 1"),
        ({("k", "q"): 0.5, ("q", "k"): 0.4}, "given twice"),
        ({("k", "K"): 0.5}, "unknown uncertain parameter"),
        ({("k", "k"): 0.5}, "two different inputs"),
        (np.eye(3), "dict by pairs"),
    ],
)
def test_a_faulty_correlation_is_refused(correlation, message):
    with pytest.raises(sg.InputError, match=message):
        heated_rod(correlation, {**LAWS, "spare": stats.norm()})


def test_a_fields_modes_count_as_one_input(method):
    field = sg.fields.affine("k", ["0.1 * x", "0.2 * (1 - x)", 0.1])
    result = sg.adapt(rod(field, parameters={"k": stats.uniform(2, 0.5)}), rtol=1e-4, method=method)
    variances = {"k": 0.5**2 / 12, "the coefficient": (0.05**2 + 0.1**2 + 0.1**2) / 3}
    whole = sum(variances.values())
    for label, index in result.quantity.sobol().items():
        assert index.first == pytest.approx(variances.pop(label) / whole, abs=0.01)
    assert not variances
    labels = [label.get_text() for label in sg.plots.sobol(result.quantity).get_yticklabels()]
    assert labels == ["k", "the coefficient"]

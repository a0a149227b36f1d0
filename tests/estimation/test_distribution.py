"""The estimate covers the whole quantity: its mean, its deviation, and E|Q - Q~|."""

import dolfinx
import numpy as np
import pytest
import ufl
from helpers import COMM, DATA, diffusion, integral, mesh_from
from layered import errors, random_run
from scipy import special, stats

import sgfem_dolfinx as sg

LEFT = sg.Dirichlet(on="x < 1e-9")


@pytest.mark.ranks
def test_the_quantity_is_the_formula_at_each_y():
    """Q(u) + F(z) - B(u, z) by DOLFINx; y_2 is in no index, and y_3 only in the loads."""
    mesh = sg.domains.unit_square(COMM)
    laws = ["uniform", {"name": "beta", "a": 2, "b": 5}, "truncated-gaussian"]
    field = sg.fields.affine(1, ["0.5 * x", "0.3 * y^2"], distribution=laws)
    source, goal = sg.Functional.affine(1, [0, 0, "y"]), sg.Functional.affine("x", [0.2])
    problem = sg.Problem(mesh, field, source, goal, degree=2)
    solution = sg.solve(sg.Discretization(problem, [(1,), (2,)]))
    found, x = sg.estimate(solution), ufl.SpatialCoordinate(mesh)
    assert found.quantity.mean() == solution.goal_value
    y, gaps, plain = dolfinx.fem.Constant(mesh, np.zeros(3)), [], []
    for y.value[:] in np.random.default_rng(0).uniform(-0.8, 0.3, (6, 3)):
        u, z = solution.primal.at(y.value), solution.dual.at(y.value)
        a = 1 + 0.5 * x[0] * y[0] + 0.3 * x[1] ** 2 * y[1]
        loads = ((x[0] + 0.2 * y[0]) * u + (1 + y[2] * x[1]) * z) * ufl.dx
        formula = integral(loads - diffusion(a, u, z))
        gaps.append(found.quantity(y.value) - formula)
        plain.append(solution.quantity(y.value) - formula)
    assert np.abs(gaps).max() < 0.5 * found.error_estimate < 0.1 * np.abs(plain).max()


@pytest.mark.ranks
@pytest.mark.parametrize("tol", [0.3, 1e-2, 1e-4])
@pytest.mark.parametrize("size", [0.5, 0.9, 0.99])
def test_a_rod_at_any_tolerance(size, tol, method):
    law = stats.uniform(1 - size, 2 * size)
    field = sg.fields.affine(0, [1], distribution=law)
    problem = sg.Problem(sg.domains.unit_square(COMM, 0.5), field, 1, 1, boundary=[LEFT], degree=2)
    result = sg.adapt(problem, tol, method=method)
    assert result.converged
    assert errors(result, np.array([1 / 3]), [law]).max() < 3
    assert size > 0.5 or "near zero" not in result.safeguards


def overlapping(count, shape, least, std_rtol, method):
    """The errors in estimates for Q = 1 / (least + a sum of betas), by its Laplace transform."""
    s = np.exp(np.arange(-30, np.log(50 / least), 0.1))
    transform = 0.1 * s * np.exp(-least * s) * special.hyp1f1(shape, 2 * shape, -s) ** count
    mean, square = transform.sum(), transform @ s
    field = sg.fields.affine(least, [1] * count, distribution=stats.beta(shape, shape))
    ends = [LEFT, sg.Neumann(1, on="x > 0.999")]
    goal = sg.Functional.boundary_mean("x > 0.999")
    problem = sg.Problem(sg.domains.unit_square(COMM, 0.5), field, 0, goal, boundary=ends)
    result = sg.adapt(problem, std_rtol=std_rtol, method=method)
    assert result.converged
    found = [result.goal_value - mean, result.quantity.std() - np.sqrt(square - mean**2)]
    return np.abs(found) / result.error_estimate


@pytest.mark.ranks
@pytest.mark.parametrize(
    "case",
    [
        pytest.param((4, 0.5, 0.01, 0.05), marks=pytest.mark.slow),
        (2, 1, 0.01, 0.01),
        (12, 0.5, 0.1, 0.02),
        (3, 1, 0.1, 0.01),
    ],
)
def test_modes_that_lower_the_coefficient_in_one_place(case, method):
    assert overlapping(*case, method).max() < 3


# Seeds 7, 194 and 386 have thin tails; 35 comes near zero in one; 366 is mild but skewed.
@pytest.mark.parametrize(
    "seed",
    [
        *(pytest.param(seed, marks=pytest.mark.ranks) for seed in (7, 23)),
        *(1, 2, 3, 35, 194, 366, 386),
    ],
)
def test_random_layers(seed, method):
    result, ratios = random_run(seed, method)
    assert result.converged
    assert ratios.max() < 3


@pytest.mark.slow
def test_hundreds_of_random_layers(method):
    runs = ((seed, random_run(seed, method)) for seed in range(400))
    converged = {seed: ratios for seed, (result, ratios) in runs if result.converged}
    assert len(converged) > 370
    assert {seed: ratios for seed, ratios in converged.items() if ratios.max() > 3} == {}


@pytest.mark.parametrize(
    ("width", "low", "high"),
    [(50, 1e-7, 2e-5), (10, 1e-8, 1e-5), pytest.param(10, 1e-9, 1e-5, marks=pytest.mark.slow)],
)
def test_a_thin_barrier_in_a_flow_cell(width, low, high, method):
    zone, law = f"(x > 400 and x < {400 + width})", stats.uniform(low, high - low)
    problem = sg.Problem(
        dolfinx.mesh.create_rectangle(COMM, [(0, 0), (1000, 200)], (100, 4)),
        sg.fields.affine(f"1e-5 * (not {zone})", [zone], distribution=law),
        goal=sg.Functional.boundary_mean("x < 1e-6"),
        boundary=[sg.Neumann(1e-7, on="x < 1e-6"), sg.Dirichlet(on="x > 999.999")],
        degree=2,
    )
    result = sg.adapt(problem, tol=0.01, method=method)
    assert result.converged
    assert errors(result, np.array([1e-7 * width]), [law], 0.01 * (1000 - width)).max() < 3


@pytest.mark.parametrize("tol", [pytest.param(1e-3, marks=pytest.mark.ranks), 1e-4])
def test_eight_cookies(tol, method):
    """The right values come from sampling; the groups 1, 3, 6 and 8 are the corners."""
    modes, law = [{n: 1} for n in range(1, 9)], stats.uniform(-0.99, 0.79)
    field = sg.fields.affine(1, modes, distribution=law)
    problem = sg.Problem(sg.read_mesh(DATA / "cookies.msh", COMM), field, 1, 1, degree=2)
    result = sg.adapt(problem, tol, method=method)
    quantity, margin = result.quantity, 3 * result.error_estimate
    assert result.converged
    assert (quantity.mean(), quantity.std()) == pytest.approx((0.052971, 0.00591), abs=margin)
    assert quantity.quantile(0.95, samples=200_000) == pytest.approx(0.0641, abs=margin)
    corners = quantity.sobol_total()[[0, 2, 5, 7]]
    assert corners == pytest.approx(corners.mean(), rel=100 * tol)


def test_a_cantilever_with_an_uncertain_load(method):
    """By beam theory the deflection is (1 + y_2 / 5) / (1 + y_1 / 10) / 84 metres."""

    def elasticity(modulus, u, v):
        strains = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
        return modulus / 1.3 * (strains + 0.75 * ufl.div(u) * ufl.div(v)) * ufl.dx

    load = sg.Functional.boundary([0, 0, 100 / 4e-4], on="x > 0.99999")
    problem = sg.Problem(
        dolfinx.mesh.create_box(COMM, [(0, 0, 0), (1, 0.02, 0.02)], (20, 1, 1)),
        sg.fields.affine(210e9, [21e9]),
        sg.Functional.affine(load, [None, 0.2 * load]),
        sg.Functional.boundary_mean("x > 0.99999", component=2),
        boundary=[LEFT],
        degree=2,
        form=elasticity,
        shape=(3,),
    )
    quantity = sg.adapt(problem, tol=1e-4, method=method).quantity
    assert quantity.std() == pytest.approx(1.546e-3, rel=0.02)
    assert quantity.sobol_total()[1] == pytest.approx(0.8, abs=0.01)
    assert quantity.exceedance(0.014) == pytest.approx(0.107, abs=0.02)
    low, high = quantity.exceedance_range(0.014)
    assert low < 0.107 < high < 0.3


def stiff_middle(contrast, degree, goal=True):
    field = sg.fields.affine(f"1 + {contrast} * (x > 0.25 and x < 0.75)", ["0.5 * (x < 0.25)"])
    end = sg.Functional.boundary_mean("x > 0.999") if goal else None
    boundary = [LEFT, sg.Neumann(1, on="x > 0.999")]
    return sg.Problem(sg.domains.unit_square(COMM), field, 0, end, boundary=boundary, degree=degree)


@pytest.mark.ranks
@pytest.mark.parametrize("degree", [1, 2])
def test_an_extreme_contrast_gives_the_value_or_the_cause(degree, method):
    truth = (np.log(3) + 1) / 4
    for contrast, tol, converges in [(1e9, 1e-4, True), (1e12, 0.03, True), (1e12, 1e-4, False)]:
        result = sg.adapt(stiff_middle(contrast, degree), tol, method=method)
        assert abs(result.goal_value - truth) < 3 * result.error_estimate
        assert result.converged == converges
    assert "contrast of 1.0e+12" in result.message
    assert "contrast of 1.0e+12" in sg.adapt(stiff_middle(1e12, degree, goal=False), 1e-4).message
    with pytest.raises(sg.InputError, match=r"rounding.*contrast of 1.0e\+16"):
        sg.adapt(stiff_middle(1e16, degree))


@pytest.mark.ranks
def test_a_contrast_does_not_hide_a_missing_condition():
    field, mesh = "1 + 1e12 * (x > 0.5)", sg.domains.unit_square(COMM)
    with pytest.raises(sg.InputError, match="check that the boundary conditions"):
        sg.adapt(sg.Problem(mesh, field, 1, boundary=[], form=diffusion))


@pytest.mark.ranks
@pytest.mark.parametrize("tol", [1, 2e-3])
def test_five_tetrahedra_without_a_free_detail_function(tol, method):
    """The integral of the cube's torsion function is 0.02017, by its Fourier series."""
    problem = sg.Problem(sg.read_mesh(DATA / "five_tets.xdmf", COMM), 1, 1, 1)
    result = sg.adapt(problem, tol, method=method)
    assert result.converged
    assert result.goal_value > 0
    assert np.all(np.abs(result.history["goal"] - 0.02017) < 3 * result.history["estimate"])


@pytest.mark.ranks
def test_a_closed_cell_beside_a_resolved_part():
    """The lone triangle holds most of the integral, but none of the free nodes."""
    corners = [(2, 0), (5, 0), (3.5, 1.5 * 3**0.5)]
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (0.5, 0.5), *corners]
    mesh = mesh_from(points, [(0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4), (5, 6, 7)])
    result = sg.adapt(sg.Problem(mesh, 1, 1, 1), 0.02)
    truth = 0.0351443 + 3**0.5 * 3**4 / 320  # the torsion integrals of the two shapes
    assert result.converged
    assert np.all(np.abs(result.history["goal"] - truth) < 3 * result.history["estimate"])


@pytest.mark.parametrize("law", [stats.lognorm(0.2), stats.beta(3, 40, 0.2, 10)])
def test_a_thin_tail_beside_a_load_of_mean_zero(law):
    """Q = q / k, and u's errors lie on other indices than z's."""
    boundary = [LEFT, sg.Neumann("q", on="x > 0.999")]
    goal, laws = sg.Functional.boundary_mean("x > 0.999"), {"k": law, "q": stats.norm(0, 1)}
    problem = sg.Problem(
        sg.domains.unit_square(COMM), "k", 0, goal, boundary=boundary, parameters=laws
    )
    result = sg.adapt(problem, 1e-6)
    deviation = law.expect(lambda k: k**-2.0, epsabs=1e-12) ** 0.5
    assert result.converged
    assert result.quantity.std() == pytest.approx(deviation, abs=3 * result.error_estimate)

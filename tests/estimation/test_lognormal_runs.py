"""Log-normal runs against truths. Errors are those of the mean and the deviation, in estimates."""

import itertools

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, diffusion, rod, wall
from scipy import special, stats
from scipy.sparse.linalg import spsolve

import sgfem_dolfinx as sg

ranks = pytest.mark.ranks
LEFT = sg.Dirichlet(on="x < 1e-9")


def ratios(result, mean, std):
    assert result.converged, result.message
    return np.abs([result.goal_value - mean, result.quantity.std() - std]) / result.error_estimate


def assert_sharp(errors, method):
    """In a self-dual problem no errors cancel in the mean, but for those of sampling."""
    assert errors.max() < 3
    assert (errors[0] if method == "chaos" else errors.max()) > 0.1


def sum_of_exponentials(weights, modes):
    """The mean and the deviation of the sum of weights[i] exp(-modes[i] . y)."""
    means = weights * np.exp(np.sum(modes**2, axis=1) / 2)
    return means.sum(), np.sqrt(means @ np.expm1(modes @ modes.T) @ means)


@pytest.mark.parametrize(
    ("domain", "degree", "log_std", "rtol", "plain"),
    [
        ("unit_square", 1, 0.5, 1e-2, 0.03514425),  # the integral of the torsion function
        ("unit_square", 2, 2, 1e-2, 0.03514425),
        pytest.param("unit_square", 2, 1, 1e-3, 0.03514425, marks=ranks),
        pytest.param("unit_cube", 1, 0.5, 0.05, 0.0201685, marks=ranks),
        ("unit_cube", 2, 1, 0.02, 0.0201685),
    ],
)
def test_a_field_that_is_constant_in_space(domain, degree, log_std, rtol, plain, method):
    field = sg.fields.lognormal(log_mean=-11.5, modes=[log_std])
    problem = sg.Problem(getattr(sg.domains, domain)(COMM), field, 1, 1, degree=degree)
    result = sg.adapt(problem, rtol=rtol, method=method)
    law = stats.lognorm(log_std, scale=plain * np.exp(11.5))
    assert ratios(result, law.mean(), law.std()).max() < 3
    y = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    gaps = result.quantity(y[:, None]) - law.median() * np.exp(-log_std * y)
    assert np.abs(gaps).mean() < 3 * result.error_estimate


@ranks
@pytest.mark.parametrize("degree", [1, 2])
def test_a_field_that_varies_along_a_rod(degree, method):
    field = sg.fields.lognormal(
        log_mean="x", modes=["0.7 * cos(pi * x)", "0.6", "0.3 * sin(6 * x)"]
    )
    x, weights = np.polynomial.legendre.leggauss(30)
    x = (x + 1) / 2
    modes = np.column_stack([0.7 * np.cos(np.pi * x), 0.6 + 0 * x, 0.3 * np.sin(6 * x)])
    mean, std = sum_of_exponentials(weights / 2 * np.exp(-x), modes)
    errors = ratios(sg.adapt(rod(field, degree=degree), rtol=1e-2, method=method), mean, std)
    assert_sharp(errors, method)


def random_layers(seed, method):
    """Up to three layers with correlated log-normal conductivities, at any tolerance."""
    generator = np.random.default_rng(seed)
    cuts = np.sort(generator.choice([1, 2, 3], generator.integers(3), replace=False))
    ends = np.array([0, *cuts, 4]) / 4
    zones = [f"(x > {a} and x < {b})" for a, b in itertools.pairwise(ends)]
    modes = generator.normal(size=(len(zones), generator.integers(1, 4)))
    modes *= generator.uniform(0.1, 1.5, (len(zones), 1)) / np.linalg.norm(modes, axis=1)[:, None]
    centres = generator.uniform(-3, 3, len(zones))
    centre, *listed = (
        " + ".join(f"{value:.15f} * {zone}" for value, zone in zip(values, zones, strict=True))
        for values in (centres, *modes.T)
    )
    field = sg.fields.lognormal(log_mean=centre, modes=listed)
    problem = sg.Problem(
        sg.domains.unit_square(COMM), field, 1, 1, boundary=[LEFT], degree=generator.integers(1, 3)
    )
    mean, std = sum_of_exponentials(-np.diff((1 - ends) ** 3) / 3 * np.exp(-centres), modes)
    tol = mean * 10 ** generator.uniform(-2, 0)
    return sg.adapt(problem, tol, method=method, max_dofs=300_000), mean, std


# In seed 127, one function meets the tolerance as far as its own tails tell. The tails of
# seed 1948 lie along neither an axis nor the trend.
@pytest.mark.parametrize("seed", [127, 1948, *range(5)])
def test_random_layers(seed, method):
    assert ratios(*random_layers(seed, method)).max() < 3


@pytest.mark.slow
def test_hundreds_of_random_layers(method):
    runs = (random_layers(seed, method) for seed in range(200))
    runs = [run for run in runs if run[0].converged]
    assert len(runs) > 180
    assert max(ratios(*run).max() for run in runs) < 3


@ranks
def test_the_flow_cell_obeys_keller_and_dykhne(method):
    """The log of the outflow is symmetric about log_mean. Stiff films hold the two sides."""
    mesh, film = sg.domains.unit_square(COMM), 1e5
    options = {"correlation_length": 0.8, "kernel": "gaussian", "num_modes": 3}
    field = sg.fields.lognormal(mesh, log_mean=1, log_std=0.7, **options)
    sides = ufl.conditional(abs(ufl.FacetNormal(mesh)[0]) > 0.5, film, 0)
    problem = sg.Problem(
        mesh,
        field,
        sg.Functional.boundary(film, on="x < 1e-9"),
        sg.Functional.boundary(film, on="x > 0.999"),
        boundary=[],
        degree=2,
        form=lambda a, u, v: diffusion(a, u, v) + sides * u * v * ufl.ds,
    )
    with pytest.warns(match="num_modes") if COMM.rank == 0 else np.errstate():
        result = sg.adapt(problem, rtol=5e-3, method=method)
    low, median, high = result.quantity.quantile([0.1, 0.5, 0.9])
    assert result.converged
    assert [median, np.sqrt(low * high)] == pytest.approx([np.e] * 2, abs=3 * result.error_estimate)
    assert high > 4 * low


@pytest.mark.filterwarnings("ignore:the modes that num_modes")
def test_a_matern_field_against_sampling(method):
    mesh = sg.domains.unit_square(COMM, 1 / 12)
    options = {"correlation_length": 0.5, "kernel": "matern", "num_modes": 8}
    field = sg.fields.lognormal(mesh, log_mean=0, log_std=0.8, **options)
    problem = sg.Problem(sg.domains.unit_square(COMM), field, 1, 1, degree=2)
    result, space = sg.adapt(problem, rtol=1e-2, method=method), fem.functionspace(mesh, ("P", 2))
    modes = [field.exponent.mode(m)(space.tabulate_dof_coordinates().T) for m in range(1, 9)]
    g, v, bcs = fem.Function(space), ufl.TestFunction(space), [wall(space)]
    a, load = fem.form(diffusion(ufl.exp(g), ufl.TrialFunction(space), v)), v * ufl.dx
    matrix, load = fem.create_matrix(a), fem.assemble_vector(fem.form(load)).array.copy()
    load[bcs[0].dof_indices()[0]] = 0
    y, values = stats.norm.ppf(stats.qmc.Sobol(8, seed=0).random_base2(9)), []
    for g.x.array[:] in 0.8 * y @ modes:
        matrix.data[:] = 0
        values.append(load @ spsolve(fem.assemble_matrix(matrix, a, bcs).to_scipy(), load))
    # The mean of log a explains most of the variance, and its exponential has known moments.
    slopes = 0.8 * np.mean(modes, axis=1)
    control, scale = np.exp(-y @ slopes), np.exp(np.mean(np.log(values)))
    mean, square = (
        np.mean(np.power(values, n) - (scale * control) ** n)
        + scale**n * np.exp(n**2 * slopes @ slopes / 2)
        for n in (1, 2)
    )
    errors = ratios(result, mean, np.sqrt(square - mean**2))
    assert_sharp(errors, method)


@ranks
def test_a_log_normal_modulus_and_a_normal_load(method):
    """A bar without lateral strain, pulled by 2 + y_2 / 2, stretches by that over its modulus."""

    def elasticity(a, u, v):
        return a * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) * ufl.dx

    def pull(size):
        return sg.Functional.boundary([size, 0], on="x > 0.999")

    field = sg.fields.lognormal(mean=200, modes=[0.4])
    source, goal = sg.Functional.affine(pull(2), [None, pull(0.5)]), pull(1)
    mesh, options = sg.domains.unit_square(COMM, 0.5), {"form": elasticity, "shape": (2,)}
    problem = sg.Problem(mesh, field, source, goal, boundary=[LEFT], **options)
    result = sg.adapt(problem, rtol=1e-4, method=method)
    compliance = stats.lognorm(0.4, scale=np.exp(0.08) / 200)
    mean = 2 * compliance.mean()
    assert ratios(result, mean, np.sqrt(4.25 * compliance.moment(2) - mean**2)).max() < 3


@ranks
def test_a_reaction_and_a_random_goal(method):
    """-(a u')' + 4 u = 1 with u(0) = 0 has a closed form; the goal's density is 1 + y_1 / 4."""
    problem = sg.Problem(
        sg.domains.unit_square(COMM),
        sg.fields.lognormal(log_mean=0, modes=[1]),
        1,
        sg.Functional.affine(1, [0.25]),
        boundary=[LEFT],
        degree=2,
        form=lambda a, u, v: diffusion(a, u, v) + 4 * u * v * ufl.dx,
    )
    y, weights = np.polynomial.hermite_e.hermegauss(60)
    k, weights = 2 * np.exp(-y / 2), weights / weights.sum()
    values = (1 + y / 4) * (1 - np.tanh(k) / k) / 4
    mean = weights @ values
    std = (weights @ (values - mean) ** 2) ** 0.5
    assert ratios(sg.adapt(problem, rtol=1e-2, method=method), mean, std).max() < 3


@ranks
@pytest.mark.long
def test_all_modes_count_and_a_checkpoint_resumes(folder, method):
    """The kernel varies along the rod alone, so that the whole field has a closed form."""
    mesh = sg.domains.unit_square(COMM)
    options = {"kernel": lambda x, y: np.exp(-np.abs(x[0] - y[0]) / 0.3)}
    field = sg.fields.lognormal(mesh, mean=2, std=1, **options)
    problem, path = rod(field, degree=2), folder / "run"
    first = sg.adapt(problem, rtol=0.1, checkpoint=path, method=method)
    assert sg.load(path).quantity.quantile(0.9, samples=99) == first.quantity.quantile(
        0.9, samples=99
    )
    result = sg.adapt(problem, rtol=0.02, checkpoint=path, resume=True)
    x, mean = (np.arange(400) + 0.5) / 400, 1.25 / 2
    std = mean * np.sqrt(np.mean(1.25 ** np.exp(-np.abs(x - x[:, None]) / 0.3)) - 1)
    assert ratios(result, mean, std).max() < 3
    assert result.method == method
    # The reduced method's tighter run takes in all modes that the field's lattice has.
    assert "unseen modes" in (result if method == "chaos" else first).safeguards
    check = sg.verify(problem, result, 32)
    assert [check.mean, check.std] == pytest.approx([mean, std], abs=3 * result.error_estimate)
    assert not check.warnings
    other = rod(sg.fields.lognormal(mesh, mean=2, std=1.1, **options), degree=2)
    with pytest.raises(sg.InputError, match="its coefficient differs"):
        sg.adapt(other, rtol=0.02, checkpoint=path, resume=True)


def between_heads(modes):
    """The head between two layers is a logistic function of y, with terms of odd degree alone."""
    field, sides = (
        sg.fields.lognormal(log_mean=0, modes=modes),
        [LEFT, sg.Dirichlet(1, on="x > 0.999")],
    )
    return sg.Problem(sg.domains.unit_square(COMM, 0.5), field, 0, 1, boundary=sides, degree=2)


def worst_ratio(problem, quantity, **settings):
    """The result, and the largest error on any level, E|Q - Q~| included."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    y = np.array(list(itertools.product(nodes, nodes)))
    weights, values, found = np.outer(weights, weights).ravel() / (2 * np.pi), quantity(*y.T), []
    mean = weights @ values
    std = np.sqrt(weights @ (values - mean) ** 2)

    def compare(result):
        own = result.quantity
        errors = [own.mean() - mean, own.std() - std, weights @ np.abs(own(y) - values)]
        found.append(np.abs(errors).max() / result.error_estimate)

    return sg.adapt(problem, callback=compare, **settings), max(found)


@pytest.mark.parametrize(
    ("modes", "slopes", "is_mild"),
    [
        (["0.3 * sign(0.5 - x)"], (0.6, 0), True),
        (["0.8 * (x < 0.5)"], (0.8, 0), True),
        pytest.param(["x < 0.5", "x > 0.5"], (1, -1), True, marks=ranks),
        (["2 * (x < 0.5)", "2 * (x > 0.5)"], (2, -2), False),
    ],
)
def test_a_quantity_that_saturates(modes, slopes, is_mild, method):
    def head(*y):
        return 0.25 + 0.5 * special.expit(-np.dot(slopes, y))

    result, ratio = worst_ratio(between_heads(modes), head, std_rtol=0.01, method=method)
    assert ratio < 3
    assert result.converged if is_mild or method == "reduced" else "too wild" in result.message


@pytest.mark.parametrize("size", [1, 1.5, 2])
def test_one_random_layer_beside_a_fixed_one(size, method):
    def quantity(y, _):
        return (np.exp(-size * y) + 1) / 96 + special.expit(-size * y) / 8

    field = sg.fields.lognormal(log_mean=0, modes=[f"{size} * (x < 0.5)"])
    sides = [LEFT, sg.Dirichlet(on="x > 0.999")]
    problem = sg.Problem(sg.domains.unit_square(COMM, 0.5), field, 1, 1, boundary=sides, degree=2)
    result, ratio = worst_ratio(problem, quantity, std_rtol=0.01, method=method)
    assert result.converged
    assert ratio < 3


def test_an_interface_inside_cells(method):
    field = sg.fields.lognormal(log_mean="3 * (x > 0.3)", modes=["0.8 * (x < 0.3)", "0.3"])
    truth = sum_of_exponentials(np.array([0.3, 0.7 / np.e**3]), np.array([[0.8, 0.3], [0, 0.3]]))
    assert ratios(sg.adapt(rod(field), rtol=0.05, method=method), *truth).max() < 3


@pytest.mark.filterwarnings("ignore:the modes that num_modes")
def test_a_field_that_is_too_wild_ends_early_and_can_be_sampled():
    mesh = sg.domains.unit_square(COMM, 0.5)
    options = {"correlation_length": 0.3, "kernel": "matern", "num_modes": 12}
    problem = sg.Problem(mesh, sg.fields.lognormal(mesh, log_mean=0, log_std=2.5, **options), 1, 1)
    result = sg.adapt(problem, rtol=1e-3, method="chaos")
    assert (result.status, len(result.indices) < 1000) == ("limit", True)
    assert "too wild" in result.message
    assert "verify" in result.message
    first, second = (sg.verify(problem, result, 64, seed=seed) for seed in (0, 1))
    scatter = np.hypot(first.mean_standard_error, second.mean_standard_error)
    assert abs(first.mean - second.mean) < 3 * scatter < 3 * first.mean

"""Laws of any kind. A unit flux through a rod of conductivity k gives the temperature 1 / k."""

import json
import pickle
import re
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import COMM, assert_statistics, rod
from scipy import integrate, special, stats

import sgfem_dolfinx as sg
from sgfem_dolfinx.cli import main

pytestmark = pytest.mark.ranks


def through_checkpoint(result, folder):
    result.save(folder / "run.sgfem")
    return sg.load(folder / "run.sgfem")


@pytest.mark.parametrize(
    "law",
    [
        stats.gumbel_r(5, 1),
        stats.gumbel_l(-3, 2),
        stats.weibull_min(0.7, scale=3),
        stats.weibull_max(2, loc=1),
        stats.gamma(0.3),
        stats.t(5),
        stats.genextreme(-0.2),
        stats.laplace(),
        stats.poisson(3.5),
    ],
    ids=lambda law: law.dist.name,
)
def test_a_law_has_scipys_moments_quantiles_and_density(law):
    ours = sg.Distribution.of(law)
    assert [ours.mean(), ours.std()] == pytest.approx([law.mean(), law.std()], rel=1e-5, abs=1e-7)
    p = np.array([1e-3, 0.1, 0.45, 0.9, 1 - 1e-6])
    y = law.ppf(p)
    assert ours.quantile(p) == pytest.approx(y, rel=1e-5, abs=1e-6)
    density = law.logpmf if law.dist.name == "poisson" else law.logpdf
    assert ours.logpdf(y) == pytest.approx(density(y), abs=1e-6)


def test_a_quantile_function_is_enough():
    ours = sg.Distribution.of(SimpleNamespace(ppf=lambda p: -np.log(-np.log(p))))
    assert [ours.mean(), ours.std()] == pytest.approx([np.euler_gamma, np.pi / 6**0.5], rel=1e-6)
    y = np.array([-1.0, 0.3, 6.0])
    assert ours.logpdf(y) == pytest.approx(-y - np.exp(-y), abs=1e-3)


def test_the_laws_of_openturns():
    ot = pytest.importorskip("openturns")
    given = [
        ot.Gumbel(2, 5),
        ot.WeibullMin(2, 3),
        ot.Beta(2, 5, 1, 3),
        ot.Normal(1, 2),
        ot.Poisson(4),
    ]
    for law in [
        *given,
        ot.LogNormal(0, 0.3),
        ot.TruncatedDistribution(ot.Gumbel(1, 0), ot.Interval(-1, 2)),
    ]:
        ours = sg.Distribution.of(law)
        expected = [law.getMean()[0], law.getStandardDeviation()[0], law.computeQuantile(0.99)[0]]
        assert [ours.mean(), ours.std(), ours.quantile(0.99)] == pytest.approx(expected, rel=1e-4)
    with pytest.raises(sg.InputError, match="one dimension"):
        sg.Distribution.of(ot.Normal(2))
    result = sg.adapt(
        rod(sg.fields.affine("k", []), parameters={"k": ot.Gamma(9, 1)}), std_rtol=0.01
    )
    assert_statistics(result, [1 / 8, 1 / 8 / 7**0.5])


@pytest.mark.parametrize(
    ("law", "inverse"),
    [
        (stats.gamma(6, scale=2), stats.invgamma(6, scale=0.5)),
        (stats.weibull_min(5, scale=2), stats.invweibull(5, scale=0.5)),
    ],
    ids=["gamma", "weibull"],
)
def test_an_unbounded_conductivity(law, inverse, folder):
    problem = rod("k", parameters={"k": law})
    result = sg.adapt(problem, std_rtol=5e-3)
    assert result.method == "reduced"
    loaded = through_checkpoint(result, folder)
    for quantity in (result.quantity, loaded.quantity, pickle.loads(pickle.dumps(loaded.quantity))):
        assert quantity.quantile([0.05, 0.999]) == pytest.approx(
            inverse.ppf([0.05, 0.999]), rel=5e-3
        )
        assert quantity.inputs.logpdf([3.0]) == pytest.approx(law.logpdf(3.0))
    assert_statistics(loaded, [inverse.mean(), inverse.std()])
    assert_statistics(
        sg.adapt(problem, std_rtol=2e-3, resume=loaded), [inverse.mean(), inverse.std()]
    )
    with pytest.raises(sg.InputError, match="its distribution differs"):
        sg.adapt(rod("k", parameters={"k": stats.gamma(7)}), resume=loaded)


@pytest.mark.parametrize(
    ("coefficient", "law", "end"),
    [
        ("k", stats.expon(), "small"),
        ("k", stats.gamma(1.8), "small"),
        ("1 / k", stats.pareto(1.9), "large"),
        ("1 / (1 + k^(-0.5))", stats.uniform(), "small"),
        ("exp(-0.26 * k^2)", stats.norm(), "small"),
        ("0.7^k", stats.geom(0.5), "large"),
    ],
)
def test_a_quantity_without_a_variance_does_not_converge(coefficient, law, end):
    result = sg.adapt(rod(coefficient, parameters={"k": law}), rtol=0.5)
    assert not result.converged
    assert "no finite variance" in result.message
    assert f"too fast for {end} k" in result.message


@pytest.mark.parametrize(
    ("coefficient", "law"),
    [
        ("exp(-k^2)", stats.norm()),
        ("exp(-0.5 * k^2)", stats.norm()),
        ("max(k, 0)", stats.norm(7, 1)),
        ("k^2", stats.poisson(16)),
        ("k^3", stats.uniform()),
    ],
)
def test_rounding_does_not_hide_a_coefficient_that_vanishes(coefficient, law):
    """1 / coefficient has no mean, but its computed values stop growing at about 1e16."""
    result = sg.adapt(rod(coefficient, parameters={"k": law}), std_rtol=0.5)
    assert not result.converged
    assert "no finite variance" in result.message


def with_boundary_value(quantity, **parameters):
    """u is this constant, and so is the goal."""
    boundary = [sg.Dirichlet(quantity, on="x < 1e-9")]
    mesh = sg.domains.unit_square(COMM, 0.5)
    return sg.Problem(mesh, 1, 0, 1, boundary=boundary, parameters=parameters)


def place_of_pole(message):
    return float(re.search(r"a pole near k = (-?\d+(\.\d+)?(e[-+]\d+)?)", message).group(1))


@pytest.mark.parametrize(
    ("coefficient", "law", "pole"),
    [
        ("abs(k)", stats.norm(), 0),
        ("abs(k - 1)", stats.norm(5, 1), 1),
        ("abs(k - 0.3)", stats.uniform(), 0.3),
        ("abs(k - 9)", stats.gamma(2), 9),
        ("sqrt(abs(k - 1))", stats.norm(3, 1), 1),
        ("(k - 1)^4", stats.norm(4, 1), 1),
    ],
)
def test_a_pole_inside_the_range_stops_the_run(coefficient, law, pole):
    result = sg.adapt(rod(coefficient, parameters={"k": law}), std_rtol=0.5)
    assert not result.converged
    assert "no finite variance" in result.message
    assert place_of_pole(result.message) == pytest.approx(pole, abs=1e-3)


def test_a_weak_pole_is_found_beside_a_trend_and_another_parameter():
    quantity = "exp(h + k) + 0.001 / abs(k - 2)"
    result = sg.adapt(with_boundary_value(quantity, h=stats.uniform(), k=stats.norm()), rtol=0.5)
    assert not result.converged
    assert "a pole near h = 0.6179, k = 2." in result.message


def test_a_divisor_that_changes_sign_is_named_where_it_does():
    with pytest.raises(sg.InputError, match="as near k = 2;"):
        sg.adapt(with_boundary_value("exp(k) + 0.001 / (k - 2)", k=stats.norm()), rtol=0.5)


@pytest.mark.filterwarnings("ignore:the quantity has a pole")
def test_an_unlikely_pole_gets_a_warning():
    law = stats.norm(50, 7)
    result = sg.adapt(with_boundary_value("1 / k", k=law), std_rtol=0.01)
    (warning,) = result.warnings
    assert f"a chance of {law.cdf(0):.0e}" in warning
    assert place_of_pole(warning) == pytest.approx(0, abs=1e-3)
    mean, square = (law.expect(lambda k, n=n: k**-n, lb=5, ub=100) for n in (1, 2))
    assert_statistics(result, [mean, (square - mean**2) ** 0.5])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("quantity", "mean", "square"),
    [
        ("abs(k)", 0.5, 1 / 3),
        ("tanh(1e5 * k)", 0, 1),
        ("log(abs(k))", -1, 2),
        ("abs(k)^(-0.25)", 4 / 3, 2),
        ("1 / (0.01 + abs(k))", np.log(101), 100 - 1 / 1.01),
    ],
)
def test_a_rough_place_with_a_finite_variance_is_no_pole(quantity, mean, square):
    result = sg.adapt(with_boundary_value(quantity, k=stats.uniform(-1, 2)), std_rtol=0.04)
    assert_statistics(result, [mean, (square - mean**2) ** 0.5])


def test_a_nearly_singular_value_inside_the_range_is_named():
    """An exact zero may round either way, and below zero it is refused as bad input."""
    problem = rod("k^2 + 2e-13", parameters={"k": stats.randint(-1, 2)})
    result = sg.adapt(problem, std_rtol=0.5)
    assert not result.converged
    assert "singular, or nearly so, for some of its inputs, such as k = 0" in result.message


def test_a_coefficient_that_is_below_rounding_only_far_out_does_no_harm():
    """It is 1e-12 of its mean at a score of -7.7, and 1 / it is log-normal."""
    inverse = stats.lognorm(3)
    result = sg.adapt(rod("exp(3 * k)", parameters={"k": stats.norm()}), std_rtol=0.04)
    assert_statistics(result, [inverse.mean(), inverse.std()])


@pytest.mark.parametrize(
    ("quantity", "law", "moments"),
    [
        ("p^(-0.48)", stats.uniform(), [1 / 0.52, 1 / 0.04]),
        ("p^(-0.4)", stats.uniform(), [1 / 0.6, 1 / 0.2]),
        ("exp(0.24 * p^2)", stats.norm(), [0.52**-0.5, 0.04**-0.5]),
        ("2.5^p", stats.poisson(3), np.exp([3 * 1.5, 3 * 5.25])),
        ("1.4^p", stats.geom(0.5), [0.7 / 0.3, 0.98 / 0.02]),
        ("p", stats.pareto(2.3), [2.3 / 1.3, 2.3 / 0.3]),
    ],
)
def test_the_estimate_counts_the_variance_past_the_samples(quantity, law, moments):
    mean, square = moments
    result = sg.adapt(with_boundary_value(quantity, p=law), rtol=0.01)
    assert abs(result.quantity.std() - (square - mean**2) ** 0.5) < 3 * result.error_estimate
    assert result.converged or "too rare to sample" in result.message


def test_a_heavy_tail_that_the_quantity_tames():
    law = stats.expon()
    mean = np.e * special.exp1(1)
    square, _ = integrate.quad(lambda k: np.exp(-k) / (1 + k) ** 2, 0, np.inf)
    result = sg.adapt(rod("1 + k", parameters={"k": law}), std_rtol=5e-3)
    assert_statistics(result, [mean, (square - mean**2) ** 0.5])


def test_the_papers_method_refuses_a_law_without_polynomials():
    with pytest.raises(sg.InputError, match="k has a law that is unbounded"):
        sg.adapt(rod("k", parameters={"k": stats.gamma(6)}), method="chaos")

    def law_of(m):
        return stats.uniform() if m == 1 else stats.gamma(6, scale=0.1)

    late = sg.fields.affine(3, lambda m: 0.5**m, distribution=law_of)
    with pytest.raises(sg.InputError, match="only method='reduced' takes it"):
        sg.adapt(rod(late), std_rtol=1e-3, method="chaos")


def test_the_laws_of_a_problem_file(folder):
    text = """
        mesh = {domain = "unit-square", h = 0.5}
        coefficient = {value = 1}
        boundary = [{where = "x < 1e-9", dirichlet = "wind + w + g"}]
        goal = {where = "x > 0.999"}
        adapt = {std_rtol = 1e-3}
        correlation = [{between = ["w", "g"], value = 0.4}]
        [parameters]
        wind = {distribution = "gumbel", mean = 25, std = 4}
        w = {distribution = "Weibull", mean = 3, std = 1}
        g = {distribution = "gamma", mean = 7, std = 2, min = 1}
    """
    if COMM.rank == 0:
        (folder / "problem.toml").write_text(text)
    assert main(["run", str(folder / "problem.toml"), "--output", str(folder / "out")]) == 0
    inputs = sg.load(folder / "out").inputs
    assert [law.mean() for law in inputs.distributions] == pytest.approx([25, 3, 7])
    assert [law.std() for law in inputs.distributions] == pytest.approx([4, 1, 2])
    assert [law.support[0] for law in inputs.distributions] == [-np.inf, 0, 1]
    assert inputs.correlation[1, 2] == 0.4
    summary = json.loads((folder / "out" / "summary.json").read_text())
    assert summary["goal_value"] == pytest.approx(35, abs=0.01)
    assert list(summary["sobol"]) == ["wind", "(w, g)"]
    assert summary["sobol"]["wind"]["total"] == pytest.approx(
        16 / summary["goal_variance"], rel=0.01
    )


@pytest.mark.parametrize(
    "law",
    [
        stats.lognorm(0.25),
        stats.triang(0.1, 0.05),
        stats.truncate(stats.make_distribution(stats.gamma)(a=3), 0.5, 60),
    ],
    ids=["lognormal", "triangular", "truncated"],
)
@pytest.mark.parametrize("rho", [0, 0.3])
def test_tight_tolerances_hold_for_skewed_and_correlated_laws(law, rho):
    """Polynomials of a high degree have mass where no sample is, and must not steer the result."""
    low, high = law.support()
    mean, square = (
        integrate.quad(lambda k, n=n: law.pdf(k) / k**n, low, high, epsrel=1e-11, limit=500)[0]
        for n in (2, 4)
    )
    laws = {"k": law, "spare": stats.norm()}
    problem = rod("k^2 + 0 * spare", h=0.5, parameters=laws, correlation={("k", "spare"): rho})
    result = sg.adapt(problem, std_rtol=2e-5, method="reduced")
    assert_statistics(result, [mean, (square - mean**2) ** 0.5], slack=1e-6 * mean)


@pytest.mark.parametrize("unit", [1e-9, 1, 3.7, 2.1e11, 1e15])
@pytest.mark.parametrize(
    ("coefficient", "law"), [("k^2", stats.poisson(16)), ("max(k, 0)", stats.norm(7, 1))]
)
def test_a_rare_zero_is_found_in_any_units(coefficient, law, unit):
    """The zero has a chance of 1e-7 or 1e-12, and no full solve may be tried there."""
    result = sg.adapt(rod(f"{unit} * {coefficient}", parameters={"k": law}), std_rtol=0.5)
    assert not result.converged
    assert "no finite variance" in result.message

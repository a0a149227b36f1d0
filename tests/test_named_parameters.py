"""Named parameters in formulas and problem files, their laws, and several goals."""

import csv
import json
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import COMM, assert_statistics, moments, rod
from scipy import stats

import sgfem_dolfinx as sg
from sgfem_dolfinx.cli import main

WALL = """
[mesh]
domain = "unit-square"
h = 0.5

[parameters]
K = { distribution = "uniform", min = 40, max = 60 }
lambda = { distribution = "log-uniform", min = 10, max = 30 }
film = { distribution = "lognormal", mean = 75, std = 15 }
air = { distribution = "normal", mean = 20, std = 3 }
wall = { distribution = "triangular", min = 90, mode = 100, max = 104 }
half = 0.5

[coefficient]
value = "where(x < half, k, lambda)"

[[boundary]]
where = "x < 1e-9"
dirichlet = "wall"

[[boundary]]
where = "x > 0.999"
robin = "film"
ambient = "air"

[[goal]]
name = "skin"
where = "x > 0.999"
quantiles = [0.5]
tol = 1e-3

[[goal]]
name = 'loss <a href="../$^$">,&'
where = "x > 0.999"
outflow = true
thresholds = [2000]

[[goal]]
name = "base"
where = "x < 1e-9"
outflow = true
factor = -1

[[goal]]
name = "flux"
flux_along = [1, 0]
point = [0.3, 0.5]
radius = 0.1

[adapt]
rtol = 1e-4
verify = 8
"""
LOSS = 'loss <a href="../$^$">,&'


def wall(k, lam, film, air, inside):
    flux = (inside - air) / (0.5 / k + 0.5 / lam + 1 / film)
    return [air + flux / film, flux, flux, flux]


@pytest.fixture
def path(folder):
    if COMM.rank == 0:
        (folder / "wall.toml").write_text(WALL)
    COMM.barrier()
    return folder / "wall.toml"


@pytest.mark.ranks
@pytest.mark.long
def test_a_wall_from_a_file(path):
    out = path.parent / "out"
    assert main(["run", str(path), "--output", str(out)]) == 0
    result, summary = sg.load(out), json.loads((out / "summary.json").read_text())
    # The quantities are linear in the last parameter, so only its mean and deviation matter.
    inside = stats.triang(10 / 14, 90, 14)
    laws = [
        stats.uniform(40, 20),
        stats.loguniform(10, 30),
        stats.lognorm(np.log(1.04) ** 0.5, scale=75 / 1.04**0.5),
    ]
    assert_statistics(
        result,
        moments(wall, [*laws, stats.norm(20, 3), stats.norm(inside.mean(), inside.std())], 8),
    )
    assert summary["parameters"] == ["K", "lambda", "film", "air", "wall"]
    assert list(summary["goals"]) == ["skin", LOSS, "base", "flux"]
    assert (
        summary["goals"]["skin"].items()
        <= {**summary, "message": summary["goals"]["skin"]["message"]}.items()
    )
    assert summary["error_estimate"] <= 1e-3 and len(summary["quantiles"]) == 1
    loss = summary["goals"][LOSS]
    assert loss["exceedance"] == [result.quantities[LOSS].exceedance(2000)]
    assert loss["verification"]["surrogate_error"] < 3 * loss["error_estimate"]
    assert "<a href" not in result._repr_html_()
    ElementTree.parse(out / "paraview" / "solution_p0_000000.vtu")
    (table,) = out.glob("history.goal2-loss*.csv")
    assert float(list(csv.reader(table.read_text().splitlines()))[-1][4]) == loss["goal_value"]
    assert len(list(out.glob("sobol*.png"))) == 4
    labels = sg.plots.sobol(result.quantity).get_yticklabels()
    assert [label.get_text() for label in labels] == summary["parameters"]
    assert result.primal.sobol_total("wall").name == "sobol_total_wall"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("coefficient.value=1/(k+x)", "both a parameter and a position"),
        ("coefficient.value=1/(k-50)", "not finite for some of its inputs, as near K = 50"),
        ("coefficient.value=kk", "unknown name 'kk'"),
        ("coefficient.kind=fourier", "'value' and no other"),
        ("parameters.k.min=70", "K: min must be below max"),
        ("parameters.k.min=0", "must stay positive.*range of K"),
        (
            "parameters.film={distribution='normal', mean=75, std=20}",
            "condition 2 must stay positive.*film",
        ),
        ("parameters.film.std=-1", "film: std must be above 0"),
        ("parameters.film.min=1", "unknown key in .parameters. film, which is lognormal"),
        ("parameters.air.distribution=student", "unknown distribution"),
        ("parameters.wall.mode=0", "mode must be at least 90"),
        ("parameters.X=1", "cannot be called 'X'"),
        ("parameters.h-2=1", "cannot use a parameter called"),
        ("boundary=[{robin='film', ambient='film'}]", "not affine in film"),
        ("boundary=[{robin='film'}]", "'robin' and 'ambient' together"),
        ("goal.flux.name=skin", "name of its own"),
        ("goal.flux.flux_along=[1]", "a number for each axis"),
        ("goal.base.density=1", "takes only 'tag' or 'where'"),
        ("goal.tol=1", r"goal\.NAME\.KEY"),
        ("adapt.rtol={skinn=1}", "did you mean 'skin'"),
    ],
)
def test_bad_files(path, change, message):
    with pytest.raises(sg.InputError, match=message):
        problem, settings = sg.read_problem(path, overrides=[change])
        sg.adapt(problem, **settings)


@pytest.mark.parametrize(
    "law",
    [
        stats.lognorm(0.2, scale=3),
        stats.lognorm(0.4, 0.5),
        stats.loguniform(0.1, 10),
        stats.lognorm(1),
    ],
)
def test_a_conductivity_of_each_law(law):
    """Polynomials in a log-normal y itself would stall at half of E[1 / y] for the last one."""
    truth, ratios = moments(lambda k: 1 / k, [law], 40), []
    result = sg.adapt(
        rod("k", h=1, parameters={"k": law}),
        1e-3,
        callback=lambda level: ratios.append(
            (level.quantity.std() - truth[1]) / level.error_estimate
        ),
    )
    assert_statistics(result, truth)
    assert np.abs(ratios).max() < 3


@pytest.mark.ranks
def test_a_log_normal_parameter_in_the_data():
    law = stats.lognorm(0.6)
    boundary = [sg.Dirichlet("g", on="x < 1e-9"), sg.Neumann("q", on="x > 0.999")]
    goal = sg.Functional.boundary("w", on="x > 0.999")
    parameters = dict.fromkeys("gqw", law)
    with (
        pytest.warns(UserWarning, match="no formula uses the parameter idle")
        if COMM.rank == 0
        else np.errstate()
    ):
        problem = sg.Problem(
            sg.domains.unit_square(COMM, 1),
            1,
            0,
            goal,
            boundary=boundary,
            parameters={**parameters, "idle": "uniform"},
        )
    assert_statistics(sg.adapt(problem, 1e-6), moments(lambda g, q, w: w * (g + q), [law] * 3))


@pytest.mark.skipif(not hasattr(stats, "truncate"), reason="SciPy has no new-style laws")
def test_new_style_laws():
    normal = stats.Normal(mu=2, sigma=0.5)
    for new, old in [
        (stats.Uniform(a=1, b=3), stats.uniform(1, 2)),
        (stats.truncate(normal, 1, 4), stats.truncnorm(-2, 4, 2, 0.5)),
        (stats.truncate(normal, lb=1), stats.truncnorm(-2, np.inf, 2, 0.5)),
        (3 * normal + 1, stats.norm(7, 1.5)),
        (stats.exp(normal), stats.lognorm(0.5, scale=np.exp(2))),
    ]:
        for law in map(sg.Distribution.of, (new, old)):
            assert [law.mean(), law.std()] == pytest.approx([old.mean(), old.std()], rel=1e-9)
            assert law.quantile(np.array([0.1, 0.9])) == pytest.approx(
                old.ppf([0.1, 0.9]), rel=1e-4
            )


@pytest.mark.parametrize("seed", range(3))
def test_a_formula_is_the_sum_of_its_monomials(seed):
    """One solve with numbers for the parameters is the expansion's value there."""
    values = dict(zip("abc", np.random.default_rng(seed).uniform(-1, 1, 3).tolist(), strict=True))
    source = "(a + x) * (2 - b * y) / (1 + x^2) - where(x < 0.5, c * a, -b) * -3 + c"
    square = sg.domains.unit_square(COMM, 0.5)
    random, fixed = (
        sg.Problem(square, 1, source, 1, parameters=p)
        for p in (dict.fromkeys("abc", "uniform"), values)
    )
    expected = sg.adapt(fixed).goal_value
    assert sg.adapt(random, indices=sg.IndexSet.total_degree(3, 2)).primal.apply(1)(
        values
    ) == pytest.approx(expected)
    assert sg.adapt(random).quantity(values) == pytest.approx(expected, abs=0.01 * abs(expected))


def test_a_quantity_shifts_and_scales():
    q = sg.adapt(rod("k", h=1, parameters={"k": stats.uniform(1, 1)}), 1e-4).quantity
    other = 32 - (q + 1) * 3.6 / 2
    assert other.sample(5) == pytest.approx(30.2 - 1.8 * q.sample(5))
    assert other.error_estimate == pytest.approx(1.8 * q.error_estimate)
    assert (-q - 1).mean() == -q.mean() - 1 and other.names == ("k",)
    with pytest.raises(TypeError):
        q * "2"

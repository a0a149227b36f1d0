"""Arithmetic with quantities. The two ends of a rod have the temperatures `left` and `right`."""

import pickle
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import COMM, warns
from scipy import stats

import sgfem_dolfinx as sg

pytestmark = pytest.mark.ranks


def run(method, left, right):
    ends = {"cold": "x < 1e-9", "hot": "x > 0.999"}
    problem = sg.Problem(
        sg.domains.unit_square(COMM, 0.5),
        1,
        goal={name: sg.Functional.boundary_mean(end) for name, end in ends.items()},
        boundary=[sg.Dirichlet("left", on=ends["cold"]), sg.Dirichlet("right", on=ends["hot"])],
        parameters={"left": left, "right": right},
    )
    return sg.adapt(problem, std_rtol=1e-3, method=method)


def assert_law(quantity, law):
    error = quantity.error_estimate
    assert error < 5e-3 * law.std()
    assert [quantity.mean(), quantity.std()] == pytest.approx(
        [law.mean(), law.std()], abs=3 * error + 1e-9
    )
    assert quantity.quantile(0.95) == pytest.approx(law.ppf(0.95), abs=0.01 * law.std())
    low, high = quantity.exceedance_range(law.isf(0.01))
    assert 0.005 < low < 0.01 < high < 0.02
    tail = law.expect(lb=law.ppf(0.95), conditional=True)
    assert quantity.tail_mean(0.95) == pytest.approx(tail, abs=0.02 * law.std())


def test_sums_and_differences(method, folder):
    result = run(method, stats.norm(1, 0.3), stats.norm(3, 0.4))
    result.save(folder / "run.sgfem")
    margin = sg.load(folder / "run.sgfem").quantities["hot"] - result.quantities["cold"]
    assert_law(margin, stats.norm(2, 0.5))
    assert margin.sobol_first() == pytest.approx([0.36, 0.64], abs=1e-3)
    assert margin({"left": 2, "right": 7}) == pytest.approx(5)
    cold, hot = result.quantities.values()
    assert_law(sum([2 * cold, hot, 1]) - cold, stats.norm(5, 0.5))
    assert (hot - hot).std() == 0
    assert (np.float64(2) * hot).error_estimate == 2 * hot.error_estimate
    assert_law(2**cold, stats.lognorm(0.3 * np.log(2), scale=2))


def test_products_quotients_and_other_functions(method):
    cold, hot = run(method, stats.lognorm(0.15), stats.lognorm(0.2, scale=3)).quantities.values()
    assert_law(hot * cold, stats.lognorm(0.25, scale=3))
    assert_law(pickle.loads(pickle.dumps(hot / cold)), stats.lognorm(0.25, scale=3))
    assert_law(6 / hot, stats.lognorm(0.2, scale=2))
    assert_law(np.log(hot * cold**2), stats.norm(np.log(3), 0.13**0.5))


def test_the_length_of_a_normal_vector(method):
    ux, uy = run(method, stats.norm(0, 2), stats.norm(0, 2)).quantities.values()
    assert_law(sg.combine(np.hypot, ux, uy), stats.rayleigh(scale=2))
    with warns("do not settle"):
        cauchy = ux / uy
    assert cauchy.quantile(0.75) == pytest.approx(1, abs=0.01)
    with pytest.raises(sg.InputError, match=r"not finite, with a chance of about 0\.5"):
        sg.combine(np.sqrt, ux)
    with pytest.raises(sg.InputError, match="takes arrays"):
        sg.combine(lambda *values: np.max(values), ux, uy)
    with pytest.raises(sg.InputError, match="different runs"):
        ux + run(method, stats.norm(0, 2), stats.norm(0, 1)).quantity


def test_a_combination_inherits_the_errors_of_its_parts(method):
    """On a coarse mesh the integral of u, which is y / 12, is off by far more than any sampling."""
    walls = [sg.Dirichlet(0, on="abs(x - 0.5) > 0.499")]
    law = stats.uniform(1, 1)
    problem = sg.Problem(
        sg.domains.unit_square(COMM), 1, "y_f", 1, boundary=walls, parameters={"y_f": law}
    )
    quantity = sg.adapt(problem, method=method).quantity
    square = quantity * quantity
    assert 0.3 < abs(square.mean() - law.moment(2) / 144) / square.error_estimate < 3


def test_a_quantity_shows_its_name_and_its_density(method):
    hot = run(method, stats.norm(1, 0.3), stats.norm(3, 0.4)).quantities["hot"]
    card = ElementTree.fromstring(hot._repr_html_())
    assert card.find("table/tr/th").text == "hot"
    outline = card.find("{*}svg/{*}polygon").get("points")
    x, y = np.array([pair.split(",") for pair in outline.split()], dtype=float).T
    assert x[y.argmin()] / x.max() == pytest.approx(0.5, abs=0.06)
    assert sg.plots.density(hot, samples=1000).get_xlabel() == "hot"
    assert sg.plots.sobol(hot).get_xlabel().startswith("hot")
    assert "svg" not in (0 * hot)._repr_html_()

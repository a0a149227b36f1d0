import itertools
import math

import numpy as np
import pytest
from scipy import sparse, special, stats

import sgfem_dolfinx as sg
from sgfem_dolfinx.stochastic.coupling import Coupling
from sgfem_dolfinx.stochastic.evaluation import basis_values
from sgfem_dolfinx.stochastic.indices import neighbours
from sgfem_dolfinx.stochastic.products import Products
from sgfem_dolfinx.stochastic.reciprocal import Reciprocal

BETA = {"name": "beta", "a": 2, "b": 5}


def rule(weight, low=-1.0, high=1.0):
    t, weights = np.polynomial.legendre.leggauss(150)
    y = low + (high - low) * (t + 1) / 2
    return y, weights * weight(y) / np.sum(weights * weight(y))


def jacobi_rule(a, b):
    y, weights = special.roots_jacobi(80, b - 1, a - 1)
    return y, weights / weights.sum()


@pytest.mark.parametrize(
    ("given", "quadrature", "tolerance"),
    [
        ("uniform", rule(np.ones_like), 1e-12),
        ("Truncated_Gaussian", rule(stats.norm.pdf), 1e-11),
        (BETA, jacobi_rule(2, 5), 1e-10),
        ({"name": "beta", "a": 0.5, "b": 0.5}, jacobi_rule(0.5, 0.5), 1e-10),
        (stats.beta(2, 5, loc=-1, scale=2), jacobi_rule(2, 5), 1e-8),
        (stats.beta(0.5, 3, loc=-1, scale=2), jacobi_rule(0.5, 3), 1e-7),
        (stats.truncnorm(-1, 3, loc=10, scale=2), rule(stats.norm(10, 2).pdf, 8, 16), 1e-8),
    ],
)
def test_polynomials_are_orthonormal_to_degree_50(given, quadrature, tolerance):
    y, weights = quadrature
    values = sg.Distribution.of(given).polynomials(y, 50)
    assert np.abs((values * weights) @ values.T - np.eye(51)).max() < tolerance


def test_truncated_gaussian_has_the_published_deviation():
    assert 1 / sg.Distribution.of("truncated-gaussian").std() == pytest.approx(1.8533616766)


@pytest.mark.parametrize(
    "law",
    [
        stats.triang(0.3),
        stats.truncnorm(-200, 200, scale=0.01),
        stats.rv_histogram(([1, 0, 3], [0.0, 1, 2, 3]), density=True),
        stats.binom(3, 0.2),
        stats.rv_discrete(values=([0.5, 2.25], [0.25, 0.75])),
    ],
)
def test_any_bounded_law_keeps_its_moments(law):
    ours = sg.Distribution.of(law)
    assert ours.mean() == pytest.approx(law.mean(), abs=1e-3 * law.std())
    assert ours.std() == pytest.approx(law.std(), rel=1e-3)
    draws = ours.draw(100_000, np.random.default_rng(1))
    assert draws.mean() == pytest.approx(law.mean(), abs=0.02 * law.std())


@pytest.mark.parametrize("shift", [1.3, 0.1, -0.7, 1e6 + 0.1])
def test_a_shifted_discrete_law_keeps_its_atoms(shift):
    for law, values, chances in [
        (stats.bernoulli(0.3, loc=shift), [0, 1], [0.7, 0.3]),
        (stats.binom(2, 0.1, shift), [0, 1, 2], [0.81, 0.18, 0.01]),
        (stats.randint(low=3, high=7, loc=shift), [3, 4, 5, 6], [0.25] * 4),
        (stats.rv_discrete(values=([0.5, 2.25], [0.4, 0.6]))(loc=shift), [0.5, 2.25], [0.4, 0.6]),
    ]:
        ours, mean = sg.Distribution.of(law), np.dot(values, chances)
        assert ours.mean() - shift == pytest.approx(mean, abs=1e-9)
        assert ours.std() ** 2 == pytest.approx(np.square(values - mean) @ chances)
        assert ours.quantile(np.cumsum(chances) - 1e-3) - shift == pytest.approx(values)


def test_a_discrete_law_with_mass_between_the_steps_is_refused():
    class Halves(stats.rv_discrete):
        def _pmf(self, k):
            return np.full(np.shape(k), 1 / 3)

    with pytest.raises(sg.InputError, match=r"probability 0\.666667 on the steps of 1"):
        sg.Distribution.of(Halves(a=0, b=1, inc=0.5))


def test_equal_laws_are_built_once():
    def histogram(counts):
        return sg.Distribution.of(stats.rv_histogram((counts, [0.0, 1, 2]), density=True))

    first, again, other = (sg.Distribution.of(stats.uniform(1, width)) for width in (2, 2, 3))
    assert first is again
    assert other.mean() == pytest.approx(2.5)
    rising = histogram([1, 3])
    assert histogram([1, 3]) is rising
    assert histogram([3, 1]).mean() == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("given", "law"),
    [
        ("uniform", stats.uniform(-1, 2)),
        ("truncated-gaussian", stats.truncnorm(-1, 1)),
        (BETA, stats.beta(2, 5, -1, 2)),
    ],
)
def test_named_laws_have_scipys_quantiles(given, law):
    p = np.linspace(0, 1, 11)
    assert sg.Distribution.of(given).quantile(p) == pytest.approx(law.ppf(p), abs=1e-10)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (stats.multivariate_normal([0, 0]), "that of one variable"),
        (stats.lognorm(3), "log_std must be at most 2.5"),
        (stats.norm([0, 1]), "not arrays"),
        (stats.beta, "freeze"),
        (stats.beta(-1, 1), "invalid"),
        ("unifrom", "did you mean 'uniform'"),
        ({"name": "beta", "a": 0, "b": 1}, "a must be at least"),
        (3, "name or a frozen"),
    ],
)
def test_bad_distributions(given, message):
    with pytest.raises(sg.InputError, match=message):
        sg.Distribution.of(given)


def random_indices(seed):
    return sg.IndexSet(np.random.default_rng(seed).integers(0, 3, (7, 3)).tolist())


@pytest.mark.parametrize("seed", range(5))
def test_detail_set_is_all_neighbours(seed):
    indices = random_indices(seed)
    members = np.array([[*nu, 0, 0, 0, 0][:4] for nu in indices])
    expected = {
        nu for nu in itertools.product(range(4), repeat=4) if np.abs(members - nu).sum(1).min() == 1
    }
    assert {(*nu, 0, 0, 0, 0)[:4] for nu in neighbours(indices, 4)} == expected


@pytest.mark.parametrize("seed", range(3))
def test_stochastic_matrices_equal_quadrature(seed):
    laws = [sg.Distribution.of(given) for given in ("uniform", BETA, {**BETA, "a": 7})]
    rules = [special.roots_jacobi(6, b - 1, a - 1) for a, b in ((1, 1), (2, 5), (7, 5))]
    y = np.array(list(itertools.product(*(nodes for nodes, _ in rules))))
    weights = np.prod(list(itertools.product(*(w / w.sum() for _, w in rules))), axis=1)
    columns = random_indices(seed)
    rows = [*columns, *neighbours(columns, 3)]
    left, right = (np.array(list(basis_values(nus, laws, y))) for nus in (rows, columns))
    terms = [(), (1,), (2,), (3,), (1, 3), (1, 2, 3)]
    coupling = Coupling(rows, columns, lambda m: laws[m - 1], terms)
    for term in terms:
        factor = (y - weights @ y)[:, [m - 1 for m in term]].prod(axis=1)
        expected = (left * weights * factor) @ right.T
        assert coupling.matrix(term).toarray() == pytest.approx(expected, abs=1e-12)


def test_index_sets():
    assert len(sg.IndexSet.total_degree(5, 3)) == math.comb(8, 3)
    assert list(sg.IndexSet([[1, 0], (1,), [0, 2]])) == [(), (1,), (0, 2)]
    assert sg.IndexSet([[0] * 499 + [1]]).num_parameters == 500
    for make, message in [
        (lambda: sg.IndexSet.total_degree(100, 20), "limit is 5,000"),
        (lambda: neighbours(sg.IndexSet.total_degree(1000, 1), 1000), "on their product"),
        (lambda: sg.IndexSet([[-1]]), "at least 0"),
        (lambda: sg.IndexSet([[1.5]]), "whole"),
        (lambda: sg.IndexSet([1, 2]), "lists of degrees"),
        (lambda: sg.IndexSet([[201]]), "degree 200"),
    ]:
        with pytest.raises(sg.InputError, match=message):
            make()


@pytest.fixture
def polynomial():
    """1 + 2 y_1 + 3 y_1 y_2 in uniform parameters, where P_1 = sqrt(3) y."""
    laws = [sg.Distribution.of("uniform")] * 2
    return sg.Expansion([(), (1,), (1, 1)], [1, 2 / 3**0.5, 1], laws)


def test_expansion_statistics(polynomial):
    assert polynomial.variance() == pytest.approx(4 / 3 + 1)
    assert polynomial.sobol_first() == pytest.approx([4 / 7, 0])
    assert polynomial.sobol_total() == pytest.approx([1, 3 / 7])
    y = np.random.default_rng(0).uniform(-1, 1, (3, 20_000, 4))
    assert np.allclose(polynomial(y), 1 + 2 * y[..., 0] + 3 * y[..., 0] * y[..., 1])
    assert polynomial([0.5, 1]) == pytest.approx(3.5)


class Row:
    """What is used of a pandas Series; like that, it is no Mapping and converts to an array."""

    def __init__(self, labels, values):
        self.labels, self.values = labels, np.array(values)

    def keys(self):
        return self.labels

    def __getitem__(self, label):
        return self.values[..., self.labels.index(label)]

    def __array__(self, dtype=None, copy=None):
        return self.values


class Table(Row):
    """The same of a DataFrame. That of Polars has columns, but no keys."""

    keys = None
    columns = property(Row.keys)


def test_tables_are_read_by_name(polynomial):
    rows = [[1.0, 0.5], [0.0, -1.0]]
    assert polynomial(Table(["y_2", "y_1"], rows)) == pytest.approx([3.5, -1])
    assert polynomial(Row(["y_2", "y_1"], rows[0])) == pytest.approx(3.5)
    assert polynomial(np.rec.fromrecords(rows, names="y_2,y_1")) == pytest.approx([3.5, -1])
    assert polynomial(Table(["y_1"], [[0.5]])) == pytest.approx([2])
    assert polynomial(Table([0, 1], rows)) == pytest.approx([4.5, 1])
    with pytest.warns(match="taken in order: y_1, y_2"):
        assert polynomial(Table(["a", "b"], rows)) == pytest.approx([4.5, 1])
    for labels, message in [(["y_1", "y2"], "did you mean 'y_2'"), (["y_1", "y_1"], "y_1 twice")]:
        with pytest.raises(sg.InputError, match=message):
            polynomial(Table(labels, rows))


def test_expansion_sampling(polynomial):
    assert np.array_equal(polynomial.sample(99, seed=4), polynomial.sample(99, seed=4))
    assert not np.array_equal(polynomial.sample(99, seed=4), polynomial.sample(99, seed=5))
    law = sg.Distribution.of(BETA)
    identity = sg.Expansion([(), (1,)], [law.mean(), law.std()], [law])
    exact = stats.beta(2, 5, -1, 2)
    assert identity.quantile([0.1, 0.9]) == pytest.approx(exact.ppf([0.1, 0.9]), abs=3e-3)
    assert identity.exceedance(0.2) == pytest.approx(exact.sf(0.2), abs=1e-3)


@pytest.mark.parametrize(
    ("y", "message"), [([0.0], "at least 2"), ([0, 1.5], "y_2 = 1.5"), ([np.nan, 0], "y_1")]
)
def test_expansion_refuses_bad_parameters(polynomial, y, message):
    with pytest.raises(sg.InputError, match=message):
        polynomial(y)


LAWS = ["uniform", BETA, stats.loguniform(0.01, 1), stats.binom(3, 0.2)]


@pytest.mark.parametrize("seed", range(4))
def test_products_and_horners_rule_equal_the_plain_formula(seed):
    generator, laws = np.random.default_rng(seed), [sg.Distribution.of(law) for law in LAWS]
    rows, columns = (sg.IndexSet(generator.integers(0, 4, (9, 4)).tolist()) for _ in range(2))
    terms = generator.normal(size=(len(rows), len(columns)))
    products = Products(laws)
    products.add(rows, columns, sparse.coo_array(terms))
    found = products.terms(0.0)
    y = np.column_stack([law.draw(50, generator) for law in laws])
    left, right = (np.array(list(basis_values(nus, laws, y))) for nus in (rows, columns))
    expansion = sg.Expansion(list(found), list(found.values()), laws)
    assert expansion(y) == pytest.approx(np.einsum("ks,kn,ns->s", left, terms, right), rel=1e-7)


@pytest.mark.parametrize("least", [0.9, 0.1, 1e-3])
def test_reciprocal_moments_equal_quadrature(least):
    first, second = sg.Distribution.of("uniform"), sg.Distribution.of(BETA)
    (s, v), (t, w) = jacobi_rule(1, 1), jacobi_rule(2, 5)
    b = least + (1 - least) * (0.75 * (1 + s[:, None]) + 0.25 * (1 - t) / (1 - second.mean()))
    weights = np.outer(v * first.polynomials(s, 3)[3] ** 2, w * second.polynomials(t, 1)[1] ** 2)
    found = Reciprocal(least, ((first, -1, 0.75), (second, 1, 0.25)), 3)(np.array([[3, 1]]))
    assert found.ravel() == pytest.approx([np.sum(weights / b**p) for p in (1, 2)], rel=1e-6)


def test_a_probability_has_the_range_that_the_error_allows():
    """For Q = y, an error e can move the mass sqrt(e) across a threshold."""
    law = sg.Distribution.of("uniform")
    exact, rough = (sg.Expansion([(), (1,)], [0, law.std()], [law], 1, e) for e in (0.0, 1e-2))
    assert rough.exceedance_range([0.5, 0.9]) == pytest.approx(
        np.array([[0.15, 0.35], [0, 0.15]]), abs=2e-3
    )
    low, high = exact.exceedance_range(0.5, samples=10_000)
    assert high - low == pytest.approx(4 * (0.25 * 0.75 / 10_000) ** 0.5, rel=0.02)
    with pytest.warns(UserWarning, match=r"P\(Q > 2\) is too small to resolve.* below 0.01$"):
        assert rough.exceedance(2) == 0

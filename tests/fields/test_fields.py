import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, integral
from scipy import stats

import sgfem_dolfinx as sg

BOX = [(-1, -1), (1, 1)]
X = np.vstack([np.random.default_rng(0).uniform(-1, 1, (2, 40)), np.zeros(40)])


def modes_at(field, count, x=X):
    return np.array([field.mode(m)(x) * field.distribution(m).std() for m in range(1, count + 1)])


def test_fourier_modes():
    field = sg.fields.fourier(1, 0.5, 2)
    for m, (i, j) in {1: (0, 1), 2: (1, 0), 3: (0, 2), 4: (1, 1), 5: (2, 0), 60: (5, 5)}.items():
        expected = 0.5 / m**2 * np.cos(2 * np.pi * i * X[0]) * np.cos(2 * np.pi * j * X[1])
        assert field.mode(m)(X) == pytest.approx(expected, abs=1e-14)


def test_exponential_eigenvalues_and_their_order():
    one, two, three = 1.47762162, 0.27600755, 0.09017697
    expected = [one * one, two * one, one * two, three * one, one * three, two * two]
    field = sg.fields.exponential(BOX, 2, 1, 2)
    assert np.diff([4 * field.variance_share(m) for m in range(7)]) == pytest.approx(expected)
    mirrored = X * [[-1], [1], [1]]
    signs = modes_at(field, 6, mirrored) / modes_at(field, 6)
    assert signs[:, 0] == pytest.approx([1, -1, 1, 1, 1, -1])


def test_exponential_expansion_sums_to_its_covariance():
    lengths = np.array([3.0, 1.5])
    field = sg.fields.exponential(
        [(-1, -1), (2, 1)], 0, 0.5, lengths, distribution=stats.beta(2, 3)
    )
    modes = modes_at(field, 900)
    exact = 0.25 * np.exp(-np.sum(np.abs(X[:2, :, None] - X[:2, None]).T / lengths, axis=2))
    assert np.abs(modes.T @ modes - exact).max() < 0.01


@pytest.mark.ranks
@pytest.mark.parametrize(
    "kernel",
    ["separable-exponential", lambda x, y: np.exp(-abs(x[0] - y[0]) / 2 - abs(x[1] - y[1]))],
)
def test_computed_expansion_matches_the_closed_form(kernel):
    computed = sg.fields.covariance(
        sg.domains.square(COMM), 1, 0.2, (2, 1), kernel=kernel, num_modes=6
    )
    exact = sg.fields.exponential(BOX, 1, 0.2, (2, 1))
    assert np.abs(modes_at(computed, 6)) == pytest.approx(np.abs(modes_at(exact, 6)), abs=4e-4)
    assert computed.variance_share() == pytest.approx(exact.variance_share(6), rel=2e-3)


@pytest.mark.parametrize(
    ("options", "kernel", "tolerance"),
    [
        ({"kernel": "gaussian"}, lambda r: np.exp(-(r**2)), 1e-3),
        (
            {"kernel": "Matérn", "smoothness": 2.5},
            lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
            2e-3,
        ),
        ({"kernel": "exponential"}, lambda r: np.exp(-r), 0.1),
    ],
)
def test_computed_expansion_on_the_l_shape(options, kernel, tolerance):
    mesh = sg.domains.l_shape(COMM, h=1 / 16)
    field = sg.fields.covariance(mesh, 1, 1, (3, 2), num_modes=25, **options)
    x = X[:, np.maximum(X[0], X[1]) > 0]
    modes = modes_at(field, field.num_modes, x)
    distances = np.linalg.norm((x[:2, :, None] - x[:2, None]).T / (3, 2), axis=2)
    assert np.abs(modes.T @ modes - kernel(distances)).max() < tolerance
    first, second = (fem.Function(fem.functionspace(mesh, ("P", 2))) for _ in range(2))
    first.interpolate(field.mode(1))
    second.interpolate(field.mode(2))
    assert integral(first * second * ufl.dx) == pytest.approx(0, abs=2e-3)
    # Both the area and 1 / Var y are 3.
    assert integral(first * first * ufl.dx) / 9 == pytest.approx(field.variance_share(1), rel=1e-3)


@pytest.mark.ranks
def test_multiple_eigenvalues_do_not_depend_on_the_ranks():
    from mpi4py import MPI

    meshes = sg.domains.square(COMM), sg.domains.square(MPI.COMM_SELF, h=0.5)
    here, alone = (sg.fields.covariance(m, 1, 1, kernel="gaussian", num_modes=2) for m in meshes)
    assert modes_at(here, 2) == pytest.approx(modes_at(alone, 2), abs=1e-3)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": lambda x, y: x[0]}, "not symmetric"),
        ({"kernel": lambda x, y: 1 - np.abs(x - y).sum(axis=0) ** 3}, "not positive"),
        ({"correlation_length": 1e-4}, "too short"),
        ({"correlation_length": (1, 1, 1)}, "one number or 2"),
    ],
)
def test_bad_covariances(options, message):
    with pytest.raises(sg.InputError, match=message):
        sg.fields.covariance(sg.domains.square(COMM), 1, 1, num_modes=3, **options)

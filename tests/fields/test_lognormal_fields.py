import types

import numpy as np
import pytest
from helpers import COMM, assert_statistics, moments, rod
from scipy import stats

import sgfem_dolfinx as sg
from sgfem_dolfinx import fitted

pytestmark = [pytest.mark.ranks, pytest.mark.filterwarnings("ignore:the modes that num_modes")]
SMOOTH = {"correlation_length": 2, "kernel": "gaussian", "num_modes": 3}


def square():
    return sg.domains.unit_square(COMM)


def test_both_pairs_give_one_field():
    physical = sg.fields.lognormal(square(), mean=1e-5, std=8e-6, **SMOOTH)
    variance = np.log(1.64)
    pair = {"log_mean": np.log(1e-5) - variance / 2, "log_std": variance**0.5}
    logarithmic = sg.fields.lognormal(square(), **pair, **SMOOTH)
    values = [sg.adapt(rod(field)).goal_value for field in (physical, logarithmic)]
    assert values[0] == pytest.approx(values[1], rel=1e-10)
    assert repr(physical) == repr(logarithmic)
    assert "mean=1e-05, std=8e-06, log_mean=-11.76, log_std=0.7033, 3 modes with 99." in repr(
        physical
    )


def test_the_mean_and_the_deviation_may_vary():
    """E[1 / a] = (1 + (std / mean)^2) / mean, and the field is constant across the rod."""
    options = {"kernel": lambda x, y: np.exp(-((x[0] - y[0]) ** 2) / 4)}
    field = sg.fields.lognormal(square(), mean="1 + 3 * (x > 0.5)", std=0.8, **options)
    result = sg.adapt(rod(field, degree=2), rtol=1e-3)
    assert result.goal_value == pytest.approx((1.64 + 1.04 / 4) / 2, abs=3 * result.error_estimate)
    assert "mean varies, std=0.8" in repr(field)


@pytest.mark.parametrize("num_modes", [None, 1])
@pytest.mark.parametrize("slope", [0.0, 0.6], ids=["uniform", "kriged"])
@pytest.mark.parametrize("stated", ["log_mean", "mean"])
def test_a_kernel_whose_diagonal_is_not_one(stated, slope, num_modes, monkeypatch):
    """log a = centre(x) + y t(x), and the rod's goal is the integral of 1 / a."""
    monkeypatch.setattr(fitted, "KL_DENSE_NODES", 400)

    def shape(x):
        return slope * x if slope else np.full_like(x, 0.4)

    pair = {"log_mean": 0, "log_std": 1}
    if stated == "mean":
        pair = {"mean": 1, "std": np.expm1(1) ** 0.5}  # the same log_std
    field = sg.fields.lognormal(
        square(), **pair, kernel=lambda x, y: shape(x[0]) * shape(y[0]), num_modes=num_modes
    )
    t = shape((np.arange(500) + 0.5) / 500)
    centre = -(t**2) / 2 if stated == "mean" else 0
    truth = moments(lambda y: np.exp(-centre - np.outer(y, t)).mean(axis=1), [stats.norm()])
    assert_statistics(sg.adapt(rod(field, degree=2), rtol=2e-3), truth)
    assert ("diagonal varies" if slope else "log_std=0.4,") in repr(field)


def test_the_scale_may_stand_in_the_kernel_or_in_log_std(monkeypatch):
    """The estimate counts the modes that are not in view, so it must agree too."""
    monkeypatch.setattr(fitted, "KL_DENSE_NODES", 400)

    def run(log_std, variance):
        def kernel(x, y):
            return variance * np.exp(-np.linalg.norm(x - y, axis=0))

        return sg.adapt(
            rod(sg.fields.lognormal(square(), log_mean=0, log_std=log_std, kernel=kernel))
        )

    plain, scaled = run(0.4, 1.0), run(0.1, 16.0)
    assert scaled.safeguards["unseen modes"] > 0.01
    assert scaled.goal_value == pytest.approx(plain.goal_value, rel=1e-8)
    assert scaled.error_estimate == pytest.approx(plain.error_estimate, rel=1e-6)


def model(**changes):
    """What is used of a GSTools model: here a Gaussian one, stretched along the diagonal."""

    def correlation(gaps):
        return np.exp(-(((gaps[0] + gaps[1]) / 3) ** 2) - (gaps[0] - gaps[1]) ** 2)

    parts = {"dim": 2, "var": 0.25, "nugget": 0, "len_scale_vec": [2, 0.7], "angles": [0.8]}
    return types.SimpleNamespace(**{**parts, "cor_spatial": correlation, **changes})


def test_a_gstools_model_gives_the_correlation_and_the_variance():
    field = sg.fields.lognormal(square(), log_mean=0, kernel=model())
    x = np.vstack([np.random.default_rng(0).random((2, 6)), np.zeros(6)])
    modes = np.array([field.exponent.mode(m)(x) for m in range(1, field.num_modes + 1)])
    expected = model().cor_spatial(x[:, :, None] - x[:, None])
    assert modes.T @ modes == pytest.approx(expected, abs=1e-3)
    assert "log_std=0.5," in repr(field)


def layered_model(lengths, angle=0.0, rescale=1.0):
    """A Gaussian model as GSTools makes it."""
    axes = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    stretch = rescale * axes / np.array(lengths)[:, None]
    return model(
        len_scale_vec=lengths,
        angles=[angle],
        rescale=rescale,
        main_axes=lambda: axes,
        cor_spatial=lambda gaps: np.exp(-np.sum((stretch @ gaps) ** 2, axis=0)),
    )


@pytest.mark.parametrize(
    ("kernel", "lengths"),
    [
        (layered_model([0.01, 0.01], rescale=0.01), (1, 1)),
        (layered_model([5, 0.06], angle=1e-6), (5, 0.06)),
        (layered_model([5, 0.06], angle=np.pi / 2), (0.06, 5)),
    ],
)
def test_a_gstools_model_equals_the_plain_kernel(kernel, lengths, monkeypatch):
    monkeypatch.setattr(fitted, "KL_FFT_NODES", 600)  # square cells then resolve 0.09
    field = sg.fields.covariance(square(), 0, 1, kernel=kernel, num_modes=2)
    plain = sg.fields.covariance(square(), 0, 1, lengths, kernel="gaussian", num_modes=2)
    assert field.variance_share() == pytest.approx(plain.variance_share(), rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mean": 1, "log_std": 1}, "no mixture; it got mean and log_std"),
        ({"mean": 1, "std": 1, "log_mean": 0}, "no mixture"),
        ({}, "none of them"),
        ({"mean": 1, "std": 1}, "needs a correlation_length"),
        ({"mean": -1, "std": 1, **SMOOTH}, "mean must be above 0"),
        ({"log_mean": 0, "log_std": 7, **SMOOTH}, "log_std must be at most 5"),
        ({"mean": "x - 0.5", "modes": [1]}, r"mean must be positive, but is -0\.\d+ at"),
        ({"log_mean": 0, "modes": ["9 * x"]}, "log_std must be at most 5, but is"),
        ({"mean": 1, "std": 1, "modes": [1]}, "with nothing else"),
        ({"mean": 1, "std": 1e200, **SMOOTH}, "std / mean must be at most"),
        ({"mean": 1, "modes": lambda m: 1}, "must come as a list"),
        ({"log_mean": 0, "kernel": layered_model([1, 1], rescale=1e3)}, "rescale is too short"),
        ({"log_mean": 0, "kernel": layered_model([1, 1e-3], angle=0.8)}, "too short"),
        ({"log_mean": 0, "kernel": model(dim=3)}, "dim=2"),
        ({"log_mean": 0, "kernel": model(nugget=0.1)}, "nugget"),
        ({"log_mean": 0, "kernel": model(), "correlation_length": 3}, "its own len_scale"),
    ],
)
def test_bad_fields(options, message):
    with pytest.raises(sg.InputError, match=message):
        rod(sg.fields.lognormal(square(), **options))

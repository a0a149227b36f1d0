"""Random coefficients a(x, y) in independent parameters y_m: affine and log-normal ones."""

from .base import AffineField, affine
from .drawing import draw
from .karhunen_loeve import covariance
from .lognormal import LogNormalField, lognormal
from .separable import exponential
from .waves import fourier

__all__ = [
    "AffineField",
    "LogNormalField",
    "affine",
    "covariance",
    "draw",
    "exponential",
    "fourier",
    "lognormal",
]

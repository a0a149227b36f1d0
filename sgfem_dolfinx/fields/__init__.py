"""Random coefficients a(x, y) that are affine in independent, bounded parameters y_m."""

from .base import AffineField, affine
from .karhunen_loeve import covariance
from .separable import exponential
from .waves import fourier

__all__ = ["AffineField", "affine", "covariance", "exponential", "fourier"]

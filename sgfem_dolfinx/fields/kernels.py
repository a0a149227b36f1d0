"""Covariance kernels, and their matrices on the nodes of a lattice. Nothing here is collective."""

from collections.abc import Callable

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from .eigenmodes import CovarianceMatrix
from .lattice import Lattice

KERNELS = ("exponential", "separable-exponential", "gaussian", "matern")

#: kernel(x, x') for two arrays of points (3, n).
Kernel = Callable[[Floats, Floats], Floats]
#: A stationary kernel as a function of the gaps x - x', of shape (dim, n). It is 1 at 0.
Correlation = Callable[[Floats], Floats]

#: Up to these fractions of its entries, a matrix is symmetric, and its diagonal is constant.
_ASYMMETRY_BY_ROUNDING = 1e-10
_VARIATION_BY_ROUNDING = 1e-12


def named_correlation(name: str, smoothness: float, lengths: Floats, gaps: Floats) -> Floats:
    """One of the `KERNELS` at the gaps x - x', of shape (dim, n).

    With r = |gaps / lengths| they are exp(-r), the same with the 1-norm, exp(-r^2), and
    2^(1 - nu) / Gamma(nu) s^nu K_nu(s), where nu is the smoothness and s = sqrt(2 nu) r.
    """
    from scipy import special

    scaled_gaps = gaps / lengths[:, None]
    if name == "separable-exponential":
        return np.exp(-np.linalg.norm(scaled_gaps, ord=1, axis=0))
    r = np.linalg.norm(scaled_gaps, ord=2, axis=0)
    if name == "exponential":
        return np.exp(-r)
    if name == "gaussian":
        return np.exp(-(r**2))
    nu = smoothness
    s = np.sqrt(2 * nu) * r
    with np.errstate(all="ignore"):
        values = 2 ** (1 - nu) / special.gamma(nu) * s**nu * special.kv(nu, s)
    return np.where(np.isfinite(values), values, 1)  # at and next to r = 0


def stationary_matrix(correlation: Correlation, lattice: Lattice) -> CovarianceMatrix:
    """The matrix of a stationary kernel, whose product with a vector is a convolution.

    That is done by FFT on a periodic lattice of twice the size, so that nothing wraps round.
    """
    from scipy import fft

    padded_shape = [fft.next_fast_len(2 * size - 1, real=True) for size in lattice.shape]
    gaps_by_axis = []
    for size, spacing in zip(padded_shape, lattice.spacing, strict=True):
        steps = (np.arange(size) + size // 2) % size - size // 2  # 0, 1, 2, ..., -2, -1
        gaps_by_axis.append(steps * spacing)
    gaps = np.array(np.meshgrid(*gaps_by_axis, indexing="ij")).reshape(len(padded_shape), -1)
    kernel_transform = fft.rfftn(np.reshape(correlation(gaps), padded_shape))
    unpadded = tuple(slice(size) for size in lattice.shape)

    def product(vector: Floats) -> Floats:
        transform = kernel_transform * fft.rfftn(vector.reshape(lattice.shape), padded_shape)
        return fft.irfftn(transform, padded_shape)[unpadded].ravel()

    return CovarianceMatrix(product, diagonal=1.0)


def between(kernel: Kernel, x: Floats, others: Floats) -> Floats:
    """The matrix kernel(x_i, others_j), for two arrays of points (3, any)."""
    rows = [kernel(np.repeat(point[:, None], others.shape[1], axis=1), others) for point in x.T]
    matrix = np.array(rows, dtype=np.float64)
    if matrix.shape != (x.shape[1], others.shape[1]) or not np.isfinite(matrix).all():
        raise InputError("the kernel must return n finite numbers for two arrays of shape (3, n)")
    return matrix


def dense_matrix(kernel: Kernel, lattice: Lattice) -> CovarianceMatrix:
    """The matrix of any kernel, stored whole. It is refused unless it is finite and symmetric."""
    x = lattice.nodes()
    matrix = between(kernel, x, x)
    rounding = _ASYMMETRY_BY_ROUNDING * np.abs(matrix).max()
    if not np.allclose(matrix, matrix.T, rtol=0, atol=rounding):
        raise InputError("the kernel is not symmetric, so it is no covariance")
    diagonal = matrix.diagonal().copy()  # a view would keep the whole matrix
    if np.ptp(diagonal) <= _VARIATION_BY_ROUNDING * abs(diagonal[0]):
        return CovarianceMatrix(matrix.dot, diagonal=float(diagonal[0]))
    return CovarianceMatrix(matrix.dot, diagonal)

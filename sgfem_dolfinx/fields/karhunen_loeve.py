"""Karhunen-Loève expansions computed on any domain, by Nyström's method on a lattice."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..arrays import Floats
from ..data.functions import Data
from ..errors import InputError, choice, integer, number
from ..mesh.grid import starting_grid
from ..parallel import on_root, one_thread_per_rank
from .base import AffineField, Series, lengths_of
from .lattice import Lattice

KERNELS = ("exponential", "separable-exponential", "gaussian", "matern")
MAX_MODES = 300
_FFT_NODES, _DENSE_NODES = 33_000, 3_000
_TIE = 1e-4


class _Computed(Series):
    def __init__(
        self, mean: Data, std: float, lattice: Lattice, shares: Floats, table: Floats, law: Any
    ) -> None:
        super().__init__(mean, len(shares), law)
        self._std, self._lattice, self._shares, self._table = std, lattice, shares, table

    def values(self, x: Floats, modes: Sequence[int]) -> Iterator[Floats]:
        hats = self._lattice.hats(x.reshape(3, -1))
        for m in modes:
            scale = self._std / self.distribution(m).std()
            yield scale * (hats @ self._table[m - 1]).reshape(x.shape[1:])

    def variance_share(self, modes: int | None = None) -> float:
        return float(self._shares[:modes].sum())


@one_thread_per_rank()
def covariance(
    mesh: Any,
    mean: Data,
    std: float,
    correlation_length: Any = 1.0,
    *,
    kernel: str | Callable[[Floats, Floats], Floats] = "exponential",
    smoothness: float = 1.5,
    num_modes: int = 30,
    distribution: Any = "uniform",
) -> AffineField:
    """The leading Karhunen-Loève modes of the covariance std^2 kernel(x, x'). Collective.

    The field is scaled as in `exponential`; its `variance_share()` says how much the modes hold.
    The eigenproblem lives on a lattice of fixed size over the domain, whatever the mesh.

    Args:
        mesh: The domain.
        mean: A function of space.
        std: The standard deviation at each point.
        correlation_length: One number, or one for each axis; r is the distance in these units.
        kernel: `"exponential"`, exp(-r); `"gaussian"`, exp(-r^2); `"matern"`, with the argument
            sqrt(2 smoothness) r; `"separable-exponential"`, the kernel of `exponential`; or a
            callable of two arrays of shape (3, n), which gets the coordinates unscaled.
        smoothness: The Matérn kernel's nu.
        num_modes: How many modes to keep, at most; modes at rounding level are dropped.
        distribution: As in `affine`.
    """
    std, count = number("std", std, 0), integer("num_modes", num_modes, 1, MAX_MODES)
    smoothness = number("smoothness", smoothness, 0.1, 50)
    name = None if callable(kernel) else choice("kernel", str(kernel).replace("é", "e"), KERNELS)
    grid = starting_grid(mesh)
    lengths = lengths_of(correlation_length, grid.dim)
    lattice = Lattice(grid.box(), lengths, _FFT_NODES if name else _DENSE_NODES)
    if name and np.any(lattice.spacing > lengths / 2):
        raise InputError(
            "correlation_length is too short for this domain: the lattice that resolves the "
            f"covariance has a spacing of {lattice.spacing.max():.3g}"
        )
    weights = lattice.weights(grid)

    def expand() -> tuple[Floats, Floats]:
        if name:
            product = _convolution(name, smoothness, lattice, lengths)
            return _eigenpairs(product, 1.0, weights, count)
        matrix = _dense(kernel, lattice)
        return _eigenpairs(matrix.dot, np.diag(matrix), weights, count)

    return _Computed(mean, std, lattice, *on_root(grid.comm, expand), distribution)


def _convolution(name: str, nu: float, lattice: Lattice, lengths: Floats) -> Callable:
    """The product with a stationary kernel's matrix, by FFT on a lattice of twice the size."""
    from scipy import fft, special

    padded = [fft.next_fast_len(2 * n - 1, real=True) for n in lattice.shape]
    steps = [np.minimum(np.arange(n), n - np.arange(n)) for n in padded]
    units = lattice.spacing / lengths
    gaps = np.meshgrid(*map(np.multiply, steps, units), indexing="ij")
    r = np.sum(gaps, axis=0) if name == "separable-exponential" else np.linalg.norm(gaps, axis=0)
    values = np.exp(-(r**2) if name == "gaussian" else -r)
    if name == "matern":
        s = np.sqrt(2 * nu) * r
        with np.errstate(all="ignore"):
            values = 2 ** (1 - nu) / special.gamma(nu) * s**nu * special.kv(nu, s)
        values[~np.isfinite(values)] = 1  # at and next to r = 0
    spectrum, window = fft.rfftn(values), tuple(map(slice, lattice.shape))
    return lambda v: fft.irfftn(spectrum * fft.rfftn(v.reshape(lattice.shape), padded), padded)[
        window
    ].ravel()


def _dense(kernel: Any, lattice: Lattice) -> Floats:
    x = lattice.nodes()
    n = x.shape[1]
    rows = [kernel(np.repeat(x[:, [i]], n, axis=1), x) for i in range(n)]
    matrix = np.array(rows, dtype=np.float64)
    if matrix.shape != (n, n) or not np.isfinite(matrix).all():
        raise InputError("the kernel must return n finite numbers for two arrays of shape (3, n)")
    if not np.allclose(matrix, matrix.T, rtol=0, atol=1e-10 * np.abs(matrix).max()):
        raise InputError("the kernel is not symmetric, so it is no covariance")
    return matrix


def _eigenpairs(
    product: Callable, diagonal: Any, weights: Floats, count: int
) -> tuple[Floats, Floats]:
    """The modes' shares of the variance, and sqrt(lambda_m) phi_m at the nodes."""
    from scipy.sparse import linalg

    root, n = np.sqrt(weights), len(weights)
    operator = linalg.LinearOperator((n, n), lambda v: root * product(root * v.ravel()), dtype="d")
    generator = np.random.default_rng(0)
    # A few more than wanted, so that a multiple eigenvalue at the cut is found whole.
    values, vectors = linalg.eigsh(operator, count + 6, v0=generator.standard_normal(n), tol=1e-11)
    if values.min() < -1e-8 * np.abs(values).max() or values.max() <= 0:
        raise InputError("the kernel is not positive semidefinite, so it is no covariance")
    order = np.argsort(-values)[: np.count_nonzero(values > 1e-9 * values.max())]
    values = values[order]
    table = np.array([product(root * v) for v in vectors[:, order].T]) / np.sqrt(values)[:, None]
    # Signs, and the basis of a multiple eigenvalue, must not be left to rounding. A rotation
    # among modes leaves their covariance as it is.
    gaps = np.flatnonzero(values[1:] < (1 - _TIE) * values[:-1]) + 1
    for group in np.split(table, gaps):
        turn, triangle = np.linalg.qr(group @ (root * generator.standard_normal((len(group), n))).T)
        group[:] = (turn * np.sign(np.diag(triangle))).T @ group
    return values[:count] / np.sum(weights * diagonal), table[:count]

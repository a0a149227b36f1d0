"""Karhunen-Loève expansions computed on any domain, by Nyström's method on a lattice."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..arrays import Floats
from ..data.functions import Data
from ..errors import InputError, choice, integer, number
from ..mesh.grid import starting_grid
from ..parallel import on_root, one_thread_per_rank
from .base import AffineField, Series, lengths_of
from .eigenmodes import Modes, further_modes, leading_modes
from .gstools_models import is_model, lattice_of_model
from .lattice import Lattice

KERNELS = ("exponential", "separable-exponential", "gaussian", "matern")
MAX_MODES, _FIRST_MODES = 300, 30
_FFT_NODES, _DENSE_NODES = 33_000, 3_000


class ComputedSeries(Series):
    """Modes past the first ones are computed in rounds, on each rank as it needs them.

    `kernel()` gives the product with the covariance matrix, and its diagonal.
    """

    def __init__(
        self, mean: Data, std: float, law: Any, lattice: Lattice, kernel: Any, first: Modes
    ) -> None:
        super().__init__(mean, len(first.table), law)
        self._std, self._lattice, self._kernel, self._modes = std, lattice, kernel, first
        self.limit = self._asked = len(first.table)

    def _compute(self, modes: int) -> None:
        while self._asked < min(modes, self.limit or 0) and self._asked == len(self._modes.table):
            self._asked = min(2 * self._asked, MAX_MODES)
            weights = self._lattice.weights
            self._modes = further_modes(self._kernel()[0], weights, self._modes, self._asked)
            self.num_modes = min(len(self._modes.table), self.limit or 0)

    def values(self, x: Floats, modes: Sequence[int]) -> Iterator[Floats]:
        self._compute(max(modes, default=0))
        hats, table = self._lattice.hats(x.reshape(3, -1)), self._modes.table
        for m in modes:
            scale = self._std / self.distribution(m).std() * (m <= len(table))  # else rounding
            yield scale * (hats @ table[min(m, len(table)) - 1]).reshape(x.shape[1:])

    @property
    def uniform_diagonal(self) -> float | None:
        """kernel(x, x), if that is the same everywhere."""
        diagonal = self._modes.diagonal
        return diagonal if isinstance(diagonal, float) else None

    def diagonal(self, x: Floats) -> Floats:
        """kernel(x, x) at points (3, ...), between the lattice's nodes as the modes are."""
        if self.uniform_diagonal is not None:
            return np.full(x.shape[1:], self.uniform_diagonal)
        values = self._lattice.hats(x.reshape(3, -1)) @ self._modes.diagonal
        return np.maximum(values, 0).reshape(x.shape[1:])

    def variance_share(self, modes: int | None = None) -> float:
        self._compute(modes or 0)
        return float(self._modes.values[: self.num_modes][:modes].sum() / self._modes.trace)

    def left_out(self, modes: int) -> Floats:
        self._compute(modes)
        held = np.cumsum(np.pad(self._modes.values, (1, modes))[: modes + 1])
        return self._std**2 * np.maximum(self._modes.trace - held, 0) / self._lattice.weights.sum()


@one_thread_per_rank()
def covariance(
    mesh: Any,
    mean: Data,
    std: float,
    correlation_length: Any = 1.0,
    *,
    kernel: str | Callable[[Floats, Floats], Floats] | Any = "exponential",
    smoothness: float = 1.5,
    num_modes: int | None = None,
    distribution: Any = "uniform",
) -> AffineField:
    """The leading Karhunen-Loève modes of the covariance std^2 kernel(x, x'). Collective.

    The field is scaled as in `exponential`; its `variance_share()` says how much the modes hold.
    The eigenproblem lives on a lattice of fixed size over the domain, whatever the mesh.

    Args:
        mesh: The domain.
        mean: A function of space.
        std: The standard deviation where kernel(x, x) = 1, which for a named kernel is everywhere.
        correlation_length: One number, or one for each axis; r is the distance in these units.
        kernel: `"exponential"`, exp(-r); `"gaussian"`, exp(-r^2); `"matern"`, with the argument
            sqrt(2 smoothness) r; `"separable-exponential"`, the kernel of `exponential`; or a
            callable of two arrays of shape (3, n), which gets the coordinates unscaled; or a
            GSTools covariance model, whose correlation function and lengths are used.
        smoothness: The Matérn kernel's nu.
        num_modes: How many modes to keep, at most; modes at rounding level are dropped. The field
            so cut is then the problem. By default it is the whole field: 30 modes are computed at
            first, and up to 300 as a run needs them, and the estimate counts the rest.
        distribution: As in `affine`.
    """
    std = number("std", std, 0)
    count = _FIRST_MODES if num_modes is None else integer("num_modes", num_modes, 1, MAX_MODES)
    smoothness = number("smoothness", smoothness, 0.1, 50)
    grid = starting_grid(mesh)
    stationary: Callable[[Floats], Floats] | None = None
    lengths = lengths_of(correlation_length, grid.dim)
    if is_model(kernel):
        if np.any(lengths != 1):
            raise InputError("a GSTools model has its own len_scale; leave correlation_length out")
        stationary, lattice = kernel.cor_spatial, lattice_of_model(kernel, grid, _FFT_NODES)
    elif is_model(getattr(kernel, "model", None)):
        raise InputError("the kernel is a GSTools field; pass its covariance model, `.model`")
    elif callable(kernel):
        lattice = Lattice(grid, lengths, _DENSE_NODES)
    else:
        name = choice("kernel", str(kernel).replace("é", "e"), KERNELS)
        stationary = functools.partial(_named, name, smoothness, lengths)
        lattice = Lattice(grid, lengths, _FFT_NODES)
        lattice.check_resolves(lengths, "correlation_length")

    def matrix() -> tuple[Callable, Floats | float]:
        if stationary:
            return _convolution(stationary, lattice), 1.0
        dense = _dense(kernel, lattice)
        return dense.dot, _diagonal(dense)

    first = on_root(grid.comm, lambda: leading_modes(*matrix(), lattice.weights, count))
    field = ComputedSeries(mean, std, distribution, lattice, matrix, first)
    field.is_cut = num_modes is not None
    if not field.is_cut and len(first.table) == count:
        is_list = isinstance(distribution, list | tuple)
        field.limit = min(len(distribution), MAX_MODES) if is_list else MAX_MODES
    return field


def _named(name: str, nu: float, lengths: Floats, gaps: Floats) -> Floats:
    from scipy import special

    r = np.linalg.norm(gaps / lengths[:, None], 1 if name == "separable-exponential" else 2, axis=0)
    if name != "matern":
        return np.exp(-(r**2) if name == "gaussian" else -r)
    s = np.sqrt(2 * nu) * r
    with np.errstate(all="ignore"):
        values = 2 ** (1 - nu) / special.gamma(nu) * s**nu * special.kv(nu, s)
    return np.where(np.isfinite(values), values, 1)  # at and next to r = 0


def _convolution(correlation: Callable[[Floats], Floats], lattice: Lattice) -> Callable:
    """The product with a stationary kernel's matrix, by FFT on a lattice of twice the size."""
    from scipy import fft

    padded = [fft.next_fast_len(2 * n - 1, real=True) for n in lattice.shape]
    steps = [(np.arange(n) + n // 2) % n - n // 2 for n in padded]
    gaps = np.array(np.meshgrid(*map(np.multiply, steps, lattice.spacing), indexing="ij"))
    spectrum = fft.rfftn(np.reshape(correlation(gaps.reshape(len(padded), -1)), padded))
    window = tuple(map(slice, lattice.shape))

    def product(v: Floats) -> Floats:
        whole = fft.irfftn(spectrum * fft.rfftn(v.reshape(lattice.shape), padded), padded)
        return whole[window].ravel()

    return product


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


def _diagonal(matrix: Floats) -> Floats | float:
    """See `Modes.diagonal`."""
    values = matrix.diagonal().copy()  # a view would keep the whole matrix
    return float(values[0]) if np.ptp(values) <= 1e-12 * abs(values[0]) else values

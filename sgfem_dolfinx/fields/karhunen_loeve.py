"""Karhunen-Loève expansions computed on any domain, by Nyström's method on a lattice.

With the eigenpairs (lambda_m, phi_m) of the kernel on the domain, the field is

    a = mean + std * the sum over m of (y_m - E y_m) / sqrt(Var y_m) * sqrt(lambda_m) phi_m(x).

The phi_m are computed at the nodes of a `Lattice`, and interpolated between those.
"""

import functools
from collections.abc import Callable, Iterator, Sequence

import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from .. import fitted
from ..arrays import Floats
from ..data.functions import Composed, Data
from ..errors import InputError, choice, integer, number
from ..mesh.grid import Grid
from ..mesh.tags import TaggedMesh
from ..parallel import collective, on_root, one_thread_per_rank, warn
from .base import AffineField, GivenDistributions, GivenLengths, Series, domain_of, lengths_of
from .eigenmodes import CovarianceMatrix, Modes, further_modes, leading_modes
from .gstools_models import CovarianceModel, is_model, lattice_of_model
from .kernels import (
    KERNELS,
    Correlation,
    Kernel,
    dense_matrix,
    named_correlation,
    stationary_matrix,
)
from .kriging import Kriging
from .lattice import Lattice
from .measurements import Measured, Measurements, frozen

#: The most modes that are computed. Each is kept at all nodes of the lattice.
MAX_MODES = 300


class ComputedSeries(Series):
    """A Karhunen-Loève expansion on a lattice. No method is collective.

    Modes past the first ones are computed in rounds that double their number, on each rank as it
    needs them.

    Args:
        mean: A function of space.
        std: The factor of all modes.
        distribution: The distributions of the parameters.
        lattice: The nodes at which the modes are known.
        make_matrix: Builds the kernel's matrix on those nodes, which is too large to keep.
        first_modes: The modes that have been computed already.
    """

    def __init__(
        self,
        *,
        mean: Data,
        std: float,
        distribution: GivenDistributions,
        lattice: Lattice,
        make_matrix: Callable[[], CovarianceMatrix],
        first_modes: Modes,
    ) -> None:
        num_modes = len(first_modes.table)
        super().__init__(mean, num_modes, distribution)
        self._std = std
        self._lattice = lattice
        self._make_matrix = make_matrix
        self._modes = first_modes
        #: How many modes the last round sought. If it got fewer, the rest is rounding.
        self._num_sought = num_modes
        self.limit: int = num_modes

    def _compute(self, modes: int) -> None:
        """Make sure of the first `modes` modes, as far as the field has them."""
        while self._num_sought < min(modes, self.limit):
            if len(self._modes.table) < self._num_sought:
                return
            self._num_sought = min(2 * self._num_sought, MAX_MODES)
            self._modes = further_modes(
                self._make_matrix(), self._lattice.weights, self._modes, self._num_sought
            )
            self.num_modes = min(len(self._modes.table), self.limit)

    def values(self, x: Floats, modes: Sequence[int]) -> Iterator[Floats]:
        self._compute(max(modes, default=0))
        hats = self._lattice.hats(x.reshape(3, -1))
        table = self._modes.table
        for m in modes:
            scale = self._std / self.distribution(m).std()
            if m <= len(table):
                yield scale * (hats @ table[m - 1]).reshape(x.shape[1:])
            else:  # its eigenvalue is rounding
                yield np.zeros(x.shape[1:])

    @property
    def uniform_diagonal(self) -> float | None:
        """kernel(x, x), if that is the same everywhere."""
        diagonal = self._modes.diagonal
        return diagonal if isinstance(diagonal, float) else None

    def diagonal(self, x: Floats) -> Floats:
        """kernel(x, x) at points (3, ...), interpolated between the lattice's nodes."""
        if self.uniform_diagonal is not None:
            return np.full(x.shape[1:], self.uniform_diagonal)
        values = self._lattice.hats(x.reshape(3, -1)) @ self._modes.diagonal
        return np.maximum(values, 0).reshape(x.shape[1:])

    def variance(self, x: Floats) -> Floats:
        return self._std**2 * self.diagonal(x)

    def variance_share(self, modes: int | None = None) -> float:
        if modes is not None:
            self._compute(modes)
        eigenvalues = self._modes.eigenvalues[: self.num_modes]
        return float(eigenvalues[:modes].sum() / self._modes.trace)

    def left_out(self, modes: int) -> Floats:
        """std^2 (trace - lambda_1 - ... - lambda_M) / |domain|, for M = 0, 1, ..., `modes`."""
        self._compute(modes)
        # A zero in front for M = 0, and zeros behind for the modes that the field lacks.
        eigenvalues = np.pad(self._modes.eigenvalues, (1, modes))[: modes + 1]
        remaining = np.maximum(self._modes.trace - np.cumsum(eigenvalues), 0)
        return self._std**2 * remaining / self._lattice.weights.sum()


@one_thread_per_rank()
def covariance(
    mesh: dolfinx.mesh.Mesh | TaggedMesh,
    mean: Data,
    std: float,
    correlation_length: GivenLengths = 1.0,
    *,
    kernel: str | Kernel | CovarianceModel = "exponential",
    smoothness: float = 1.5,
    num_modes: int | None = None,
    distribution: GivenDistributions = "uniform",
    measured: Measured | None = None,
    noise: ArrayLike = 0.0,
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
        distribution: Anything that `Distribution.of` takes, for all parameters; a list with one
            for each; or a callable of m.
        measured: Points, (n, dim), and the field's values there. Its mean and its covariance are
            then those of simple kriging; `mean` and `std` are those without the measurements.
        noise: The deviation of a measurement's error; or one for each.
    """
    std = number("std", std, 0)
    grid = domain_of(mesh)
    measurements = Measurements.of(measured, noise, grid.dim)
    covariance = Covariance(grid, correlation_length, kernel, smoothness)
    if measurements is not None:
        prior_mean = frozen(mean)
        change = covariance.condition(measurements.standardised(prior_mean, std, grid))
        mean = Composed(lambda before, score: before + std * score, [prior_mean, change])
    return covariance.series(mean, std, num_modes, distribution)


class Covariance:
    """A kernel on a lattice that suits it. All is collective; `covariance` has the arguments."""

    def __init__(
        self,
        grid: Grid,
        correlation_length: GivenLengths = 1.0,
        kernel: str | Kernel | CovarianceModel = "exponential",
        smoothness: float = 1.5,
    ) -> None:
        self._grid = grid
        smoothness = number("smoothness", smoothness, 0.1, 50)
        lengths = lengths_of(correlation_length, grid.dim)
        #: The kernel before any measurement.
        self.kernel: Kernel
        self._make_matrix: Callable[[], CovarianceMatrix]
        if is_model(getattr(kernel, "model", None)):
            raise InputError("the kernel is a GSTools field; pass its covariance model, `.model`")
        if is_model(kernel):
            if np.any(lengths != 1):
                raise InputError(
                    "a GSTools model has its own len_scale; leave correlation_length out"
                )
            self._lattice = lattice_of_model(kernel, grid, fitted.KL_FFT_NODES)
            self._set_stationary(kernel.cor_spatial)
        elif callable(kernel):
            self._lattice = Lattice(grid, lengths, fitted.KL_DENSE_NODES)
            self.kernel = kernel
            self._make_matrix = functools.partial(dense_matrix, kernel, self._lattice)
        else:
            name = choice("kernel", str(kernel).replace("é", "e"), KERNELS)
            self._lattice = Lattice(grid, lengths, fitted.KL_FFT_NODES)
            self._lattice.check_resolves(lengths, "correlation_length")
            self._set_stationary(functools.partial(named_correlation, name, smoothness, lengths))

    def _set_stationary(self, correlation: Correlation) -> None:
        dim = self._grid.dim
        self.kernel = lambda x, others: correlation((x - others)[:dim])
        self._make_matrix = functools.partial(stationary_matrix, correlation, self._lattice)

    def condition(self, measurements: Measurements) -> Callable[[Floats], Floats]:
        """Take in measurements of the field with this kernel and the mean 0, and return the mean
        that it has then."""
        with collective(self._grid.comm):
            kriging = Kriging(self.kernel, self._lattice, measurements)
            for warning in kriging.warnings:
                warn(warning, self._grid.comm)
        make_prior = self._make_matrix
        self._make_matrix = lambda: kriging.matrix(make_prior())
        return kriging.mean

    def series(
        self, mean: Data, std: float, num_modes: int | None, distribution: GivenDistributions
    ) -> ComputedSeries:
        """Its Karhunen-Loève expansion, with the first modes computed."""
        if num_modes is None:
            count = fitted.KL_FIRST_MODES
        else:
            count = integer("num_modes", num_modes, 1, MAX_MODES)
        lattice, make_matrix = self._lattice, self._make_matrix
        first_modes = on_root(
            self._grid.comm, lambda: leading_modes(make_matrix(), lattice.weights, count)
        )
        field = ComputedSeries(
            mean=mean,
            std=std,
            distribution=distribution,
            lattice=lattice,
            make_matrix=make_matrix,
            first_modes=first_modes,
        )
        field.is_cut = num_modes is not None
        may_have_further_modes = len(first_modes.table) == count
        if may_have_further_modes and not field.is_cut:
            field.limit = MAX_MODES
            if isinstance(distribution, list | tuple):
                field.limit = min(len(distribution), MAX_MODES)
        return field

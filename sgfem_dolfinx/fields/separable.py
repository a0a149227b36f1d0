"""The closed-form Karhunen-Loève expansion of the separable exponential covariance.

On a box, the kernel exp(-sum_i |x_i - x'_i| / l_i) is a product of kernels on intervals. So each of
its eigenpairs is a product of theirs, and is known by its *orders*: the number k = 1, 2, ... of the
eigenpair along each axis. The modes m = 1, 2, ... are these products, by falling eigenvalue.
"""

import functools
import heapq
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import dolfinx
import numpy as np

from ..arrays import Floats
from ..data.functions import Data
from ..errors import InputError, number
from ..mesh.tags import TaggedMesh
from .base import AffineField, GivenDistributions, GivenLengths, Series, domain_of, lengths_of

Orders = tuple[int, ...]

#: Newton's method ends at rounding, or after far more steps than it needs.
_NEWTON_TOLERANCE = 1e-15
_NEWTON_STEPS = 200


class _Eigenpair(NamedTuple):
    """An eigenvalue on an interval, and the frequency w of its function cos(w s) or sin(w s)."""

    eigenvalue: float
    frequency: float


class _Candidate(NamedTuple):
    """A product of eigenpairs. The least candidate is the next mode."""

    negative_eigenvalue: float
    #: This settles ties: (2, 1) comes before (1, 2).
    reversed_orders: Orders


@functools.lru_cache(maxsize=4096)
def _eigenpair(half_width: float, length: float, k: int) -> _Eigenpair:
    """Eigenpair number k = 1, 2, ... of exp(-|s - t| / length) on (-half_width, half_width).

    The frequency w solves w half_width + arctan(w length) = k pi / 2. The left side is concave,
    so Newton's method from below rises to the root. The eigenvalue is
    2 length / (1 + (w length)^2).
    """
    w = (k - 1) * math.pi / (2 * half_width)
    for _ in range(_NEWTON_STEPS):
        excess = w * half_width + math.atan(w * length) - k * math.pi / 2
        slope = half_width + length / (1 + (w * length) ** 2)
        w -= excess / slope
        if abs(excess) < _NEWTON_TOLERANCE * k:
            break
    return _Eigenpair(eigenvalue=2 * length / (1 + (w * length) ** 2), frequency=w)


class _Exponential(Series):
    """The field of `exponential`; `box` has its lower and upper corner, (2, dim)."""

    def __init__(
        self,
        *,
        box: Floats,
        mean: Data,
        std: float,
        correlation_length: GivenLengths,
        distribution: GivenDistributions,
    ) -> None:
        super().__init__(mean, None, distribution)
        lower, upper = box
        dim = len(lower)
        self._std = number("std", std, 0)
        self._centre = box.mean(axis=0)
        self._half_widths = (upper - lower) / 2
        self._lengths = lengths_of(correlation_length, dim)
        #: The orders and the eigenvalues of modes 1, 2, ..., as far as they have been ranked.
        self._orders: list[Orders] = []
        self._eigenvalues: list[float] = []
        #: A heap of the products that exceed some ranked mode by 1 in one order.
        self._candidates = [self._candidate((1,) * dim)]

    def _axis_eigenpair(self, axis: int, k: int) -> _Eigenpair:
        return _eigenpair(float(self._half_widths[axis]), float(self._lengths[axis]), k)

    def _candidate(self, orders: Orders) -> _Candidate:
        factors = [self._axis_eigenpair(axis, k).eigenvalue for axis, k in enumerate(orders)]
        # Sorted factors make products that should tie do so exactly.
        eigenvalue = math.prod(sorted(factors))
        return _Candidate(negative_eigenvalue=-eigenvalue, reversed_orders=orders[::-1])

    def _rank(self, modes: int) -> None:
        """Find the orders and the eigenvalues of the first `modes` modes."""
        while len(self._orders) < modes:
            largest = heapq.heappop(self._candidates)
            orders = largest.reversed_orders[::-1]
            self._orders.append(orders)
            self._eigenvalues.append(-largest.negative_eigenvalue)
            for axis in range(len(orders)):
                raised_orders = list(orders)
                raised_orders[axis] += 1
                candidate = self._candidate(tuple(raised_orders))
                if candidate not in self._candidates:
                    heapq.heappush(self._candidates, candidate)

    def _axis_mode(self, axis: int, k: int, x: Floats) -> Floats:
        """sqrt(lambda_k) phi_k along one axis, at points (3, ...)."""
        eigenvalue, frequency = self._axis_eigenpair(axis, k)
        phases = frequency * (x[axis] - self._centre[axis])
        wave = np.cos(phases) if k % 2 == 1 else np.sin(phases)
        squared_norm = self._half_widths[axis] + eigenvalue / 2
        return wave * (eigenvalue / squared_norm) ** 0.5

    def values(self, x: Floats, modes: Sequence[int]) -> Iterator[Floats]:
        axis_modes: dict[tuple[int, int], Floats] = {}  # many modes have a factor in common
        for m in modes:
            self._rank(m)
            product = np.asarray(self._std / self.distribution(m).std())
            for axis, k in enumerate(self._orders[m - 1]):
                if (axis, k) not in axis_modes:
                    axis_modes[axis, k] = self._axis_mode(axis, k, x)
                product = product * axis_modes[axis, k]
            yield product

    def variance_share(self, modes: int | None = None) -> float:
        if modes is None:
            return 1.0
        return float(self._variance_fractions(modes).sum())

    def _variance_fractions(self, modes: int) -> Floats:
        """lambda_m over the sum of all, which is the box's volume, for m = 1, ..., `modes`."""
        self._rank(modes)
        return np.array(self._eigenvalues[:modes]) / np.prod(2 * self._half_widths)

    def variance(self, x: Floats) -> Floats:
        return np.full(x.shape[1:], self._std**2)

    def left_out(self, modes: int) -> Floats:
        return self._std**2 * (1 - np.cumsum([0, *self._variance_fractions(modes)]))


def exponential(
    box: Sequence[Sequence[float]] | Floats | dolfinx.mesh.Mesh | TaggedMesh,
    mean: Data,
    std: float,
    correlation_length: GivenLengths,
    *,
    distribution: GivenDistributions = "uniform",
) -> AffineField:
    """The field with covariance `std^2 exp(-sum_i |x_i - x'_i| / l_i)`, expanded on a box.

    a = mean + std * sum over m of (y_m - E y_m) / sqrt(Var y_m) * sqrt(lambda_m) phi_m(x).

    Args:
        box: Its lower and upper corner; or a mesh, for its bounding box (then collective).
        mean: A function of space.
        std: The standard deviation at each point.
        correlation_length: One number, or one for each axis.
        distribution: Anything that `Distribution.of` takes, for all parameters; or a callable of m.
    """
    if isinstance(box, dolfinx.mesh.Mesh | TaggedMesh):
        box = domain_of(box).box()
    corners = np.asarray(box, dtype=np.float64)
    if corners.shape not in ((2, 2), (2, 3)) or not np.all(corners[0] < corners[1]):
        raise InputError(f"box must be a mesh, or a lower and an upper corner, not {box!r:.60}")
    return _Exponential(
        box=corners,
        mean=mean,
        std=std,
        correlation_length=correlation_length,
        distribution=distribution,
    )

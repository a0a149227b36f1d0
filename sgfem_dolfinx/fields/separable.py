"""The closed-form Karhunen-Loève expansion of the separable exponential covariance."""

import functools
import heapq
import math
from collections.abc import Iterator, Sequence
from typing import Any

import dolfinx
import numpy as np

from ..arrays import Floats
from ..data.functions import Data
from ..errors import InputError, number
from ..mesh.grid import starting_grid
from ..mesh.tags import TaggedMesh
from .base import AffineField, Series, lengths_of


@functools.lru_cache(maxsize=4096)
def _eigenpair(half_width: float, length: float, k: int) -> tuple[float, float]:
    """Eigenvalue and frequency number k = 1, 2, ... of exp(-|s - t| / length) on an interval.

    The frequency w solves w half_width + arctan(w length) = k pi / 2. The left side is concave,
    so Newton's method from below rises to the root.
    """
    w = (k - 1) * math.pi / (2 * half_width)
    for _ in range(200):
        excess = w * half_width + math.atan(w * length) - k * math.pi / 2
        w -= excess / (half_width + length / (1 + (w * length) ** 2))
        if abs(excess) < 1e-15 * k:
            break
    return 2 * length / (1 + (w * length) ** 2), w


class _Exponential(Series):
    def __init__(
        self, box: Floats, mean: Data, std: float, lengths: Any, distribution: Any
    ) -> None:
        super().__init__(mean, None, distribution)
        self._std = number("std", std, 0)
        self._centre, self._half = box.mean(axis=0), (box[1] - box[0]) / 2
        self._lengths = lengths_of(lengths, box.shape[1])
        self._found: list[tuple[int, ...]] = []
        self._eigenvalues: list[float] = []
        self._frontier = [self._ranked((1,) * box.shape[1])]

    def _pair(self, axis: int, k: int) -> tuple[float, float]:
        return _eigenpair(float(self._half[axis]), float(self._lengths[axis]), k)

    def _eigenvalue(self, orders: tuple[int, ...]) -> float:
        # Sorted factors make products that should tie do so exactly.
        return math.prod(sorted(self._pair(axis, k)[0] for axis, k in enumerate(orders)))

    def _ranked(self, orders: tuple[int, ...]) -> tuple[float, tuple[int, ...]]:
        return -self._eigenvalue(orders), orders[::-1]  # ties go (2, 1), then (1, 2)

    def _orders(self, m: int) -> tuple[int, ...]:
        while len(self._found) < m:
            orders = heapq.heappop(self._frontier)[1][::-1]
            self._found.append(orders)
            self._eigenvalues.append(self._eigenvalue(orders))
            for axis in range(len(orders)):
                following = self._ranked(tuple(k + (i == axis) for i, k in enumerate(orders)))
                if following not in self._frontier:
                    heapq.heappush(self._frontier, following)
        return self._found[m - 1]

    def values(self, x: Floats, modes: Sequence[int]) -> Iterator[Floats]:
        factors: dict[tuple[int, int], Floats] = {}
        for m in modes:
            result: Any = self._std / self.distribution(m).std()
            for axis, k in enumerate(self._orders(m)):
                if (axis, k) not in factors:
                    eigenvalue, w = self._pair(axis, k)
                    wave = (np.cos if k % 2 else np.sin)(w * (x[axis] - self._centre[axis]))
                    norm = self._half[axis] + eigenvalue / 2
                    factors[axis, k] = wave * (eigenvalue / norm) ** 0.5
                result = result * factors[axis, k]
            yield result

    def variance_share(self, modes: int | None = None) -> float:
        if modes is None:
            return 1.0
        return float(self._shares(modes).sum())

    def _shares(self, modes: int) -> Floats:
        self._orders(max(modes, 1))
        return np.array(self._eigenvalues[:modes]) / np.prod(2 * self._half)

    def left_out(self, modes: int) -> Floats:
        return self._std**2 * (1 - np.cumsum([0, *self._shares(modes)]))


def exponential(
    box: Any, mean: Data, std: float, correlation_length: Any, *, distribution: Any = "uniform"
) -> AffineField:
    """The field with covariance `std^2 exp(-sum_i |x_i - x'_i| / l_i)`, expanded on a box.

    a = mean + std * sum over m of (y_m - E y_m) / sqrt(Var y_m) * sqrt(lambda_m) phi_m(x).

    Args:
        box: Its lower and upper corner; or a mesh, for its bounding box (then collective).
        mean: A function of space.
        std: The standard deviation at each point.
        correlation_length: One number, or one for each axis.
        distribution: As in `affine`.
    """
    if isinstance(box, dolfinx.mesh.Mesh | TaggedMesh):
        box = starting_grid(box).box()
    corners = np.asarray(box, dtype=np.float64)
    if corners.shape not in ((2, 2), (2, 3)) or not np.all(corners[0] < corners[1]):
        raise InputError(f"box must be a mesh, or a lower and an upper corner, not {box!r:.60}")
    return _Exponential(corners, mean, std, correlation_length, distribution)

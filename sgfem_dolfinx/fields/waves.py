"""Planar Fourier modes."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..arrays import Floats
from ..data.functions import Data
from ..errors import number
from .base import AffineField, Series


class _Fourier(Series):
    def __init__(self, mean: Data, amplitude: float, decay: float, distribution: Any) -> None:
        super().__init__(mean, None, distribution)
        self._amplitude = number("amplitude", amplitude)
        self._decay = number("decay", decay, 1, 100, above=True)

    def values(self, x: Floats, modes: Sequence[int]) -> Iterator[Floats]:
        cosines: list[list[Any]] = [[1.0], [1.0]]

        def cosine(axis: int, k: int) -> Any:
            # Chebyshev's recurrence gives all frequencies from the first.
            known = cosines[axis]
            if len(known) == 1 and k > 0:
                # With AVX-512, NumPy's tan is ten times as quick as its cos.
                known.append(2 / (1 + np.tan(np.pi * x[axis]) ** 2) - 1)
            while len(known) <= k:
                known.append(2 * known[1] * known[-1] - known[-2])
            return known[k]

        for m in modes:
            order = (math.isqrt(8 * m + 1) - 1) // 2
            first = m - order * (order + 1) // 2
            yield self._amplitude * m**-self._decay * cosine(0, first) * cosine(1, order - first)


def fourier(
    mean: Data, amplitude: float, decay: float, *, distribution: Any = "uniform"
) -> AffineField:
    """a = mean + sum over m of (y_m - E y_m) amplitude m^-decay cos(2 pi i x_1) cos(2 pi j x_2).

    The frequencies (i, j) run (0, 1), (1, 0), (0, 2), (1, 1), (2, 0), ... `decay` must exceed 1.
    `distribution` is as in `affine`.
    """
    return _Fourier(mean, amplitude, decay, distribution)

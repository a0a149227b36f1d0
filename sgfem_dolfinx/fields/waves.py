"""The field of planar Fourier modes, whose sizes fall like a power of their number."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..arrays import Floats
from ..data.functions import Data
from ..errors import number
from .base import AffineField, GivenDistributions, Series


def _frequencies(m: int) -> tuple[int, int]:
    """The pair (i, j) of mode m = 1, 2, ...: (0, 1), (1, 0), (0, 2), (1, 1), (2, 0), ...

    The modes with i + j = n start at m = n (n + 1) / 2.
    """
    n = (math.isqrt(8 * m + 1) - 1) // 2
    i = m - n * (n + 1) // 2
    return i, n - i


class _Cosines:
    """cos(2 pi k s) for k = 0, 1, 2, ... at fixed coordinates s, by Chebyshev's recurrence."""

    def __init__(self, s: Floats) -> None:
        self._s = s
        self._by_frequency: list[Floats] = [np.array(1.0)]

    def __call__(self, k: int) -> Floats:
        cosines = self._by_frequency
        while len(cosines) <= k:
            n = len(cosines)
            if n == 1:
                # With AVX-512, NumPy's tan is ten times as quick as its cos.
                cosines.append(2 / (1 + np.tan(np.pi * self._s) ** 2) - 1)
            else:
                cosines.append(2 * cosines[1] * cosines[n - 1] - cosines[n - 2])
        return cosines[k]


class _Fourier(Series):
    """The field with the modes a_m = amplitude m^-decay cos(2 pi i x_1) cos(2 pi j x_2)."""

    def __init__(
        self, mean: Data, amplitude: float, decay: float, distribution: GivenDistributions
    ) -> None:
        super().__init__(mean, None, distribution)
        self._amplitude = number("amplitude", amplitude)
        self._decay = number("decay", decay, 1, 100, above=True)

    def values(self, x: Floats, modes: Sequence[int]) -> Iterator[Floats]:
        cosine_in_x1 = _Cosines(x[0])
        cosine_in_x2 = _Cosines(x[1])
        for m in modes:
            i, j = _frequencies(m)
            yield self._amplitude * m**-self._decay * cosine_in_x1(i) * cosine_in_x2(j)


def fourier(
    mean: Data, amplitude: float, decay: float, *, distribution: GivenDistributions = "uniform"
) -> AffineField:
    """a = mean + sum over m of (y_m - E y_m) amplitude m^-decay cos(2 pi i x_1) cos(2 pi j x_2).

    The frequencies (i, j) run (0, 1), (1, 0), (0, 2), (1, 1), (2, 0), ...

    Args:
        mean: A function of space.
        amplitude: The size of the first mode.
        decay: The power by which the sizes fall. It must exceed 1.
        distribution: Anything that `Distribution.of` takes, for all parameters; or a callable of m.
    """
    return _Fourier(mean, amplitude, decay, distribution)

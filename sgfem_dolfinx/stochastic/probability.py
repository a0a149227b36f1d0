"""What samples of a surrogate say of the true quantity's probabilities."""

import math

import numpy as np

from ..arrays import Floats

_STANDARD_ERRORS = 2  # about 95%


def probability_range(values: Floats, threshold: float, error: float) -> tuple[float, float]:
    """The range of P(Q > threshold), given sorted samples of Q~ and E|Q - Q~| <= `error`.

    At worst, the whole error goes into moving the nearest samples across the threshold. Wilson's
    interval for the sampling widens each end.
    """
    count, below = len(values), int(np.searchsorted(values, threshold, side="right"))
    gaps = (values[below:] - threshold, threshold - values[:below][::-1])
    down, up = (int(np.searchsorted(np.cumsum(gap), error * count)) for gap in gaps)
    return _wilson(count - below - down, count, -1), _wilson(count - below + up, count, 1)


def _wilson(hits: float, count: int, side: int) -> float:
    z = _STANDARD_ERRORS
    spread = z * math.sqrt(hits * (count - hits) / count + z**2 / 4)
    return float((hits + z**2 / 2 + side * spread) / (count + z**2))


def unresolved(values: Floats, threshold: float, error: float | None) -> str:
    """The warning for a threshold that none of the sorted samples exceeds."""
    most = probability_range(values, threshold, error or 0.0)[1]
    caveat = " for the surrogate, whose error is unknown" if error is None else ""
    return (
        f"P(Q > {threshold:g}) is too small to resolve, and need not be 0: none of "
        f"{len(values):,} samples exceeds it, which puts it below {most:.2g}{caveat}"
    )

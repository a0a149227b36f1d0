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
    count = len(values)
    num_below = int(np.searchsorted(values, threshold, side="right"))
    num_above = count - num_below
    # The samples' distances from the threshold, the nearest first.
    distances_above = values[num_below:] - threshold
    distances_below = threshold - np.flip(values[:num_below])
    num_moved_down = int(np.searchsorted(np.cumsum(distances_above), error * count))
    num_moved_up = int(np.searchsorted(np.cumsum(distances_below), error * count))
    least = _wilson(num_above - num_moved_down, count, side=-1)
    greatest = _wilson(num_above + num_moved_up, count, side=1)
    return least, greatest


def _wilson(hits: float, count: int, side: int) -> float:
    """The lower (`side` = -1) or upper (1) end of Wilson's interval, for `hits` of `count`."""
    z = _STANDARD_ERRORS
    spread = z * math.sqrt(hits * (count - hits) / count + z**2 / 4)
    return float((hits + z**2 / 2 + side * spread) / (count + z**2))


def unresolved(values: Floats, threshold: float, error: float | None) -> str:
    """The warning for a threshold that none of the sorted samples exceeds."""
    _, most = probability_range(values, threshold, 0.0 if error is None else error)
    caveat = " for the surrogate, whose error is unknown" if error is None else ""
    return (
        f"P(Q > {threshold:g}) is too small to resolve, and need not be 0: none of "
        f"{len(values):,} samples exceeds it, which puts it below {most:.2g}{caveat}"
    )

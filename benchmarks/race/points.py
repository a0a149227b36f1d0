"""Scrambled Sobol points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.stats import qmc

SCRAMBLES = 16


def sobol_points(laws: Sequence[Any], power: int, seed: int) -> np.ndarray:
    """2^power rows, with a column for each law. Each is the start of the next power's."""
    levels = qmc.Sobol(len(laws), seed=seed).random_base2(power)
    # A level may be exactly 0, where a normal law has no quantile.
    return np.column_stack([law.ppf(q + 2.0**-31) for law, q in zip(laws, levels.T, strict=True)])

"""Tells when materials differ so much that rounding, and not the problem, makes a solve fail.

The *contrast* is the largest of the coefficient's cell means over the least. The coefficient is the
first field that multiplies all stiffness, as its `Margin` says. All is collective.
"""

from collections.abc import Sequence

import numpy as np

from ..assembly.assemblers import InputValues
from ..parallel import largest
from .margins import Margin
from .samples import Sampler

_HARMLESS_CONTRAST = 1e6  # it leaves ten digits of double precision


def explanation(samples: Sampler, margins: Sequence[Margin]) -> str | None:
    """If the contrast is so high that rounding matters, a sentence that says so."""
    k = _coefficient(samples, margins)
    if k is None:
        return None
    low, high = _least_and_largest(samples, k)
    if high < _HARMLESS_CONTRAST * low:
        return None
    return (
        f"the coefficient's contrast of {high / low:.1e} is too much for double precision "
        "where a stiff part is held only through soft ones. Lower the stiff part's value: "
        "at 1e6 times its neighbours' it already acts as a perfect conductor or a rigid body"
    )


def without_contrast(samples: Sampler, margins: Sequence[Margin]) -> InputValues:
    """The inputs' means, but with the coefficient at the geometric mean of its extremes."""
    k = _coefficient(samples, margins)
    if k is None:
        return samples.mean
    low, high = _least_and_largest(samples, k)
    by_cell = np.full(samples.grid.num_cells, low**0.5 * high**0.5)
    return InputValues({**samples.mean.values, k: samples.scheme.uniform(by_cell)})


def _coefficient(samples: Sampler, margins: Sequence[Margin]) -> int | None:
    """The coefficient's position among the inputs; None if no field multiplies all stiffness."""
    for margin in margins:
        if margin.is_coefficient and margin.input not in samples.model.numbers:
            return margin.input
    return None


def _least_and_largest(samples: Sampler, k: int) -> tuple[float, float]:
    """The extremes of input k's cell means, on all ranks."""
    means = samples.scheme.means(samples.mean_of(k))
    comm = samples.grid.comm
    # As NumPy's numbers, which may be divided by zero.
    least, greatest = np.array([1 / largest(comm, 1 / means), largest(comm, means)])
    return least, greatest

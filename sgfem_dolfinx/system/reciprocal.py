"""The weight 1 / a_0, with which small modes of a field act on the solution to second order."""

from collections.abc import Sequence

import numpy as np

from ..assembly.assemblers import InputValues
from .margins import Margin
from .samples import Sampler


def reciprocal_change(samples: Sampler, margins: Sequence[Margin], k: int) -> InputValues:
    """The inputs for the form's derivative in the direction 1 / a_0 of field k. Collective.

    For diffusion they give the matrix of the integral of grad u . grad v / a_0. For other forms,
    a_0 stands for the mean of the field's *margin*: its distance from the value at which a cell
    would lose its stiffness. The direction is constant on each cell.
    """
    by_cell = np.zeros(samples.grid.num_cells)
    for margin in margins:
        if margin.input == k:
            margin_mean = margin.means(samples, 0)[()]
            by_cell[margin.cells] += margin.sign / margin_mean
    return samples.mean.derivative_in({k: samples.scheme.uniform(by_cell)})

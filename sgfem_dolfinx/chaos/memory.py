"""The memory of a level of the paper's method."""

import functools

from ..mesh.grid import Grid
from ..model import Model
from ..stochastic.indices import IndexSet
from ..system import memory
from .operator import Variant


def check_memory(
    model: Model,
    variant: Variant,
    indices: IndexSet,
    grid: Grid,
    *,
    growth: float = 1,
    degree: int | None = None,
) -> None:
    """Raises `LimitError` if a level would not fit in memory. Collective.

    Args:
        model: The problem.
        variant: Its kind of operator.
        indices: The level's index set.
        grid: The present mesh.
        growth: How many times as many cells the level has.
        degree: That of its elements, if it is not the problem's.
    """
    per_cell = bytes_per_cell(model, variant, degree or model.degree, indices)
    memory.check_fits(grid, per_cell, f"{len(indices)} indices", growth)


def bytes_per_cell(model: Model, variant: Variant, degree: int, indices: IndexSet) -> float:
    """A generous estimate of a level's peak memory, for each cell of its mesh."""
    of_operator = functools.partial(variant.operator.bytes_per_cell, model, indices)
    return memory.bytes_per_cell(model, degree, len(indices), of_operator)

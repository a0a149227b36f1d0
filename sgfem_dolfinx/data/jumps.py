"""Finds where a function jumps inside cells.

In each cell, take the two sample points where the function is least and greatest. Halve the segment
between them again and again, and keep the half over which the function changes more. A smooth
change shrinks with the segment, and only a jump keeps its height.
"""

import numpy as np

from .. import fitted
from ..arrays import Floats, Ints
from ..mesh import simplex
from ..mesh.grid import Grid
from .functions import Evaluator, Points

#: The cells that are searched at once, which bounds the memory.
_BATCH = 8192
#: The fraction of a function's size below which its variation is rounding.
_ROUNDING = 1e-9
#: In a tiny cell, a corner moves at most this fraction of the way to the centre.
_MOST_INWARD = 0.1


def jumps(function: Evaluator, grid: Grid, cells: Ints, margin: float) -> Floats:
    """The height of a scalar function's jump in each of `cells`, or 0. Raises on this rank alone.

    A jump within the distance `margin` of a cell's corner counts as lying on the cell's boundary.
    """
    batches = np.array_split(cells, len(cells) // _BATCH + 1)
    return np.concatenate([_heights(function, grid, batch, margin) for batch in batches])


def _sample_points(grid: Grid, cells: Ints, margin: float) -> Floats:
    """Each cell's corners, moved inward by `margin`, and a rule's points: (3, points, cells)."""
    num_corners = grid.dim + 1
    inner_points, _ = simplex.rule(grid.dim, 5)
    x = simplex.positions(grid.vertices[cells], np.vstack([np.eye(num_corners), inner_points]))
    corners = x[:, :num_corners]
    inward = corners.mean(axis=1, keepdims=True) - corners
    x[:, :num_corners] += inward * np.minimum(margin / np.linalg.norm(inward, axis=0), _MOST_INWARD)
    return x


def _heights(function: Evaluator, grid: Grid, cells: Ints, margin: float) -> Floats:
    """The `jumps` of one batch of cells."""
    x = _sample_points(grid, cells, margin)
    values = function(Points(grid, cells, x))[0]  # (points, cells)
    spread = np.ptp(values, axis=0)
    varying = np.flatnonzero(spread > _ROUNDING * np.abs(values).max(axis=0))

    extremes = np.array([values.argmin(axis=0), values.argmax(axis=0)])[:, varying]
    ends = x[:, extremes, varying]  # (3, two ends, segments)
    end_values = values[extremes, varying]  # (two ends, segments)
    segments = np.arange(len(varying))
    for _ in range(fitted.JUMP_HALVINGS):
        middles = ends.mean(axis=1)
        middle_values = function(Points(grid, cells[varying], middles[:, None]))[0, 0]
        # The middle takes the place of the end whose value is nearer to its own.
        replaced_end = np.abs(end_values - middle_values).argmin(axis=0)
        ends[:, replaced_end, segments] = middles
        end_values[replaced_end, segments] = middle_values

    heights = np.zeros(len(cells))
    heights[varying] = np.ptp(end_values, axis=0)
    return np.where(heights > fitted.JUMP_LEAST_FRACTION * spread, heights, 0.0)

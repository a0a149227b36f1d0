"""Finds where a function jumps inside cells."""

import numpy as np

from ..arrays import Floats, Ints
from ..mesh import simplex
from ..mesh.grid import Grid
from .functions import Evaluator, Points

_HALVINGS = 6
_BATCH = 8192


def jumps(function: Evaluator, grid: Grid, cells: Ints, margin: float) -> Floats:
    """The height of the jump in each of `cells`, or 0. Raises on this rank alone.

    A jump within `margin` of a cell's corner counts as lying on the cell's boundary.
    """
    parts = np.array_split(cells, len(cells) // _BATCH + 1)
    return np.concatenate([_heights(function, grid, part, margin) for part in parts])


def _heights(function: Evaluator, grid: Grid, cells: Ints, margin: float) -> Floats:
    dim, vertices = grid.dim, grid.vertices[cells]
    x = simplex.positions(vertices, np.vstack([np.eye(dim + 1), simplex.rule(dim, 5)[0]]))
    corners = x[:, : dim + 1]
    inward = corners.mean(axis=1, keepdims=True) - corners
    corners += inward * np.minimum(margin / np.linalg.norm(inward, axis=0), 0.1)
    values = function(Points(grid, cells, x))[0]
    spread = np.ptp(values, axis=0)
    varied = np.flatnonzero(spread > 1e-9 * np.abs(values).max(axis=0))
    extremes = np.array([values.argmin(axis=0), values.argmax(axis=0)])[:, varied]
    ends, at_ends = x[:, extremes, varied], values[extremes, varied]
    # Between the extremes, keep the half that varies more. Only a jump keeps its height.
    for _ in range(_HALVINGS):
        middle = ends.mean(axis=1)
        value = function(Points(grid, cells[varied], middle[:, None]))[0, 0]
        nearer = (np.abs(at_ends - value).argmin(axis=0), np.arange(len(varied)))
        ends[:, nearer[0], nearer[1]], at_ends[nearer] = middle, value
    heights = np.zeros(len(cells))
    heights[varied] = np.ptp(at_ends, axis=0)
    return heights * (heights > 0.25 * spread)

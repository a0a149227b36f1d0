"""A coefficient's samples on the cells of one grid."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..assembly.scheme import Scheme
from ..data.functions import Points
from ..fields.coefficient import Coefficient
from ..mesh import simplex
from ..mesh.grid import Grid
from ..mesh.refinement import CellCache
from ..parallel import collective

_POINTS_AT_ONCE = 32_768  # stays in the processor's cache
_MODES_AT_ONCE = 16


class Samples(NamedTuple):
    """What is kept of one mode on each cell."""

    #: See `Scheme`.
    projected: Floats
    #: The least value of a_0, or the largest of |a_m|.
    extreme: Floats
    #: See `Scheme.misfit`.
    misfit: Floats


class Sampler:
    """Samples the modes, on the cells that `cache` does not know yet. All is collective."""

    def __init__(self, a: Coefficient, grid: Grid, scheme: Scheme, cache: CellCache) -> None:
        self.coefficient, self.grid, self._scheme, self._cache = a, grid, scheme, cache

    def batches(self, cells: Ints) -> Iterator[tuple[slice, Points]]:
        """Parts of `cells`, with their quadrature points and then their corners. Not collective."""
        grid, scheme = self.grid, self._scheme
        reference = np.vstack([scheme.points, simplex.near_corners(grid.dim, 1e-11)])
        step = _POINTS_AT_ONCE // len(reference)
        for start in range(0, len(cells), step):
            batch = cells[start : start + step]
            x = simplex.positions(scheme.oriented(np.take(grid.vertices, batch, axis=0)), reference)
            yield slice(start, start + step), Points(grid, batch, x)

    def _compute(self, modes: list[int], cells: Ints, extras: bool = True) -> list[Floats]:
        count, width = self._scheme.projection.shape
        results = [np.empty((len(cells), width + 2)) for _ in modes]
        for rows, points in self.batches(cells):
            on_cells = self.coefficient.values(points, modes)
            for m, result, values in zip(modes, results, on_cells, strict=True):
                result[rows, :-2] = values[:count].T @ self._scheme.projection
                if extras:
                    result[rows, -2] = np.abs(values).max(axis=0) if m else values.min(axis=0)
                    result[rows, -1] = self._scheme.misfit(values[:count])
        return results

    def __call__(self, parameters: int) -> list[Samples]:
        """The samples of a_0 and of the modes of the first `parameters` parameters."""
        with collective(self.grid.comm):
            arrays = self._cache.get(self.coefficient.modes(parameters), self._compute)
        return [Samples(a[:, :-2], a[:, -2], a[:, -1]) for a in arrays]

    def unkept(self, modes: Sequence[int]) -> Iterator[tuple[int, Floats]]:
        """Each of these modes, which may be very many, with samples that are not kept."""
        cells = np.arange(self.grid.num_cells)
        for start in range(0, len(modes), _MODES_AT_ONCE):
            chosen = list(modes[start : start + _MODES_AT_ONCE])
            with collective(self.grid.comm):
                arrays = self._compute(chosen, cells, extras=False)
            yield from ((m, array[:, :-2]) for m, array in zip(chosen, arrays, strict=True))

"""A coefficient on one grid: its samples on the cells, and the check that it stays positive."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..assembly.scheme import Scheme
from ..data.functions import Points
from ..errors import InputError, place
from ..fields.coefficient import Coefficient
from ..mesh import simplex
from ..mesh.grid import Grid
from ..mesh.refinement import CellCache
from ..parallel import collective

_POINTS_AT_ONCE = 32_768  # stays in the processor's cache
_ROUNDING = 1e-10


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
        self._a, self._grid, self._scheme, self._cache = a, grid, scheme, cache
        self._checked = -1

    def _batches(self, cells: Ints) -> Iterator[tuple[slice, Points]]:
        grid, scheme = self._grid, self._scheme
        reference = np.vstack([scheme.points, simplex.near_corners(grid.dim, 1e-11)])
        step = _POINTS_AT_ONCE // len(reference)
        for start in range(0, len(cells), step):
            batch = cells[start : start + step]
            x = simplex.positions(scheme.oriented(np.take(grid.vertices, batch, axis=0)), reference)
            yield slice(start, start + step), Points(grid, batch, x)

    def _compute(self, modes: list[int], cells: Ints) -> list[Floats]:
        count, width = self._scheme.projection.shape
        results = [np.empty((len(cells), width + 2)) for _ in modes]
        for rows, points in self._batches(cells):
            on_cells = self._a.values(points, modes)
            for m, result, values in zip(modes, results, on_cells, strict=True):
                result[rows, :-2] = values[:count].T @ self._scheme.projection
                result[rows, -2] = np.abs(values).max(axis=0) if m else values.min(axis=0)
                result[rows, -1] = self._scheme.misfit(values[:count])
        return results

    def __call__(self, parameters: int) -> list[Samples]:
        """The samples of a_0 and of the modes of the first `parameters` parameters."""
        with collective(self._grid.comm):
            arrays = self._cache.get(self._a.modes(parameters), self._compute)
        return [Samples(a[:, :-2], a[:, -2], a[:, -1]) for a in arrays]

    def check_positive(self, parameters: int) -> None:
        """Refuse a coefficient that the first `parameters` parameters can bring down to zero at a
        quadrature point or a vertex."""
        if parameters <= self._checked:
            return
        grid, modes = self._grid, self._a.modes(max(parameters, self._a.listed))
        # Modes that the last level had are sampled together, which shares their work.
        self(max([modes[-1], *(key for key in self._cache.arrays if isinstance(key, int))]))
        mean, *others = self(modes[-1])
        laws = [self._a.field.distribution(m) for m in modes[1:]]
        ranges = [np.array(law.support) - law.mean() for law in laws]
        floor = _ROUNDING * np.abs(mean.projected).mean(axis=1)
        reach = sum(np.abs(r).max() * a.extreme for r, a in zip(ranges, others, strict=True))
        failures = []
        with collective(grid.comm):
            for _, points in self._batches(np.flatnonzero(mean.extreme - reach <= floor)):
                values = self._a.values(points, modes)
                least = next(values).copy()
                for (low, high), mode in zip(ranges, values, strict=True):
                    least += np.minimum(low * mode, high * mode)
                margin = least - floor[points.cells]
                q, c = np.unravel_index(margin.argmin(), margin.shape)
                if margin[q, c] <= 0:
                    value = least[q, c] * (abs(least[q, c]) > floor[points.cells[c]]) + 0.0
                    x, size = points.x[: grid.dim, q, c], np.ptp(points.x[:, :, c], axis=1).max()
                    failures.append((value, (x * (np.abs(x) > 1e-9 * size)).tolist()))
        if failures := grid.comm.allreduce(sorted(failures)[:1]):
            value, x = min(failures)
            cause = f" as its first {len(laws)} parameter(s) vary" if laws else ""
            raise InputError(
                f"the coefficient must stay positive, but reaches {value:.6g} at {place(x)}{cause}"
            )
        self._checked = parameters

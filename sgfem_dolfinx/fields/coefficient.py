"""A field on a mesh: its samples on the cells, and the check that it stays positive."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..errors import InputError, place
from ..parallel import collective
from ..spatial import simplex
from ..spatial.functions import Points, SpatialFunction
from ..spatial.grid import Grid
from ..spatial.jumps import jumps
from ..spatial.refinement import CellCache
from ..spatial.scheme import Scheme
from .base import AffineField, GivenModes, Series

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


class Coefficient:
    """a = a_0 + sum of (y_m - E y_m) a_m, with a_0 = E[a]. Making one is collective."""

    def __init__(self, field: AffineField, grid: Grid) -> None:
        self.field, self._grid = field, grid
        self._margin = 1e-8 * np.abs(grid.box()).max()  # meshers place nodes no better
        #: The number of modes if they come as a list, whose order tells nothing; else 0.
        self.listed = (field.num_modes or 0) if isinstance(field, GivenModes) else 0
        self._functions = {0: SpatialFunction(field.mean, "the coefficient's mean", grid)}
        for m in range(1, self.listed + 1):
            self._function(m)

    def _function(self, m: int) -> SpatialFunction:
        if m not in self._functions:
            name = f"mode {m} of the coefficient"
            self._functions[m] = SpatialFunction(
                self.field.mode(m), name, self._grid, late=m > self.listed
            )
        return self._functions[m]

    def modes(self, parameters: int) -> range:
        """0 and those of the first `parameters` parameters that have a mode."""
        limit = self.field.num_modes
        return range(1 + (parameters if limit is None else min(parameters, limit)))

    def values(self, points: Points, modes: Sequence[int]) -> Iterator[Floats]:
        """a_m at the points, (q, n), for each m in turn. Raises on this rank alone."""
        if 0 in modes:
            mean = self._functions[0](points)[0]
            for m in range(1, self.listed + 1):
                if shift := self.field.distribution(m).mean():
                    mean = mean + shift * self._functions[m](points)[0]
            yield mean
        others = [m for m in modes if m]
        if isinstance(self.field, Series):
            yield from self.field.values(points.x, others)
        else:
            yield from (self._function(m)(points)[0] for m in others)

    def _batches(self, grid: Grid, cells: Ints, scheme: Scheme) -> Iterator[tuple[slice, Points]]:
        reference = np.vstack([scheme.points, simplex.near_corners(grid.dim, 1e-11)])
        step = _POINTS_AT_ONCE // len(reference)
        for start in range(0, len(cells), step):
            batch = cells[start : start + step]
            x = simplex.positions(scheme.oriented(np.take(grid.vertices, batch, axis=0)), reference)
            yield slice(start, start + step), Points(grid, batch, x)

    def samples(
        self, grid: Grid, scheme: Scheme, cache: CellCache, modes: Sequence[int]
    ) -> list[Samples]:
        """The samples of each of the sorted `modes`. Collective."""
        count, width = scheme.projection.shape

        def compute(missing: list[int], cells: Ints) -> list[Floats]:
            results = [np.empty((len(cells), width + 2)) for _ in missing]
            for rows, points in self._batches(grid, cells, scheme):
                for m, result, values in zip(
                    missing, results, self.values(points, missing), strict=True
                ):
                    result[rows, :-2] = values[:count].T @ scheme.projection
                    result[rows, -2] = np.abs(values).max(axis=0) if m else values.min(axis=0)
                    result[rows, -1] = scheme.misfit(values[:count])
            return results

        with collective(grid.comm):
            return [Samples(a[:, :-2], a[:, -2], a[:, -1]) for a in cache.get(modes, compute)]

    def oscillation(self, grid: Grid, scheme: Scheme, cache: CellCache, parameters: int) -> Floats:
        """By cell, the expected misfit of a over its mean and its least a_0. Collective."""
        mean, *others = self.samples(grid, scheme, cache, self.modes(parameters))
        missed = mean.misfit + sum(
            self.field.distribution(m).std() ** 2 * a.misfit for m, a in enumerate(others, 1)
        )
        return missed / (mean.extreme * np.maximum(mean.projected.mean(axis=1), mean.extreme))

    def contrast(self, grid: Grid, scheme: Scheme, cache: CellCache, parameters: int) -> Floats:
        """By cell, the typical height of a jump inside it over the least a_0 there. Collective."""
        modes = [0] if isinstance(self.field, Series) else self.modes(max(parameters, self.listed))
        keys = [("jump", m) for m in modes if self._function(m).constant is None]

        def compute(missing: list[tuple[str, int]], cells: Ints) -> list[Floats]:
            return [jumps(self._function(m), grid, cells, self._margin) for _, m in missing]

        with collective(grid.comm):
            heights = cache.get(keys, compute)
        result = np.zeros(grid.num_cells)
        for (_, m), height in zip(keys, heights, strict=True):
            law = self.field.distribution(m) if m else None
            result += height * (np.hypot(law.std(), law.mean() * (m <= self.listed)) if law else 1)
        return result / self.samples(grid, scheme, cache, [0])[0].extreme

    def check_positive(self, grid: Grid, scheme: Scheme, cache: CellCache, parameters: int) -> None:
        """Refuse a coefficient that the first `parameters` parameters can bring down to zero at a
        quadrature point or a vertex. Collective."""
        modes = self.modes(max(parameters, self.listed))
        mean, *others = self.samples(grid, scheme, cache, modes)
        laws = [self.field.distribution(m) for m in modes[1:]]
        ranges = [np.array(law.support) - law.mean() for law in laws]
        floor = _ROUNDING * np.abs(mean.projected).mean(axis=1)
        bound = mean.extreme - sum(
            np.abs(r).max() * a.extreme for r, a in zip(ranges, others, strict=True)
        )
        doubtful = np.flatnonzero(bound <= floor)
        failures = []
        with collective(grid.comm):
            for _, points in self._batches(grid, doubtful, scheme):
                values = self.values(points, modes)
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

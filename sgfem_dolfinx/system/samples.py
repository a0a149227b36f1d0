"""The samples of a problem's inputs on the cells of one grid."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..assembly.affinity import Products
from ..assembly.assemblers import InputValues
from ..assembly.scheme import Scheme
from ..data.functions import Points, in_batches
from ..mesh import simplex
from ..mesh.grid import Grid
from ..mesh.refinement import CellCache
from ..model import Model
from ..parallel import collective, total
from ..stochastic.monomials import Monomial, last

_POINTS_AT_ONCE = 32_768  # stays in the processor's cache
_MODES_AT_ONCE = 16


class Samples(NamedTuple):
    """What is kept of one term of an input on each cell."""

    #: See `Scheme`.
    projected: Floats
    #: The least value of a_0, or the largest of |a_t|.
    extreme: Floats
    #: See `Scheme.misfit`.
    misfit: Floats
    #: See `Scheme.aliasing` and `Scheme.trace_error`; zero unless a load holds the input.
    aliasing: Floats


class _Key(NamedTuple):
    input: int
    term: Monomial


class Sampler:
    """Samples the inputs, on the cells that `cache` does not know yet. All is collective."""

    def __init__(self, model: Model, grid: Grid, scheme: Scheme, cache: CellCache) -> None:
        self.model, self.grid, self.scheme, self._cache = model, grid, scheme, cache
        self._all_cells = np.arange(grid.num_cells)

    def batches(self, cells: Ints) -> Iterator[tuple[slice, Points]]:
        """Parts of `cells`, with their quadrature points and then their corners. Not collective."""
        grid, scheme = self.grid, self.scheme
        reference = np.vstack([scheme.points, simplex.near_corners(grid.dim, 1e-11)])
        step = _POINTS_AT_ONCE // len(reference)
        for start in range(0, len(cells), step):
            batch = cells[start : start + step]
            x = simplex.positions(scheme.oriented(np.take(grid.vertices, batch, axis=0)), reference)
            yield slice(start, start + step), Points(grid, batch, x)

    def _compute(self, k: int, keys: list[_Key], cells: Ints, extras: bool = True) -> list[Floats]:
        a, terms = self.model.inputs[k], [key.term for key in keys]
        if k in self.model.numbers:
            anywhere = Points(self.grid, cells[:1], np.zeros((3, 1, 1)))
            numbers = ([v.item(), v.item(), 0, 0] for v in a.values(anywhere, terms))
            return [np.broadcast_to(row, (len(cells), 4)) for row in numbers]
        count, width = self.scheme.projection.shape
        results = [np.zeros((len(cells), width + 3)) for _ in terms]
        for rows, points in self.batches(cells):
            for term, result, values in zip(terms, results, a.values(points, terms), strict=True):
                result[rows, :-3] = values[:count].T @ self.scheme.projection
                if extras:
                    result[rows, -3] = np.abs(values).max(axis=0) if term else values.min(axis=0)
                    result[rows, -2] = self.scheme.misfit(values[:count])
                if extras and k in self.model.in_loads:
                    result[rows, -1] = self.scheme.aliasing(values[:count])
        if extras and k in self.model.on_facets:
            self._add_trace_errors(k, terms, cells, results)
        return results

    def _add_trace_errors(
        self, k: int, terms: list[Monomial], cells: Ints, results: list[Floats]
    ) -> None:
        start = 0
        for points in in_batches(self.grid, cells, self.scheme.facet_points):
            rows = slice(start, start := start + len(points.cells))
            for result, values in zip(
                results, self.model.inputs[k].values(points, terms), strict=True
            ):
                result[rows, -1] += self.scheme.trace_error(result[rows, :-3], values)

    def __call__(self, k: int, parameters: int) -> dict[Monomial, Samples]:
        """Those of input k's terms in the first `parameters` parameters."""
        terms = self.model.inputs[k].terms(parameters)
        keys = [_Key(k, term) for term in terms]
        if k in self.model.numbers:  # all cells share one row, so there is nothing to keep
            arrays = self._compute(k, keys, self._all_cells)
        else:
            with collective(self.grid.comm):
                arrays = self._cache.get(keys, partial(self._compute, k))
        return {t: Samples(a[:, :-3], *a[:, -3:].T) for t, a in zip(terms, arrays, strict=True)}

    @cached_property
    def mean(self) -> InputValues:
        """The inputs' means."""
        # Modes that the last level had are sampled together, which shares their work.
        known = max(
            (last(key.term) for key in self._cache.arrays if isinstance(key, _Key)), default=0
        )
        return InputValues({k: self(k, known)[()].projected for k in self.model.sampled})

    def size(self, term: Monomial) -> float:
        """The root of its mean square."""
        return math.prod(self.model.law(m).std() for m in term)

    @cached_property
    def typical(self) -> InputValues:
        """Values that are not zero by chance, as the means may be."""
        spectrum = self.model.spectrum
        return self._combined(self.model.in_view(spectrum.start + len(spectrum.own)), self.size)

    def at(self, factors: Mapping[int, float]) -> InputValues:
        """The values for these y_m - E y_m, with all other parameters at their means."""
        return self._combined(max(factors), lambda term: math.prod(factors.get(m, 0) for m in term))

    def _combined(self, parameters: int, weight: Callable[[Monomial], float]) -> InputValues:
        """The weighted sum of each input's terms; a log-normal field stays at its mean."""
        values = dict(self.mean.values)
        for k in sorted(values.keys() - {self.model.lognormal_input}):
            cells = slice(1) if k in self.model.numbers else slice(None)
            terms = self(k, parameters).items()
            combined = sum(weight(term) * samples.projected[cells] for term, samples in terms)
            values[k] = np.broadcast_to(combined, values[k].shape)
        return InputValues(values)

    def choices(
        self, products: Products, parameters: range, keep: bool = True
    ) -> Iterator[tuple[Monomial, list[InputValues]]]:
        """`Model.expansions`, with samples; do not `keep` these if there may be very many."""
        step = max(len(parameters), 1) if keep else _MODES_AT_ONCE
        for start in range(0, len(parameters), step):
            chunk = parameters[start : start + step]
            found = self.model.expansions(products, chunk)
            wanted = {pick for each in found.values() for picks in each for pick in picks.items()}
            values: dict[tuple[int, Monomial], Floats] = {}
            for k in sorted({k for k, _ in wanted}):
                own = sorted((term for j, term in wanted if j == k), key=last)
                if keep:
                    values |= {(k, t): each.projected for t, each in self(k, chunk[-1]).items()}
                else:
                    values |= {(k, term): samples for term, samples in self.unkept(k, own)}
            for term, each in found.items():
                yield (
                    term,
                    [
                        self.mean.derivative_in({k: values[k, t] for k, t in p.items()})
                        for p in each
                    ],
                )

    def blur(self, parameters: int) -> float:
        """The relative quadrature error of the loads' last modes among so many parameters."""
        model, cells, result = self.model, self._all_cells, 0.0
        for k in sorted(model.in_loads & model.spectrum.own.keys()):
            with collective(self.grid.comm):
                (found,) = self._compute(k, [_Key(k, model.inputs[k].terms(parameters)[-1])], cells)
            size, error = total(self.grid.comm, self.grid.volumes @ np.abs(found[:, [-3, -1]]))
            result = max(result, error / (size or 1))
        return result

    def unkept(self, k: int, terms: Sequence[Monomial]) -> Iterator[tuple[Monomial, Floats]]:
        """Each of input k's `terms`, which may be very many, with samples that are not kept."""
        cells = self._all_cells
        for start in range(0, len(terms), _MODES_AT_ONCE):
            keys = [_Key(k, term) for term in terms[start : start + _MODES_AT_ONCE]]
            with collective(self.grid.comm):
                arrays = self._compute(k, keys, cells, extras=False)
            yield from ((key.term, array[:, :-3]) for key, array in zip(keys, arrays, strict=True))

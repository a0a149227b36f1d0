"""The samples of a problem's inputs on the cells of one grid.

An *input* is a scalar a = a_0 + sum_t t(y) a_t that the forms hold, and k is its position in
`Model.inputs`. A *term* t is a monomial in the centred parameters, with `()` for the constant 1.
The *samples* of a function are the few numbers that stand for it on a cell: its means on the cell's
children, or its projection on polynomials. The `Scheme` says which.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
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
_MODES_AT_ONCE = 16  # bounds the memory of samples that are not kept
_OFF_CORNER = 1e-11  # so that a jump along a cell's boundary is seen from inside the cell
_NUM_MEASURES = 3  # the fields of `Samples` that have one number for each cell


class Samples(NamedTuple):
    """What is kept of one function a_t on each cell."""

    #: The samples themselves: (cells, samples).
    projected: Floats
    #: The least value of a_0; for the other terms, the largest of |a_t|.
    extreme: Floats
    #: The variance of a_t within the cell, as far as the elements' polynomials miss it.
    misfit: Floats
    #: The error of the samples' mean, on the cell and on facets; zero unless a load holds a.
    aliasing: Floats

    @staticmethod
    def views_of(table: Floats) -> "Samples":
        """Name the columns of a table (cells, samples + 3), as the cache stores them."""
        extreme, misfit, aliasing = table[:, -_NUM_MEASURES:].T
        return Samples(table[:, :-_NUM_MEASURES], extreme, misfit, aliasing)


class _Key(NamedTuple):
    """The key of one function a_t in the cache."""

    input: int
    term: Monomial


def by_number(factors: Floats) -> dict[int, float]:
    """One realisation's y_m - E y_m, by the parameters' numbers m."""
    return dict(enumerate(factors.tolist(), start=1))


class Sampler:
    """Samples the inputs, on the cells that `cache` does not know yet. All is collective."""

    def __init__(self, model: Model, grid: Grid, scheme: Scheme, cache: CellCache) -> None:
        self.model = model
        self.grid = grid
        self.scheme = scheme
        self._cache = cache
        self._all_cells = np.arange(grid.num_cells)

    # --- The terms of one input -------------------------------------------------------------------

    def __call__(self, k: int, parameters: int) -> dict[Monomial, Samples]:
        """The samples of input k's terms in the first `parameters` parameters. They are kept."""
        terms = self.model.inputs[k].terms(parameters)
        if k in self.model.numbers:  # all cells share one row, so there is nothing to keep
            tables = self._tables(k, terms, self._all_cells)
        else:
            keys = [_Key(k, term) for term in terms]
            with collective(self.grid.comm):
                tables = self._cache.get(keys, partial(self._tables_for_cache, k))
        return {term: Samples.views_of(table) for term, table in zip(terms, tables, strict=True)}

    def unkept(self, k: int, terms: Sequence[Monomial]) -> Iterator[tuple[Monomial, Floats]]:
        """Each of input k's `terms`, which may be very many, with its samples. It keeps none."""
        for start in range(0, len(terms), _MODES_AT_ONCE):
            batch = terms[start : start + _MODES_AT_ONCE]
            keys = [_Key(k, term) for term in batch]
            with collective(self.grid.comm):
                if all(key in self._cache.arrays for key in keys):
                    tables = self._cache.get(keys, partial(self._tables_for_cache, k))
                else:
                    tables = self._tables(k, batch, self._all_cells, with_measures=False)
            for term, table in zip(batch, tables, strict=True):
                yield term, Samples.views_of(table).projected

    def mean_of(self, k: int) -> Floats:
        """The samples of input k's mean: (cells, samples)."""
        return self.mean.values[k]

    def size(self, term: Monomial) -> float:
        """The root mean square of a term: the product of its parameters' deviations."""
        return math.prod(self.model.law(m).std() for m in term)

    # --- All inputs together, as the assemblers take them -----------------------------------------

    @cached_property
    def mean(self) -> InputValues:
        """The inputs' means."""
        # Modes that the last level had are sampled together, which shares their work.
        cached_terms = [key.term for key in self._cache.arrays if isinstance(key, _Key)]
        parameters = max(map(last, cached_terms), default=0)
        return InputValues({k: self(k, parameters)[()].projected for k in self.model.sampled})

    @cached_property
    def at_one_deviation(self) -> InputValues:
        """Values that are not zero by chance, as the means may be.

        The listed parameters, and the first one of each series, are one deviation above their mean.
        """
        return self._weighted_sums(self.model.leading_parameters, self.size)

    def at(self, factors: Mapping[int, float]) -> InputValues:
        """The values for these y_m - E y_m, by m, with all other parameters at their means.

        A log-normal field stays at its mean, as its modes are no summands.
        """

        def value_of(term: Monomial) -> float:
            return math.prod(factors.get(m, 0) for m in term)

        return self._weighted_sums(max(factors), value_of)

    def _weighted_sums(self, parameters: int, weight: Callable[[Monomial], float]) -> InputValues:
        """sum_t weight(t) a_t for each input. One that is no polynomial stays at its mean."""
        values = dict(self.mean.values)
        for k in sorted(values):
            if not self.model.inputs[k].is_polynomial:
                continue
            cells = slice(1) if k in self.model.numbers else slice(None)  # a number has one row
            by_term = self(k, parameters).items()
            summed = sum(weight(term) * samples.projected[cells] for term, samples in by_term)
            values[k] = np.broadcast_to(summed, values[k].shape)
        return InputValues(values)

    def without_lognormal(self, inputs: InputValues) -> InputValues:
        """The same values, but zero for the log-normal fields. Not collective."""
        zeros = {k: 0 * inputs.values[k] for k in self.model.lognormal_inputs if k in inputs.values}
        return InputValues({**inputs.values, **zeros}, inputs.varied)

    def realisations(self, factors: Floats) -> list[InputValues]:
        """The values for each row of the y_m - E y_m, (realisations, parameters)."""
        inputs = self.model.inputs
        by_input = {k: inputs[k].realisations(factors, self) for k in self.model.sampled}
        rows = range(len(factors))
        return [InputValues({k: values[row] for k, values in by_input.items()}) for row in rows]

    def derivatives(
        self, products: Products, parameters: range, keep: bool = True
    ) -> Iterator[tuple[Monomial, list[InputValues]]]:
        """A form's terms t, each with the inputs at which to assemble its coefficient.

        The form is affine in each input. So the coefficient of t is a sum of the form's derivatives
        at the inputs' means, in the directions of those a_s whose terms s multiply to t.

        Args:
            products: The sets of inputs that the form multiplies together.
            parameters: Only terms whose last parameter is among these are given.
            keep: Whether to keep the samples. Do not, if there may be very many.
        """
        step = max(len(parameters), 1) if keep else _MODES_AT_ONCE
        for start in range(0, len(parameters), step):
            batch = parameters[start : start + step]
            derivatives_by_term = self.model.expansions(products, batch)
            needed: set[_Key] = set()
            for derivatives in derivatives_by_term.values():
                for directions in derivatives:
                    needed.update(_Key(k, term) for k, term in directions.items())
            sampled = self._projected(needed, max(batch), keep)
            for term, derivatives in derivatives_by_term.items():
                yield term, [self._derivative(directions, sampled) for directions in derivatives]

    def _projected(self, needed: set[_Key], parameters: int, keep: bool) -> dict[_Key, Floats]:
        """The samples of at least the `needed` terms, which lie in so many parameters."""
        sampled = {}
        for k in sorted({key.input for key in needed}):
            if keep:
                for term, samples in self(k, parameters).items():
                    sampled[_Key(k, term)] = samples.projected
            else:
                terms = sorted((key.term for key in needed if key.input == k), key=last)
                for term, projected in self.unkept(k, terms):
                    sampled[_Key(k, term)] = projected
        return sampled

    def _derivative(
        self, directions: Mapping[int, Monomial], sampled: Mapping[_Key, Floats]
    ) -> InputValues:
        """The inputs for a form's derivative, with each input k changed by a_directions[k]."""
        changes = {k: sampled[_Key(k, term)] for k, term in directions.items()}
        return self.mean.derivative_in(changes)

    def quadrature_error_of_last_modes(self, parameters: int) -> float:
        """How far quadrature fails to follow the series that the loads hold.

        It is the integral of the `aliasing` over that of |a_t|, for the last mode of a series among
        the first `parameters` parameters; and the largest such ratio of any series.
        """
        model = self.model
        worst = 0.0
        for k in sorted(model.in_loads & model.spectrum.series.keys()):
            with collective(self.grid.comm):
                last_term = model.inputs[k].terms(parameters)[-1]
                (table,) = self._tables(k, [last_term], self._all_cells)
            samples = Samples.views_of(table)
            by_cell = np.abs(np.column_stack([samples.extreme, samples.aliasing]))
            size, error = total(self.grid.comm, self.grid.volumes @ by_cell)
            worst = max(worst, error if size == 0 else error / size)
        return worst

    # --- Evaluation at quadrature points ----------------------------------------------------------

    def of_functions(self, evaluate: Callable[[Points], Iterable[Floats]], count: int) -> Floats:
        """The samples of `count` functions: (count, cells, samples).

        `evaluate(points)` yields the values of each in turn, (points of a cell, cells).
        """
        num_points, width = self.scheme.projection.shape
        result = np.empty((count, self.grid.num_cells, width))
        with collective(self.grid.comm):
            for rows, points in self.batches(self._all_cells):
                for samples, values in zip(result, evaluate(points), strict=True):
                    samples[rows] = values[:num_points].T @ self.scheme.projection
        return result

    def batches(self, cells: Ints) -> Iterator[tuple[slice, Points]]:
        """Slices of `cells`, with their quadrature points, then their corners. Not collective."""
        grid = self.grid
        reference = np.vstack([self.scheme.points, simplex.near_corners(grid.dim, _OFF_CORNER)])
        step = _POINTS_AT_ONCE // len(reference)
        for start in range(0, len(cells), step):
            rows = slice(start, start + step)
            vertices = self.scheme.oriented(np.take(grid.vertices, cells[rows], axis=0))
            yield rows, Points(grid, cells[rows], simplex.positions(vertices, reference))

    def _tables_for_cache(self, k: int, keys: list[_Key], cells: Ints) -> list[Floats]:
        return self._tables(k, [key.term for key in keys], cells)

    def _tables(
        self, k: int, terms: Sequence[Monomial], cells: Ints, with_measures: bool = True
    ) -> list[Floats]:
        """For each of input k's `terms`, the table of its `Samples` on these cells.

        Without measures, only `projected` is filled in. It raises on this rank alone.
        """
        if k in self.model.numbers:
            return self._tables_of_number(k, terms, cells)
        scheme = self.scheme
        num_points, width = scheme.projection.shape
        tables = [np.zeros((len(cells), width + _NUM_MEASURES)) for _ in terms]
        views = [Samples.views_of(table) for table in tables]
        for rows, points in self.batches(cells):
            values_by_term = self.model.inputs[k].values(points, terms)
            for term, samples, values in zip(terms, views, values_by_term, strict=True):
                without_corners = values[:num_points]
                samples.projected[rows] = without_corners.T @ scheme.projection
                if not with_measures:
                    continue
                if term == ():
                    samples.extreme[rows] = values.min(axis=0)
                else:
                    samples.extreme[rows] = np.abs(values).max(axis=0)
                samples.misfit[rows] = scheme.misfit(without_corners)
                if k in self.model.in_loads:
                    samples.aliasing[rows] = scheme.aliasing(without_corners)
        if with_measures and k in self.model.on_facets:
            self._add_trace_errors(k, terms, cells, views)
        return tables

    def _tables_of_number(self, k: int, terms: Sequence[Monomial], cells: Ints) -> list[Floats]:
        """`_tables` for an input that is constant in space: one sample, and one row for all."""
        anywhere = Points(self.grid, cells[:1], np.zeros((3, 1, 1)))
        tables = []
        for value in self.model.inputs[k].values(anywhere, terms):
            row = np.zeros((1, 1 + _NUM_MEASURES))
            samples = Samples.views_of(row)
            samples.projected[:] = value.item()
            samples.extreme[:] = value.item()
            tables.append(np.broadcast_to(row, (len(cells), row.size)))
        return tables

    def _add_trace_errors(
        self, k: int, terms: Sequence[Monomial], cells: Ints, views: list[Samples]
    ) -> None:
        """Add to each term's `aliasing` how far its samples miss its values on the facets."""
        start = 0
        for points in in_batches(self.grid, cells, self.scheme.facet_points):
            rows = slice(start, start + len(points.cells))
            start = rows.stop
            values_by_term = self.model.inputs[k].values(points, terms)
            for samples, values in zip(views, values_by_term, strict=True):
                samples.aliasing[rows] += self.scheme.trace_error(samples.projected[rows], values)

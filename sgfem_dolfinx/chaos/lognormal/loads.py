"""The chaos coefficients of a load or a goal that a log-normal field multiplies.

Such a load is l(a; v), linear in the field a = exp(g_0 + t . y) and in v. `LoadExpansion` gives the
part l(a_0; v) of the mean a_0 = E[a], and this file adds l(a - a_0; v). At each quadrature point,
E[a P_n P_k] = a_0 (L L^T)[n, k] with the shift L of shift.py, so no expansion of a is cut off.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...arrays import Floats, Ints
from ...assembly.form_terms import BoundTerm
from ...assembly.space import Layout, Space
from ...data.functions import Points
from ...mesh import simplex
from ...parallel import collective, total
from ...stochastic.indices import Index, with_predecessors
from ...system.load_expansion import LoadExpansion
from ...system.loads import LevelLoad
from ...system.samples import Sampler
from .shift import run_steps, steps_of, transposed

_NUMBERS_AT_ONCE = 2_000_000


class Density(NamedTuple):
    """This rank's contribution to a number that is linear in a: the sum of `weights` * a / a_0."""

    #: The points of each cell, in barycentric coordinates: (points, dim + 1).
    reference: Floats
    cells: Ints
    #: (points, cells)
    weights: Floats


class _CellBatch(NamedTuple):
    """The load and the field on some cells."""

    #: Turns the samples of a on these cells into a vector: (local unknowns, cells * samples).
    matrix: sparse.csc_array
    #: a_0, as (points, cells).
    mean: Floats
    #: By m - 1, the mode t_m, as (points, cells).
    modes: dict[int, Floats]


class ExponentialLoad:
    """The part l(a - a_0; v) of a load. All is collective.

    The forms see a by its *samples*: the nodal values of its projection on each cell's polynomials.

    Args:
        terms: The load's forms that hold the field.
        layouts: The finite element space X; and then its detail space, if the level has one.
        samples: The samples of the problem's inputs.
    """

    def __init__(
        self, terms: Sequence[BoundTerm], layouts: Sequence[Layout], samples: Sampler
    ) -> None:
        model = samples.model
        grid = samples.grid
        field_input = model.lognormal_input
        assert field_input is not None
        self._grid = grid
        self._field = model.inputs[field_input]
        self._points = samples.scheme.points
        #: Takes a cell's values at those points to its samples: (points, samples).
        self._projection = samples.scheme.projection

        basis = simplex.basis_of_size(grid.dim, self._projection.shape[1])
        broken = Space(grid, basis, model.shape, broken=True)
        # The field is a scalar, for which the first component of each node stands.
        columns_by_cell = broken.block * broken.cell_nodes.ravel()
        #: For each of the `layouts`, what turns the samples of a, cell by cell, into a vector.
        self._matrices = []
        for layout in layouts:
            assert isinstance(layout, Space)
            of_terms = [term.matrix(layout, field_input, broken, samples.mean) for term in terms]
            matrix = sum(of_terms[1:], start=of_terms[0])
            self._matrices.append(matrix.tocsc()[:, columns_by_cell])
        column_sizes = sum(abs(matrix).sum(axis=0) for matrix in self._matrices)
        #: The cells on which the load is not zero.
        self._cells = np.flatnonzero(np.reshape(column_sizes, broken.cell_nodes.shape).any(axis=1))

    def rows(self, rows: Sequence[Index], fine: bool) -> Floats:
        """This rank's contribution to E[l(a - a_0; .) P_k], for the k in `rows`.

        The shape is (rows, local unknowns), of the detail space if `fine` and else of X. At a
        point, E[a P_k] = a_0 L[k, 0].
        """
        enlarged = with_predecessors([()], rows)
        positions = _positions_in(enlarged, rows)
        shift = steps_of(self._field, enlarged)
        result = np.zeros((len(rows), self._matrix(fine).shape[0]))
        with collective(self._grid.comm):
            for batch in self._batches(enlarged, fine):
                coefficients = np.zeros((len(enlarged), *batch.mean.shape))
                coefficients[0] = batch.mean
                run_steps(shift, batch.modes, coefficients)
                coefficients[0] = 0  # the mean of a - a_0
                samples = coefficients[positions].transpose(0, 2, 1) @ self._projection
                result += samples.reshape(len(rows), batch.matrix.shape[1]) @ batch.matrix.T
        return result

    def density(self, v: Floats) -> Density:
        """l(a; v) as a weighted sum of a / a_0, for one function v (local unknowns,) of X."""
        weights = [np.zeros((len(self._points), 0))]  # a rank may have none of the cells
        with collective(self._grid.comm):
            for batch in self._batches([()], fine=False):
                _, cells = batch.mean.shape
                of_samples = (v @ batch.matrix).reshape(cells, -1)
                of_points = of_samples @ self._projection.T
                weights.append(batch.mean * of_points.T)
        return Density(reference=self._points, cells=self._cells, weights=np.hstack(weights))

    def applied(self, u: Floats, indices: Sequence[Index], rows: Sequence[Index]) -> Floats:
        """E[l(a - a_0; u) P_k] for the k in `rows`, where u is (`indices`, local unknowns).

        If w_n is the weight of a point in l(.; u_n), that is the sum of (L L^T - I) a_0 w over the
        points.
        """
        closed = with_predecessors([()], indices)
        enlarged = with_predecessors(closed, rows)  # it starts with `closed`
        positions = _positions_in(closed, indices)
        transposed_shift = transposed(steps_of(self._field, closed))
        shift = steps_of(self._field, enlarged)
        sums = np.zeros(len(enlarged))
        with collective(self._grid.comm):
            for batch in self._batches(enlarged, fine=False):
                points, cells = batch.mean.shape
                of_samples = (u @ batch.matrix).reshape(len(indices), cells, -1)
                of_points = (of_samples @ self._projection.T).transpose(0, 2, 1)
                values = np.zeros((len(enlarged), points, cells))
                values[positions] = batch.mean * of_points
                sums -= values.sum(axis=(1, 2))
                run_steps(transposed_shift, batch.modes, values)
                run_steps(shift, batch.modes, values)
                sums += values.sum(axis=(1, 2))
        return total(self._grid.comm, sums)[_positions_in(enlarged, rows)]

    def _matrix(self, fine: bool) -> sparse.csc_array:
        """The matrix for the detail space if `fine`, and else for X."""
        return self._matrices[1] if fine else self._matrices[0]

    def _batches(self, indices: Sequence[Index], fine: bool) -> Iterator[_CellBatch]:
        """The load's cells, so few at a time that a value for each index and point fits in memory.

        Each has the modes that these indices use. Not collective.
        """
        grid = self._grid
        points, samples = self._projection.shape
        terms = self._field.terms(max(map(len, indices)))
        size = max(_NUMBERS_AT_ONCE // (len(indices) + len(terms)) // points, 1)
        for start in range(0, len(self._cells), size):
            cells = self._cells[start : start + size]
            x = simplex.positions(grid.vertices[cells], self._points)
            values = self._field.values(Points(grid, cells, x), terms)
            by_term = dict(zip(terms, values, strict=True))
            mean = by_term.pop(())
            modes = {m - 1: mode for (m,), mode in by_term.items()}
            columns = (samples * cells[:, None] + np.arange(samples)).ravel()
            yield _CellBatch(matrix=self._matrix(fine)[:, columns], mean=mean, modes=modes)


class LogNormalExpansion(LoadExpansion):
    """The chaos coefficients of any load of a log-normal problem. All is collective."""

    offset: "LogNormalExpansion | None"

    def __init__(self, load: LevelLoad) -> None:
        super().__init__(load)
        assert load.samples is not None
        field_input = load.samples.model.lognormal_input
        terms = [] if field_input is None else load.forms_with(field_input)
        #: None if the load does not hold the field.
        self._exponential = ExponentialLoad(terms, load.layouts, load.samples) if terms else None

    def rows(
        self, rows: Sequence[Index], fine: bool = False, keep: bool = True
    ) -> Iterator[tuple[int, Floats]]:
        """Positions i, some more than once, with vectors that add up to E[l P_rows[i]]."""
        yield from super().rows(rows, fine, keep)
        if self._exponential is not None:
            yield from enumerate(self._exponential.rows(rows, fine))

    def applied(
        self, local: Floats, indices: Sequence[Index], rows: Sequence[Index], keep: bool = True
    ) -> Floats:
        """E[l(u) P_k] for the k in `rows`, without the offset; u is (`indices`, local unknowns)."""
        result = super().applied(local, indices, rows, keep)
        if self._exponential is not None:
            result += self._exponential.applied(local, indices, rows)
        return result

    def densities(self, v: Floats) -> list[Density]:
        """The parts of l(v) and of its offset that the field multiplies; v is (local unknowns,)."""
        densities = []
        if self._exponential is not None:
            densities.append(self._exponential.density(v))
        if self.offset is not None:  # its value is the sum of its vector's entries
            densities += self.offset.densities(np.ones_like(v))
        return densities


def _positions_in(indices: Sequence[Index], wanted: Sequence[Index]) -> list[int]:
    """Where each of the `wanted` indices stands among the `indices`."""
    position = {k: i for i, k in enumerate(indices)}
    return [position[k] for k in wanted]

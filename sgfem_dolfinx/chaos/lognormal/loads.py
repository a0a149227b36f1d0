"""The part of a functional that a log-normal field multiplies."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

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
    """The weights (q, cells) of a / a_0 at these `reference` points of some cells, in a sum."""

    reference: Floats
    cells: Ints
    weights: Floats


class ExponentialLoad:
    """l(a - a_0; v), for forms l that are linear in a = exp(g_0 + t . y). All is collective.

    At each point E[a P_n P_k] = a_0 L L^T with the shift L, so no expansion of a is cut off.
    """

    def __init__(
        self, terms: Sequence[BoundTerm], layouts: Sequence[Layout], samples: Sampler
    ) -> None:
        model, grid, self._samples = samples.model, samples.grid, samples
        k = model.lognormal_input
        assert k is not None
        self._a, self._projection = model.inputs[k], samples.scheme.projection
        broken = Space(
            grid, simplex.basis_of_size(grid.dim, self._projection.shape[1]), model.shape, True
        )
        #: For each space, what turns the samples of a, cell by cell, into a vector.
        self._matrices = []
        for layout in layouts:
            assert isinstance(layout, Space)
            first, *others = (term.matrix(layout, k, broken, samples.mean) for term in terms)
            self._matrices.append(
                sum(others, first).tocsc()[:, broken.block * broken.cell_nodes.ravel()]
            )
        sizes = sum(abs(matrix).sum(axis=0) for matrix in self._matrices)
        self._cells = np.flatnonzero(np.reshape(sizes, broken.cell_nodes.shape).any(axis=1))

    def _batches(self, indices: Sequence[Index], fine: bool) -> Iterator[tuple]:
        """For some cells at a time: their columns of the matrix, a_0, and the t_m by m - 1."""
        grid, width = self._samples.grid, self._projection.shape[1]
        terms = self._a.terms(max(map(len, indices)))
        step = max(_NUMBERS_AT_ONCE // (len(indices) + len(terms)) // len(self._projection), 1)
        for start in range(0, len(self._cells), step):
            cells = self._cells[start : start + step]
            x = simplex.positions(grid.vertices[cells], self._samples.scheme.points)
            mean, *modes = self._a.values(Points(grid, cells, x), terms)
            columns = (width * cells[:, None] + np.arange(width)).ravel()
            t = {m - 1: mode for (m,), mode in zip(terms[1:], modes, strict=True)}
            yield self._matrices[fine][:, columns], mean, t

    def rows(self, rows: Sequence[Index], fine: bool) -> Floats:
        """E[l(a - a_0; .) P_k] for the k in `rows`: (rows, local unknowns)."""
        enlarged = with_predecessors([()], rows)
        places, steps = _places(enlarged, rows), steps_of(self._a, enlarged)
        result = np.zeros((len(rows), self._matrices[fine].shape[0]))
        with collective(self._samples.grid.comm):
            for matrix, mean, t in self._batches(enlarged, fine):
                values = np.zeros((len(enlarged), *mean.shape))
                values[0] = mean
                run_steps(steps, t, values)
                values[0] = 0
                samples = values[places].transpose(0, 2, 1) @ self._projection
                result += samples.reshape(len(rows), matrix.shape[1]) @ matrix.T
        return result

    def density(self, local: Floats) -> Density:
        """That of l(a; v), for one function v of X."""
        with collective(self._samples.grid.comm):
            parts = [
                mean * ((local @ matrix).reshape(mean.shape[1], -1) @ self._projection.T).T
                for matrix, mean, _ in self._batches([()], False)
            ]
        points = self._samples.scheme.points
        return Density(points, self._cells, np.hstack([np.zeros((len(points), 0)), *parts]))

    def applied(self, local: Floats, own: Sequence[Index], rows: Sequence[Index]) -> Floats:
        """E[l(a - a_0; u) P_k] for the k in `rows`, given u's coefficients of its `own` indices."""
        closed = with_predecessors([()], own)
        enlarged, places = with_predecessors(closed, rows), _places(closed, own)
        sweeps = transposed(steps_of(self._a, closed)), steps_of(self._a, enlarged)
        sums = np.zeros(len(enlarged))
        with collective(self._samples.grid.comm):
            for matrix, mean, t in self._batches(enlarged, False):
                moments = (local @ matrix).reshape(len(own), mean.shape[1], -1)
                values = np.zeros((len(enlarged), *mean.shape))
                values[places] = mean * (moments @ self._projection.T).transpose(0, 2, 1)
                sums -= values.sum(axis=(1, 2))
                for steps in sweeps:
                    run_steps(steps, t, values)
                sums += values.sum(axis=(1, 2))
        return total(self._samples.grid.comm, sums)[_places(enlarged, rows)]


class LogNormalExpansion(LoadExpansion):
    """The chaos coefficients of a load of a problem with a log-normal field."""

    offset: "LogNormalExpansion | None"

    def __init__(self, load: LevelLoad) -> None:
        super().__init__(load)
        assert load.samples is not None
        k = load.samples.model.lognormal_input
        terms = [term for term in load.varying if k in term.term.form.inputs]
        self._exponential = ExponentialLoad(terms, load.layouts, load.samples) if terms else None

    def rows(
        self, rows: Sequence[Index], fine: bool = False, keep: bool = True
    ) -> Iterator[tuple[int, Floats]]:
        yield from super().rows(rows, fine, keep)
        if self._exponential is not None:
            yield from enumerate(self._exponential.rows(rows, fine))

    def applied(
        self, local: Floats, own: Sequence[Index], rows: Sequence[Index], keep: bool = True
    ) -> Floats:
        result = super().applied(local, own, rows, keep)
        if self._exponential is not None:
            result += self._exponential.applied(local, own, rows)
        return result

    def densities(self, local: Floats) -> list[Density]:
        """Those of its parts that the field multiplies, applied to one function."""
        own = [] if self._exponential is None else [self._exponential.density(local)]
        return own + (self.offset.densities(np.ones_like(local)) if self.offset else [])


def _places(indices: Sequence[Index], wanted: Sequence[Index]) -> list[int]:
    place = {k: i for i, k in enumerate(indices)}
    return [place[k] for k in wanted]

"""How the variance of fields is spread over their modes."""

import math
from collections.abc import Sequence
from contextlib import suppress

from mpi4py import MPI

import numpy as np

from ..arrays import Floats
from ..data.functions import in_batches
from ..mesh import simplex
from ..mesh.grid import Grid
from ..parallel import collective, total
from ..stochastic.indices import MAX_PARAMETERS
from .base import Series
from .coefficient import Coefficient
from .parameters import Parameters

_SLOWEST = 0.9  # the variance of modes n to 2n is taken to fall at least so when n doubles


class Spectrum:
    """Variances are means over the starting grid. All is collective.

    They come from the covariance where that is known. Otherwise four times as many modes as are
    asked about are measured, and the trend of those is continued.
    """

    def __init__(self, coefficient: Coefficient, grid: Grid) -> None:
        self._a, self._grid, field = coefficient, grid, coefficient.field
        self._series = field if isinstance(field, Series) else None
        self._measured: list[float] = []
        #: Whether the field has modes that a run may leave unseen. A list is always seen whole.
        self.is_series = self._series is not None or field.num_modes is None
        #: The last mode that a run can take in.
        self.last = MAX_PARAMETERS if coefficient.limit is None else coefficient.limit
        #: The same, or the last one before a mode that is known to fail.
        self.defined = self.last
        #: The variance that the user cut off, which is no part of the problem.
        self.cut = self._past_cut = 0.0
        if self._series is not None and self._series.is_cut:
            self._past_cut = grid.comm.bcast(np.asarray(self._series.left_out(self.last))[-1])
            self.cut = float(coefficient.variance(np.array(self._past_cut)))

    def tails(self, modes: int) -> Floats:
        """The problem's variance past the first 0, 1, ..., `modes` modes."""
        if not self.is_series:
            return np.zeros(modes + 1)
        with collective(self._grid.comm):
            known = self._series.left_out(modes) if self._series else None
        if known is not None:
            return self._a.variance(np.maximum(self._grid.comm.bcast(known) - self._past_cut, 0))
        count = 2 ** math.ceil(math.log2(max(32, min(4 * modes, MAX_PARAMETERS), modes)))
        variances = self._variances(count)
        earlier, later = variances[count // 4 : count // 2].sum(), variances[count // 2 :].sum()
        trend = min(later / earlier, _SLOWEST) if earlier else 0.5
        rest = later * trend / (1 - trend) * (self.defined == self.last)
        return np.cumsum([rest, *variances[::-1]])[::-1][: modes + 1]

    def _variances(self, count: int) -> Floats:
        grid, modes = self._grid, range(len(self._measured) + 1, count + 1)
        if modes:
            reference, weights = simplex.rule(grid.dim, 4)
            sums, usable = np.zeros(len(modes)), len(modes)
            for points in in_batches(grid, np.arange(grid.num_cells), reference):
                values, done = self._a.values(points, [*map(self._a.term, modes[:usable])]), 0
                # A mode that fails ends the series. If it comes into view, its error is raised.
                with suppress(Exception):
                    for mode in values:
                        sums[done] += weights @ mode**2 @ grid.volumes[points.cells]
                        done += 1
                usable = done
            if (usable := grid.comm.allreduce(usable, op=MPI.MIN)) < len(modes):
                self.defined = min(self.defined, modes[usable] - 1)
                sums[usable:] = 0
            sums = total(grid.comm, sums) / grid.comm.allreduce(grid.volumes.sum())
            # Making a distribution takes time, so the 32nd stands for all later ones.
            law = self._a.field.distribution
            pairs = zip(modes, sums, strict=True)
            self._measured += [size and size * law(min(m, 32)).std() ** 2 for m, size in pairs]
        return np.array(self._measured[:count])


class Spectra:
    """The `Spectrum` of all series of a problem together, by parameter. All is collective.

    Variances are in the units of the first series; each other one is scaled to the same total.
    """

    def __init__(self, inputs: Sequence[Coefficient], parameters: Parameters, grid: Grid) -> None:
        self._inputs, self._parameters = inputs, parameters
        every = {k: Spectrum(a, grid) for k, a in enumerate(inputs)}
        #: By input, those of the series.
        self.own = {k: each for k, each in every.items() if each.is_series}
        self.is_series, self.last = bool(self.own), parameters.last
        #: The number of parameters before the first of any series.
        self.start = min((parameters.number(k, 1) - 1 for k in self.own), default=self.last)
        self._weights = dict.fromkeys(self.own, 1.0)
        if len(self.own) > 1:
            totals = {k: each.tails(0)[0] + each.cut or 1.0 for k, each in self.own.items()}
            self._weights = {k: totals[min(totals)] / size for k, size in totals.items()}
        self.cut = sum(self._weights[k] * each.cut for k, each in self.own.items())

    @property
    def defined(self) -> int:
        """`last`, or the last parameter before one whose mode is known to fail."""
        failing = [(k, own.defined + 1) for k, own in self.own.items() if own.defined < own.last]
        return min([self.last, *(self._parameters.number(*pair) - 1 for pair in failing)])

    def tails(self, parameters: int) -> Floats:
        """The variance past the first 0, 1, ..., `parameters` parameters."""
        result = np.zeros(parameters + 1)
        for k, own in self.own.items():
            counts = [self._inputs[k].modes(m) for m in range(parameters + 1)]
            result += self._weights[k] * own.tails(counts[-1])[counts]
        return result

    def left(self, k: int, parameters: int) -> float:
        """Input k's own variance past so many parameters."""
        return self.own[k].tails(self._inputs[k].modes(parameters))[-1] if k in self.own else 0.0

    def mixture(self, parameters: int) -> dict[int, float]:
        """By input, its own variance in one unit of that past so many parameters."""
        left = {k: self.left(k, parameters) + own.cut + 1e-200 for k, own in self.own.items()}
        whole = sum(self._weights[k] * size for k, size in left.items())
        return {k: size / whole for k, size in left.items()}

    def later_half(self, parameters: int) -> range:
        """That of the series' parameters among so many."""
        return range((min(self.start, parameters) + parameters) // 2 + 1, parameters + 1)

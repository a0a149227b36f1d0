"""How the variance of fields is spread over their modes.

A *series* is a field whose modes decay, and of which a run takes in only the first few. Its *tail*
past M modes is the variance of all later ones,

    tail(M) = the sum over m > M of Var(y_m) times the mean of a_m^2 over the domain.

The estimate uses it to count what a run leaves out.
"""

import math
from collections.abc import Sequence
from contextlib import suppress

from mpi4py import MPI

import numpy as np

from .. import fitted
from ..arrays import Floats
from ..data.functions import in_batches
from ..mesh import simplex
from ..mesh.grid import Grid
from ..parallel import collective, total
from ..stochastic.indices import MAX_PARAMETERS
from .base import Series
from .coefficient import Coefficient
from .parameters import Parameters

#: Keeps a ratio of variances defined when all of them are zero.
_TINY = 1e-200


class Spectrum:
    """The tails of one field. All is collective.

    They come from the covariance where that is known. Otherwise several times as many modes as are
    asked about are measured, and the trend of those is continued.

    Args:
        coefficient: The field.
        grid: The starting grid, over which means are taken.
    """

    def __init__(self, coefficient: Coefficient, grid: Grid) -> None:
        field = coefficient.field
        self._coefficient = coefficient
        self._grid = grid
        self._series = field if isinstance(field, Series) else None
        #: The variances of modes 1, 2, ..., as far as they have been measured.
        self._measured: list[float] = []
        #: Whether the field has modes that a run may leave unseen. A list is always seen whole.
        self.is_series = self._series is not None or field.num_modes is None
        #: The last mode that a run can take in.
        self.last = MAX_PARAMETERS if coefficient.limit is None else coefficient.limit
        #: `last`; or, once a mode of the user's has raised an error, the mode before that.
        self.defined = self.last
        #: The variance that the user cut off with `num_modes`, which is no part of the problem.
        self.cut = 0.0
        #: The same for the sum of modes, which differs if that is a log-normal field's exponent.
        self._cut_of_modes = 0.0
        if self._series is not None and self._series.is_cut:
            left_out = np.asarray(self._series.left_out(self.last))
            self._cut_of_modes = grid.comm.bcast(left_out[self.last])
            self.cut = float(coefficient.variance(np.array(self._cut_of_modes)))

    def tails(self, modes: int) -> Floats:
        """tail(0), tail(1), ..., tail(`modes`), without what the user cut off."""
        if not self.is_series:
            return np.zeros(modes + 1)
        comm = self._grid.comm
        with collective(comm):
            from_covariance = None if self._series is None else self._series.left_out(modes)
        if from_covariance is None:
            return self._extrapolated_tails(modes)
        tails_of_modes = np.maximum(comm.bcast(from_covariance) - self._cut_of_modes, 0)
        return self._coefficient.variance(tails_of_modes)

    def tail(self, modes: int) -> float:
        """The variance past the first `modes` modes, without what the user cut off."""
        return self.tails(modes)[modes]

    def _extrapolated_tails(self, modes: int) -> Floats:
        """The tails from n measured modes, and a geometric series for all later ones.

        If modes n/2 to n hold `ratio` times the variance of modes n/4 to n/2, each further doubling
        of n is taken to add `ratio` times what the last one did.
        """
        wanted = min(fitted.SPECTRUM_LOOK_AHEAD * modes, MAX_PARAMETERS)
        wanted = max(wanted, modes, fitted.SPECTRUM_LEAST_MODES)
        n = 2 ** math.ceil(math.log2(wanted))
        variances = self._variances(n)
        second_quarter = variances[n // 4 : n // 2].sum()
        second_half = variances[n // 2 :].sum()
        if second_quarter:
            ratio = min(second_half / second_quarter, fitted.SPECTRUM_SLOWEST_DECAY)
        else:
            ratio = fitted.SPECTRUM_DEFAULT_DECAY
        has_ended = self.defined < self.last
        unmeasured = 0.0 if has_ended else second_half * ratio / (1 - ratio)
        from_the_end = np.cumsum([unmeasured, *variances[::-1]])
        return from_the_end[::-1][: modes + 1]

    def _variances(self, count: int) -> Floats:
        """The variances of the first `count` modes, of which the new ones are measured now."""
        new_modes = range(len(self._measured) + 1, count + 1)
        if new_modes:
            for mode, mean_square in zip(new_modes, self._mean_squares(new_modes), strict=True):
                if mean_square == 0:  # such a mode need not have a distribution
                    self._measured.append(0.0)
                    continue
                law = self._coefficient.field.distribution(min(mode, fitted.SPECTRUM_LAST_LAW))
                self._measured.append(mean_square * law.std() ** 2)
        return np.array(self._measured[:count])

    def _mean_squares(self, modes: range) -> Floats:
        """The mean of a_m^2 over the domain for each mode; 0 from the first that fails onward."""
        grid = self._grid
        reference, weights = simplex.rule(grid.dim, 4)
        integrals = np.zeros(len(modes))
        num_usable = len(modes)
        for points in in_batches(grid, np.arange(grid.num_cells), reference):
            terms = [self._coefficient.term(mode) for mode in modes[:num_usable]]
            num_usable = 0
            # A mode that fails ends the series. If it comes into view, its error is raised.
            with suppress(Exception):
                for values in self._coefficient.values(points, terms):
                    integrals[num_usable] += weights @ values**2 @ grid.volumes[points.cells]
                    num_usable += 1
        num_usable = grid.comm.allreduce(num_usable, op=MPI.MIN)
        if num_usable < len(modes):
            first_failing = modes[num_usable]
            self.defined = min(self.defined, first_failing - 1)
            integrals[num_usable:] = 0
        return total(grid.comm, integrals) / grid.comm.allreduce(grid.volumes.sum())


class Spectra:
    """The tails of all series of a problem together, by parameter. All is collective.

    The series may have different units. So each is weighted to have the total variance of the
    first, and their *joint tail* is the weighted sum of their tails.

    Args:
        inputs: All fields of the problem, which are numbered by k = 0, 1, ...
        parameters: The numbering of their modes.
        grid: The starting grid; None for a problem that has no fields.
    """

    def __init__(
        self, inputs: Sequence[Coefficient], parameters: Parameters, grid: Grid | None
    ) -> None:
        self._inputs = inputs
        self._parameters = parameters
        spectra = [] if grid is None else [Spectrum(coefficient, grid) for coefficient in inputs]
        #: The `Spectrum` of each input that is a series, by the input's number.
        self.series = {k: spectrum for k, spectrum in enumerate(spectra) if spectrum.is_series}
        #: Whether some input is a series.
        self.is_series = bool(self.series)
        #: The last parameter that a run can take in.
        self.last = parameters.last
        #: The number of parameters before the first of any series.
        self.last_before_series = min(
            (parameters.number(k, 1) - 1 for k in self.series), default=self.last
        )
        self._weights = self._equalising_weights()
        #: The weighted sum of the variances that the user cut off.
        self.cut = sum(self._weights[k] * series.cut for k, series in self.series.items())

    def _equalising_weights(self) -> dict[int, float]:
        if len(self.series) <= 1:
            return dict.fromkeys(self.series, 1.0)
        totals = {}
        for k, series in self.series.items():
            variance = series.tail(0) + series.cut
            totals[k] = variance if variance != 0 else 1.0
        first_series = min(totals)
        return {k: totals[first_series] / variance for k, variance in totals.items()}

    @property
    def defined(self) -> int:
        """`last`, or the last parameter before one whose mode is known to fail."""
        defined = self.last
        for k, series in self.series.items():
            if series.defined < series.last:
                first_failing = self._parameters.number(k, series.defined + 1)
                defined = min(defined, first_failing - 1)
        return defined

    def tails(self, parameters: int) -> Floats:
        """The joint tail past the first 0, 1, ..., `parameters` parameters."""
        joint_tails = np.zeros(parameters + 1)
        for k, series in self.series.items():
            mode_counts = [self._inputs[k].modes(m) for m in range(parameters + 1)]
            joint_tails += self._weights[k] * series.tails(max(mode_counts))[mode_counts]
        return joint_tails

    def left(self, k: int, parameters: int) -> float:
        """The tail of input k past the first `parameters` parameters, in that input's units."""
        if k not in self.series:
            return 0.0
        return self.series[k].tail(self._inputs[k].modes(parameters))

    def mixture(self, parameters: int) -> dict[int, float]:
        """For each series, its tail over the joint tail, past the first `parameters` parameters.

        Both include what the user cut off.
        """
        tails = {
            k: self.left(k, parameters) + series.cut + _TINY for k, series in self.series.items()
        }
        joint_tail = sum(self._weights[k] * tail for k, tail in tails.items())
        return {k: tail / joint_tail for k, tail in tails.items()}

    def later_half(self, parameters: int) -> range:
        """The later half of the series' parameters among the first `parameters`."""
        middle = (min(self.last_before_series, parameters) + parameters) // 2
        return range(middle + 1, parameters + 1)

"""A log-normal field as an input of a problem, checked against a mesh.

The user *states* such a field in one of two ways. One is a pair of functions, (mean, std) or
(log_mean, log_std), with a series whose modes are scaled to fit that pair. The other is `mean` or
`log_mean` alone, with the modes of log a themselves.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Mask
from ..data.functions import Points, SpatialFunction, in_batches
from ..data.uncertain import Named
from ..errors import InputError, place
from ..mesh import simplex
from ..mesh.grid import Grid
from ..parallel import collective, largest
from ..stochastic.monomials import Monomial
from .base import Series
from .coefficient import CellSampler, Coefficient, GivenFunction
from .karhunen_loeve import ComputedSeries
from .lognormal import MAX_LOG_MEAN, MAX_LOG_STD, LogNormalField, logarithmic
from .parameters import Parameters

# A computed series has its stated variance only roughly, so the limit on that has some slack.
_MAX_LOG_VARIANCE = 1.1 * MAX_LOG_STD**2


class LogMoments(NamedTuple):
    """The mean and the variance of log a at some points, each (points of a cell, cells)."""

    mean: Floats
    variance: Floats


class _Exponent(NamedTuple):
    """What the stated functions say of log a = `centre` + `spread` sum_m y_m (mode m), by point."""

    centre: Floats
    spread: Floats


class LogCoefficient(Coefficient):
    """The input a = exp(g_0 + sum_m y_m t_m), with functions g_0 and t_m of space.

    Its `values` are a_0 = E[a] for the term `()`, and t_m for the term `(m,)`. Its `field` is the
    affine field in the exponent. Making one is collective, with the arguments of `Coefficient`.
    Methods that take points raise on this rank alone.
    """

    is_polynomial = False

    def __init__(
        self,
        field: LogNormalField,
        name: str,
        grid: Grid,
        parameters: Parameters,
        k: int,
        named: Named,
    ) -> None:
        super().__init__(field.exponent, name, grid, parameters, k, named)
        self._refuse_named_parameters(field)
        #: The stated functions, by their keywords.
        self._stated = {
            key: SpatialFunction(data, f"the field's {key}", grid)
            for key, data in field.stated.items()
        }
        self._is_stated_by_pair = len(self._stated) == 2
        self._is_stated_by_constants = all(f.constant is not None for f in self._stated.values())
        #: The terms of all the modes; None for a series that is not cut.
        self._all_terms: list[Monomial] | None = None
        if not isinstance(self.field, Series) or self.field.is_cut:
            num_modes = 0 if self.limit is None else self.limit
            self._all_terms = [self.term(mode) for mode in range(1, num_modes + 1)]
        self.is_uniform = self.is_uniform and self._is_stated_by_constants
        self.is_zero = False
        self.log_variance, self._largest_spread = self._largest_variance_and_spread()

    def _refuse_named_parameters(self, field: LogNormalField) -> None:
        stated_terms: list[Monomial] = []
        for key, data in field.stated.items():
            stated_terms += self._named.split(data, key)
        are_in_stated = any(term != () for term in stated_terms)
        are_in_modes = any(len(term) > 1 for term in self._mean_and_listed.raw)
        if are_in_stated or are_in_modes:
            raise InputError(
                f"{self.name} is a log-normal field, so it cannot hold named parameters"
            )

    def _largest_variance_and_spread(self) -> tuple[float, float]:
        """The maxima of Var log a and of `_Exponent.spread` on the starting grid. Collective."""
        grid = self._grid
        reference_points, _ = simplex.rule(grid.dim, 4)
        variances = []
        spreads = []
        with collective(grid.comm):
            for points in in_batches(grid, np.arange(grid.num_cells), reference_points):
                variances.append(self.moments(points, uncut=True).variance.max(initial=0))
                spreads.append(self._exponent(points).spread.max(initial=0))
        return largest(grid.comm, np.array(variances)), largest(grid.comm, np.array(spreads))

    # --- Values -----------------------------------------------------------------------------------

    def values(self, points: Points, terms: Sequence[Monomial]) -> Iterator[Floats]:
        """a_0 or t_m at the points, (points of a cell, cells), for each of the `terms` in turn."""
        if () in terms:
            yield _mean_of_exponential(self.moments(points))
        spread = self._exponent(points).spread
        for mode in super().values(points, [term for term in terms if term != ()]):
            yield spread * mode

    def moments(self, points: Points, uncut: bool = False) -> LogMoments:
        """g_0 and sum_m t_m^2; if `uncut`, as if `num_modes` had not cut the series."""
        series_variance: Floats | float = 1.0
        if isinstance(self.field, ComputedSeries):
            series_variance = self.field.diagonal(points.x)
        centre, spread = self._exponent(points, series_variance)
        if self._all_terms is None or (uncut and self._is_stated_by_pair):
            variance = spread**2 * series_variance
        else:
            variance = spread**2 * sum(mode**2 for mode in super().values(points, self._all_terms))
        if list(self._stated) == ["mean"]:  # E[a] = exp(g_0 + variance / 2) must be that mean
            centre = centre - variance / 2
        rule = f"log_std must be at most {MAX_LOG_STD}"
        _require(variance <= _MAX_LOG_VARIANCE, rule, np.sqrt(variance), points)
        rule = f"log_mean must lie within -{MAX_LOG_MEAN} and {MAX_LOG_MEAN}"
        _require(np.abs(centre) <= MAX_LOG_MEAN, rule, centre, points)
        return LogMoments(mean=centre, variance=variance)

    def _exponent(self, points: Points, series_variance: Floats | float = 1.0) -> _Exponent:
        """Evaluate and check the stated functions. `series_variance` is sum_m (mode m)^2.

        If only `mean` is stated, the centre is its logarithm, which `moments` has yet to shift.
        """
        stated = {key: function(points)[0] for key, function in self._stated.items()}
        for key, values in stated.items():
            if key == "mean":
                _require(values > 0, "mean must be positive", values, points)
            elif key != "log_mean":
                _require(values >= 0, f"{key} must be at least 0", values, points)
        if self._is_stated_by_pair:
            return _Exponent(*logarithmic(stated, series_variance))
        centre = np.log(stated["mean"]) if "mean" in stated else stated["log_mean"]
        return _Exponent(centre, spread=np.ones_like(centre))

    def functions_that_may_jump(self, parameters: int) -> dict[Monomial, GivenFunction]:
        """The user's modes of log a that are not constant; and a_0, unless all is constant."""

        def mean(points: Points) -> Floats:
            return _mean_of_exponential(self.moments(points, uncut=True))[None]

        modes = super().functions_that_may_jump(parameters)
        if not modes and self._is_stated_by_constants:
            return {}
        return {(): GivenFunction(mean, size=1.0), **modes}

    # --- How the modes act on a -------------------------------------------------------------------

    def variance(self, of_field: Floats) -> Floats:
        """Var(a / a_0) = exp(Var log a) - 1, where the modes of `field` are scaled the most."""
        return np.expm1(self._largest_spread**2 * of_field)

    def change_per_mode(self, mean: Floats) -> Floats | float:
        """a_0, as a changes by a times the change of log a."""
        return mean

    def contrast_of_jump(self, term: Monomial, height: Floats, least: Floats) -> Floats:
        """As for an affine field if a_0 jumps. A mode's jump multiplies a by exp(height)."""
        if term == ():
            return height / least
        return np.expm1(height)

    def relative_variance(self, of_mean: Floats, of_modes: Floats, scale: Floats) -> Floats:
        """As for an affine field, but `of_modes` is a variance of log a, and needs no `scale`."""
        return of_mean / scale + np.expm1(of_modes)

    def realisations(self, factors: Floats, sampler: CellSampler) -> Floats:
        """The samples of a(., y), (realisations, cells, samples), for rows of y. Collective.

        The exponential is taken at the quadrature points, before the projection on samples.
        """
        weights = self._values_of_terms(factors)
        rows = np.column_stack([np.ones(len(factors)), *weights.values()])

        def evaluate(points: Points) -> Iterator[Floats]:
            summands = np.array([self.moments(points).mean, *self.values(points, list(weights))])
            for row in rows:
                yield np.exp(np.tensordot(row, summands, axes=1))

        return sampler.of_functions(evaluate, len(factors))


def _mean_of_exponential(moments: LogMoments) -> Floats:
    """E[a], from the moments of the Gaussian log a."""
    return np.exp(moments.mean + moments.variance / 2)


def _require(holds: Mask, rule: str, values: Floats, points: Points) -> None:
    """Raise `InputError` with the value at the first point where the `rule` does not hold."""
    if not holds.all():
        point, cell = np.argwhere(~holds)[0]
        where = place(points.x[: points.grid.dim, point, cell])
        raise InputError(f"the field's {rule}, but is {values[point, cell]:.6g} at {where}")

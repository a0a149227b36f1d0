"""A log-normal field checked against a mesh."""

from collections.abc import Iterator, Sequence
from typing import Any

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
from .coefficient import Coefficient
from .karhunen_loeve import ComputedSeries
from .lognormal import MAX_LOG_STD, LogNormalField, logarithmic
from .parameters import Parameters


class LogCoefficient(Coefficient):
    """a = exp(g_0 + sum of y_m t_m). Its term `()` is a_0 = E[a], and the others are the t_m.

    Making one is collective. The methods raise on this rank alone.
    """

    is_relative = True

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
        held = [term for key, data in field.stated.items() for term in named.split(data, key)]
        if any(held) or any(len(term) > 1 for term in self._start.raw):
            raise InputError(f"{name} is a log-normal field, so it cannot hold named parameters")
        self._stated = {
            key: SpatialFunction(v, f"the field's {key}", grid) for key, v in field.stated.items()
        }
        #: The modes whose variance makes up that of log a; None for a series that is not cut.
        self._all = None
        if not isinstance(self.field, Series) or self.field.is_cut:
            self._all = [self.term(mode) for mode in range(1, (self.limit or 0) + 1)]
        self.is_uniform &= all(f.constant is not None for f in self._stated.values())
        self.is_zero = False
        batches = in_batches(grid, np.arange(grid.num_cells), simplex.rule(grid.dim, 4)[0])
        variances, spreads = [], []
        with collective(grid.comm):
            for points in batches:
                variances.append(self.moments(points, whole=True)[1].max(initial=0))
                spreads.append(self._pair(points)[1].max(initial=0))
        self.log_variance = largest(grid.comm, np.array(variances))
        #: The largest factor of the modes of `field` in log a.
        self._largest_spread = largest(grid.comm, np.array(spreads))

    def given(self, parameters: int) -> dict[Monomial, tuple[Any, float]]:
        def mean(points: Points) -> Floats:
            centre, variance = self.moments(points, whole=True)
            return np.exp(centre + variance / 2)[None]

        modes = super().given(parameters)
        varies = modes or any(f.constant is None for f in self._stated.values())
        return {(): (mean, 1.0), **modes} if varies else {}

    def variance(self, of_field: Floats) -> Floats:
        return np.expm1(self._largest_spread**2 * of_field)

    def _pair(self, points: Points, diagonal: Floats | float = 1.0) -> tuple[Floats, Floats]:
        """See `logarithmic`; for listed modes, the logarithm of what was stated, and 1."""
        values = {name: function(points)[0] for name, function in self._stated.items()}
        for name, own in values.items():
            if name != "log_mean":
                need = "positive" if name == "mean" else "at least 0"
                _demand(
                    own > 0 if name == "mean" else own >= 0, own, points, f"{name} must be {need}"
                )
        if len(values) == 2:
            return logarithmic(values, diagonal)
        centre = np.log(values["mean"]) if "mean" in values else values["log_mean"]
        return centre, np.ones_like(centre)

    def moments(self, points: Points, whole: bool = False) -> tuple[Floats, Floats]:
        """The mean and the variance of log a; if `whole`, as if `num_modes` had not cut it."""
        diagonal = self.field.diagonal(points.x) if isinstance(self.field, ComputedSeries) else 1.0
        centre, spread = self._pair(points, diagonal)
        if self._all is None or (whole and len(self._stated) == 2):
            variance = spread**2 * diagonal
        else:
            variance = spread**2 * sum(t**2 for t in super().values(points, self._all))
        if list(self._stated) == ["mean"]:
            centre = centre - variance / 2
        need = f"log_std must be at most {MAX_LOG_STD}"
        _demand(variance <= 1.1 * MAX_LOG_STD**2, np.sqrt(variance), points, need)
        _demand(np.abs(centre) <= 200, centre, points, "log_mean must lie within -200 and 200")
        return centre, variance

    def values(self, points: Points, terms: Sequence[Monomial]) -> Iterator[Floats]:
        if () in terms:
            centre, variance = self.moments(points)
            yield np.exp(centre + variance / 2)
        spread = self._pair(points)[1]
        for mode in super().values(points, [term for term in terms if term]):
            yield spread * mode


def _demand(holds: Mask, values: Floats, points: Points, need: str) -> None:
    if not holds.all():
        q, c = np.argwhere(~holds)[0]
        where = place(points.x[: points.grid.dim, q, c])
        raise InputError(f"the field's {need}, but is {values[q, c]:.6g} at {where}")

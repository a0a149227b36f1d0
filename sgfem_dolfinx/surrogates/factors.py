"""The functions theta_t(y) by which the terms of a parametric system are multiplied."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats
from ..stochastic.distributions import Distribution
from ..stochastic.monomials import Monomial

_MOST_LOG_CONTRAST = math.log(1e12)


@dataclass(frozen=True, eq=False, kw_only=True)
class Factors:
    """First the monomials in x = y - E y; then exp(t_c . x) for each cluster c of a log-normal
    field."""

    #: The distribution of each parameter.
    laws: Sequence[Distribution]
    #: They begin with `()`, the constant 1.
    monomials: Sequence[Monomial]
    #: The t_c, (clusters, parameters).
    cluster_modes: Floats
    #: (bounds, parameters). Where `bounds` @ x passes 1, the form is about to lose its coercivity.
    bounds: Floats

    def __len__(self) -> int:
        return len(self.monomials) + len(self.cluster_modes)

    @cached_property
    def _means(self) -> Floats:
        return np.array([law.mean() for law in self.laws])

    def centred(self, y: Floats) -> Floats:
        """x for each row of y, (points, parameters).

        A law without bounds has rare values at which the problem is singular, and near those the
        solution has no variance. At others, the contrast between clusters passes what rounding
        allows. Such a y is drawn toward the mean, until it meets the `bounds` and that limit.
        """
        centred = y - self._means
        excess = (centred @ self.bounds.T).max(axis=1, initial=1.0)
        if len(self.cluster_modes) > 1:
            log_contrasts = np.ptp(centred @ self.cluster_modes.T, axis=1)
            excess = np.maximum(excess, log_contrasts / _MOST_LOG_CONTRAST)
        return centred / excess[:, None]

    def of_monomials(self, centred: Floats) -> Floats:
        """The first factors at each row of x: (points, monomials)."""
        values = np.ones((len(self.monomials), len(centred)))
        for row, monomial in zip(values, self.monomials, strict=True):
            for m in monomial:
                row *= centred[:, m - 1]
        return values.T

    def __call__(self, centred: Floats) -> Floats:
        """All factors at each row of x: (points, terms)."""
        of_clusters = np.exp(centred @ self.cluster_modes.T)
        return np.hstack([self.of_monomials(centred), of_clusters])

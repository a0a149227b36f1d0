"""The functions theta_t(y) by which the terms of a parametric system are multiplied."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Floats, Ints
from ..stochastic.derived import Derived
from ..stochastic.laws import Laws
from ..stochastic.monomials import Monomial, values_of
from .pointwise import Arguments, Interpolated

_MOST_LOG_CONTRAST = math.log(1e12)
#: A y at which a derived parameter is not finite moves toward the mean by this factor, again and
#: again.
_RETREAT = 0.8
_MOST_RETREATS = 100


@dataclass(frozen=True, eq=False, kw_only=True)
class Factors:
    """First the monomials in x. Then, for each cluster c of a log-normal field, one of those times
    exp(t_c . x). Last the `interpolated` ones.

    y has the own parameters. x has all parameters less their means, with the derived ones.
    """

    #: The joint law of the own parameters.
    laws: Laws
    derived: Derived = field(default_factory=Derived)
    #: They begin with `()`, the constant 1.
    monomials: Sequence[Monomial]
    #: The t_c, (clusters, all parameters); and the position of each cluster's monomial.
    cluster_modes: Floats
    cluster_monomials: Ints
    interpolated: Interpolated | None = None
    #: (bounds, all parameters). Where `bounds` @ x passes 1, the form is about to lose its
    #: coercivity.
    bounds: Floats

    def __len__(self) -> int:
        of_interpolated = 0 if self.interpolated is None else len(self.interpolated)
        return len(self.monomials) + len(self.cluster_modes) + of_interpolated

    @property
    def width(self) -> int:
        """The number of all parameters."""
        return len(self.laws) + len(self.derived)

    def centred(self, y: Floats) -> Floats:
        """x for each row of y: (points, all parameters).

        A law without bounds has rare values at which the problem is singular, and near those the
        solution has no variance. At others, the contrast between clusters passes what rounding
        allows. Such a y is drawn toward the mean, until it meets the `bounds` and that limit.
        """
        centred = self.derived.widened(y - self.laws.means)
        excess = (centred @ self.bounds.T).max(axis=1, initial=1.0)
        if len(self.cluster_modes) > 1:
            log_contrasts = np.ptp(centred @ self.cluster_modes.T, axis=1)
            excess = np.maximum(excess, log_contrasts / _MOST_LOG_CONTRAST)
        centred /= excess[:, None]
        rows = np.arange(len(y) if len(self.derived) > 0 else 0)
        for _ in range(_MOST_RETREATS):
            if len(rows) == 0:
                break
            centred[rows, self.derived.columns] = self.derived.centred(self._named(centred[rows]))
            rows = rows[~np.isfinite(centred[rows]).all(axis=1)]
            centred[rows] *= _RETREAT
        return centred

    def _named(self, centred: Floats) -> Floats:
        named = self.derived.named
        return self.laws.means[:named] + centred[:, :named]

    def arguments(self, centred: Floats, coordinates: Floats | None = None) -> Arguments:
        """What a `Pointwise` takes, for rows of x and the solution's coordinates there."""
        if coordinates is None:
            coordinates = np.zeros((len(centred), 0))
        return Arguments(self._named(centred), centred, coordinates)

    def of_monomials(self, centred: Floats) -> Floats:
        """The first factors at each row of x: (points, monomials)."""
        return values_of(self.monomials, centred)

    def __call__(self, centred: Floats) -> Floats:
        """All factors at each row of x: (points, terms)."""
        of_monomials = self.of_monomials(centred)
        of_clusters = np.exp(centred @ self.cluster_modes.T)
        if self.cluster_monomials.any():
            of_clusters *= of_monomials[:, self.cluster_monomials]
        parts = [of_monomials, of_clusters]
        if self.interpolated is not None:
            parts.append(self.interpolated(self.arguments(centred)))
        return np.hstack(parts)

    def only(self, monomials: Sequence[Monomial]) -> "Factors":
        """Those of some monomials alone, with the same x."""
        return Factors(
            laws=self.laws,
            derived=self.derived,
            monomials=monomials,
            cluster_modes=self.cluster_modes[:0],
            cluster_monomials=self.cluster_monomials[:0],
            bounds=self.bounds,
        )

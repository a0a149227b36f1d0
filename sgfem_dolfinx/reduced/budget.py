"""How accurate a level must be in all that is not the mesh. Nothing here is collective.

That is the *rest* of the error: the basis, the modes left out, and the sampling. Arrays have an
entry for each output.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import fitted
from ..arrays import Floats


class Statistics(NamedTuple):
    """What the relative tolerances are shares of. Without a goal, both are u's energy norm."""

    means: Floats
    deviations: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Budget:
    """What is known of the errors when a level begins."""

    #: By keyword, the tolerances of each output.
    asked: Sequence[Mapping[str, float]]
    #: Whether the mesh's error counts against them.
    with_mesh: bool
    #: The latest estimates of the mesh's error, and of the rest; None on a first level.
    mesh_errors: Floats | None
    rest_errors: Floats | None
    #: Whether the level before had this mesh too, so that this one must lower the rest.
    must_gain: bool

    def tolerances(self, statistics: Statistics) -> Floats:
        """The tightest of each output, as an absolute value; infinite if it has none."""
        tolerances = np.full(len(self.asked), np.inf)
        for i, by_keyword in enumerate(self.asked):
            scales = {
                "tol": 1.0,
                "rtol": abs(statistics.means[i]),
                "std_rtol": statistics.deviations[i],
            }
            for keyword, share in by_keyword.items():
                tolerances[i] = min(tolerances[i], share * scales[keyword])
        return tolerances

    def targets(self, statistics: Statistics, irreducible: Floats) -> Floats:
        """What the rest should not pass, beside the part that is `irreducible`.

        It gets what the mesh leaves of the tolerance. On a mesh that is far too coarse, it gets a
        share of the mesh's error. No level aims much lower than the one before, as a tolerance may
        be a share of a statistic that turns out to be zero.
        """
        tolerances = self.tolerances(statistics)
        has_tolerance = np.isfinite(tolerances)
        unasked = fitted.UNASKED_ACCURACY * statistics.deviations
        targets = np.where(has_tolerance, np.maximum(tolerances - irreducible, 0), unasked)
        if self.with_mesh and self.mesh_errors is not None:
            left = np.maximum(targets - self.mesh_errors, (1 - fitted.MESH_SHARE) * targets)
            targets = np.maximum(left, fitted.REST_OF_COARSE_MESH * self.mesh_errors)
        targets = fitted.BUDGET_MARGIN * targets

        if self.rest_errors is None:
            first = fitted.FIRST_ACCURACY if self.with_mesh else fitted.FIRST_ACCURACY_ON_KEPT_MESH
            floors = np.where(has_tolerance, first * statistics.deviations, 0)
        else:
            floors = self.rest_errors / fitted.MOST_GAIN_OF_LEVEL
            if self.must_gain:
                is_unmet = self.rest_errors > targets / 2
                lower = np.minimum(targets, fitted.LEAST_GAIN_OF_LEVEL * self.rest_errors)
                targets = np.where(is_unmet & has_tolerance, lower, targets)
        return np.maximum(np.maximum(targets, floors), irreducible / fitted.MOST_GAIN_OF_LEVEL)

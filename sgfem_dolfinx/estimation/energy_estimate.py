"""The estimated energy error of one solution."""

import math
from dataclasses import dataclass, field

from ..arrays import Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class EnergyEstimate:
    """The estimated energy error of one solution: mu for the primal, zeta for the dual."""

    #: The squared indicators of this rank's edges, in the order of the mesh's owned edges.
    edge_indicators: Floats = field(repr=False)
    #: The squared indicators of `Estimate.detail_indices`.
    index_indicators: Floats = field(repr=False)
    #: The root of the sum of all ranks' `edge_indicators`.
    space: float
    #: The root of the sum of the `index_indicators`.
    param: float
    #: What the linear solver left.
    algebraic: float
    #: What no step can reduce: rounding, and modes past the last that a run can take in.
    irreducible: float
    #: The safeguards that acted, each with its share of `total`.
    safeguards: dict[str, float]
    #: The energy norm of the solution itself.
    norm: float

    @property
    def total(self) -> float:
        """The root of the sum of the four parts' squares."""
        return math.hypot(self.space, self.param, self.algebraic, self.irreducible)

"""The scalar functions that a small system gives, for a `stochastic.surrogate.Surrogate`."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..stochastic.laws import Laws
from .factors import Factors
from .small_system import SmallSystem

_POINTS_AT_ONCE = 16_384


@dataclass(frozen=True, eq=False)
class _Output:
    system: SmallSystem

    @property
    def laws(self) -> Laws:
        return self.system.factors.laws

    @property
    def cost(self) -> int:
        return self.system.cost

    @property
    def form(self) -> str:
        return f"a system of size {self.system.size}"


@dataclass(frozen=True, eq=False)
class Goal(_Output):
    """One of the small system's own goals."""

    number: int

    def __call__(self, y: Floats) -> Floats:
        """Q at each row of y."""
        return self.system.goals(y)[self.number]


@dataclass(frozen=True, eq=False, kw_only=True)
class AppliedFunctional(_Output):
    """sum_t theta_t(y) (l_t . c(y) + offset_t), for the coordinates c of one solution."""

    #: The solution's position: 0 for u.
    solution: int
    factors: Factors
    #: The l_t, (terms, size of the basis); and the offsets, (terms,).
    vectors: Floats
    offsets: Floats

    def __call__(self, y: Floats) -> Floats:
        """Its value at each row of y."""
        values = []
        for batch in np.array_split(y, len(y) // _POINTS_AT_ONCE + 1):
            thetas = self.factors(self.factors.centred(batch))
            coordinates = self.system.solve(batch).coordinates[self.solution]
            values.append(np.sum(thetas * (coordinates @ self.vectors.T + self.offsets), axis=1))
        return np.concatenate(values)

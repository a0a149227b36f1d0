"""The solutions of a level, as each method leaves them in a `Record`.

Their *positions* are 0 for u, and then one for each goal's dual solution.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

from ..arrays import Floats
from ..stochastic.distributions import Distribution
from ..stochastic.indices import IndexSet
from ..stochastic.joint_law import Origin
from ..stochastic.points import Directions
from ..surrogates.coordinates import Coordinates
from ..surrogates.small_system import SmallSystem
from .own_field import OwnField
from .reduced_field import ReducedField
from .solution_field import KeptSpace, SolutionField


@dataclass(frozen=True, eq=False, kw_only=True)
class ChaosSolutions:
    """Those of the paper's method."""

    method: ClassVar[str] = "chaos"

    #: The chaos coefficients of each solution, (indices, owned unknowns).
    values: list[Floats]
    indices: IndexSet
    #: How many of them the level was solved with. A finished run's fields may have more.
    level_size: int
    #: Those of the parameters that the solutions take.
    distributions: Sequence[Distribution]
    #: The energy errors that the fields were solved to, for a run that resumes from them.
    expected_errors: Sequence[float]

    @property
    def num_parameters(self) -> int:
        """The number of the last parameter that the solutions depend on."""
        return self.indices.num_parameters

    @cached_property
    def level_indices(self) -> IndexSet:
        """Those that the level was solved with."""
        if self.level_size == len(self.indices):
            return self.indices
        return IndexSet(self.indices[: self.level_size])

    def field(
        self, space: KeptSpace, position: int, required: int, names: Sequence[str], origin: Origin
    ) -> SolutionField:
        """The solution at this position. `SolutionField` explains the other arguments."""
        values = self.values[position]
        return SolutionField(
            space, self.indices, self.distributions, values, required, names, origin
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class ReducedSolutions:
    """Those of the reduced method."""

    method: ClassVar[str] = "reduced"

    #: The functions W that all solutions share, (size, owned unknowns).
    basis: Floats
    #: What gives their coordinates.
    system: SmallSystem
    #: Where their tails are.
    directions: Directions
    #: The share of a solution's deviation that its chaos coefficients may miss.
    accuracy: float

    @property
    def distributions(self) -> Sequence[Distribution]:
        """Those of the parameters that the solutions take."""
        return self.system.factors.laws.marginals

    @property
    def num_parameters(self) -> int:
        """The number of the last parameter that the solutions depend on, among all."""
        return self.system.factors.width

    @cached_property
    def _coordinates(self) -> list[Coordinates]:
        """Those of each solution. They keep what they compute."""
        positions = range(len(self.system.loads))
        return [Coordinates(self.system, i, self.directions, self.accuracy) for i in positions]

    @cached_property
    def level_indices(self) -> IndexSet:
        """Those of the chaos expansion that is fitted to u."""
        return IndexSet(self._coordinates[0].fit.indices)

    def field(
        self, space: KeptSpace, position: int, required: int, names: Sequence[str], origin: Origin
    ) -> SolutionField:
        """The solution at this position. `SolutionField` explains the other arguments."""
        kind = OwnField if space.is_own else ReducedField
        return kind(space, self.basis, self._coordinates[position], required, names, origin)


StoredSolutions = ChaosSolutions | ReducedSolutions

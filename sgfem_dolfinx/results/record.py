"""All that is kept of a finished level."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..arrays import Floats
from ..assembly.own_space import OwnSpace
from ..assembly.space import Space
from ..stochastic.expansion import Expansion, from_run
from ..stochastic.joint_law import Origin
from .history import History
from .kept_level import KeptLevel
from .stored_solutions import StoredSolutions


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a run has found for one goal."""

    status: str
    message: str
    history: History
    safeguards: Mapping[str, float]
    unseen_error: float
    mesh_error: float | None
    quantity: Callable[[], Expansion | None]


@dataclass(frozen=True, eq=False)
class Record:
    """What stands behind a `Result`, and in a checkpoint."""

    status: str
    message: str
    #: By the goals' names; a run without a goal has one, whose name is empty.
    outcomes: Mapping[str, Outcome]
    settings: Mapping[str, Any]
    warnings: list[str]
    #: The space, and the problem's fingerprint for the parameters of the `solutions`.
    level: KeptLevel
    solutions: StoredSolutions
    #: Those of the quantities' parameters, which may be more than the solutions have.
    names: Sequence[str]
    #: How many of them the user has named. The others are modes of fields.
    named: int
    #: See `checked_parameters`.
    required: int
    #: Squared, (cells, solutions).
    cell_indicators: Floats

    @property
    def space(self) -> Space | OwnSpace:
        """That of the solutions. Collective for an old level; see `KeptLevel`."""
        return self.level.space()

    @property
    def history(self) -> History:
        """The first goal's."""
        return next(iter(self.outcomes.values())).history

    @property
    def origin(self) -> Origin:
        """What its quantities and solutions know of it. The last level's numbers tell the run."""
        last = self.history[-1]
        return Origin(repr([float(last.energy), float(last.estimate), int(last.dofs)]), self.named)

    def quantity(self, goal: str) -> Expansion | None:
        """That of the goal with this name."""
        quantity = self.outcomes[goal].quantity()
        return None if quantity is None else from_run(quantity, self.origin, quantity.name or goal)

    def ended(self, status: str, message: str) -> "Record":
        """The same as a run's last, for a reason that holds for all goals."""
        outcomes = {
            name: replace(outcome, status=status, message=message)
            for name, outcome in self.outcomes.items()
        }
        return replace(self, outcomes=outcomes, status=status, message=message)

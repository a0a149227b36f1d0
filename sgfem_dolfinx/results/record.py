"""All that is kept of a finished level."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..arrays import Floats
from ..assembly.own_space import OwnSpace
from ..assembly.space import Space
from ..stochastic.expansion import Expansion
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

    def ended(self, status: str, message: str) -> "Record":
        """The same as a run's last, for a reason that holds for all goals."""
        outcomes = {
            name: replace(outcome, status=status, message=message)
            for name, outcome in self.outcomes.items()
        }
        return replace(self, outcomes=outcomes, status=status, message=message)

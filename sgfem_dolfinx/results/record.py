"""All that is kept of a finished level."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..arrays import Floats
from ..assembly.space import Space
from ..stochastic.distributions import Distribution
from ..stochastic.expansion import Expansion
from ..stochastic.indices import IndexSet
from .history import History

#: For each part of a problem, groups of numbers that are compared relative to their largest.
Prints = dict[str, list[list[float]]]


@dataclass(frozen=True, eq=False)
class Record:
    """What stands behind a `Result`, and in a checkpoint."""

    status: str
    message: str
    history: History
    settings: Mapping[str, Any]
    safeguards: Mapping[str, float]
    unseen_error: float
    warnings: list[str]
    space: Space
    indices: IndexSet
    distributions: Sequence[Distribution]
    #: See `checked_parameters`.
    required: int
    #: The primal and the dual solution, each (indices, owned unknowns).
    fields: list[Floats]
    quantity: Callable[[], Expansion | None]
    #: Squared, (cells, solutions).
    cell_indicators: Floats
    #: See `Stage`.
    expected_errors: Sequence[float]
    #: See `Fingerprint`.
    fingerprint: Callable[[int], Prints]

"""Chooses the method of a run. It is the one place above the methods that knows them by name."""

from collections.abc import Iterable, Sequence

from .adaptivity.method import Method
from .chaos.method import ChaosMethod, first_level, stored_level
from .linalg.options import PetscOptions
from .model import Model
from .results.record import Record
from .system.parametric_system import ParametricSystem


def starting_method(
    model: Model, indices: Iterable[Sequence[int]] | None, options: PetscOptions
) -> Method:
    """The method on the problem's starting mesh. Collective."""
    return ChaosMethod(first_level(model, indices, options))


def stored_method(system: ParametricSystem, record: Record) -> Method:
    """The method on a record's last level, whose mesh the `system` has. Collective."""
    return ChaosMethod(stored_level(system, record))

"""Chooses the method of a run. It is the one place above the methods that knows them by name."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .adaptivity.method import Method
from .adaptivity.settings import Settings
from .chaos.method import ChaosMethod, first_level, stored_level
from .errors import InputError
from .linalg.options import PetscOptions
from .model import Model
from .parallel import warn
from .reduced.method import ReducedMethod
from .results.record import Record
from .results.stored_solutions import ChaosSolutions
from .system.negative_terms import negative_terms
from .system.parametric_system import ParametricSystem


class Request(NamedTuple):
    """What the user has said of the method."""

    settings: Settings
    #: The multi-indices to start from, or None.
    indices: Iterable[Sequence[int]] | None
    #: The keywords that were given, of those that only the paper's method knows.
    chaos_keywords: list[str]


def starting_method(model: Model, request: Request, options: PetscOptions) -> Method:
    """The method on the problem's starting mesh. Collective."""
    system = ParametricSystem(model, model.grid, model.degree, options)
    if _chosen(system, request, earlier=None) == "reduced":
        return ReducedMethod.first(system)
    return ChaosMethod(first_level(system, request.indices))


def resumed_method(system: ParametricSystem, record: Record, request: Request) -> Method:
    """The method that goes on from a record's last level, whose mesh the `system` has. Collective.

    If it is not the record's own, it takes over the mesh alone.
    """
    chosen = _chosen(system, request, earlier=record.solutions.method)
    if chosen == record.solutions.method:
        return stored_method(system, record)
    if chosen == "reduced":
        return ReducedMethod.first(system)
    return ChaosMethod(first_level(system, request.indices))


def stored_method(system: ParametricSystem, record: Record) -> Method:
    """The method of a record, on its last level, whose mesh the `system` has. Collective."""
    if isinstance(record.solutions, ChaosSolutions):
        return ChaosMethod(stored_level(system, record.solutions))
    return ReducedMethod.first(system, record.solutions)


def _chosen(system: ParametricSystem, request: Request, earlier: str | None) -> str:
    """The name of the method to run. `earlier` is that of the run that is resumed, if any."""
    settings, keywords = request.settings, request.chaos_keywords
    if settings.method == "reduced":
        if settings.drive != "goal":
            raise InputError(f"drive='{settings.drive}' needs method='chaos'")
        if keywords:
            listed = ", ".join(keywords)
            warn(
                f"the reduced method ignores what only method='chaos' knows: {listed}", system.comm
            )
    if settings.method != "auto":
        return settings.method
    if keywords:
        return "chaos"
    if earlier is not None:
        return earlier
    model = system.model
    if model.lognormal_input is None:
        return "chaos"
    # Beside a negative term the field makes the problem singular for rare parameters. Polynomials
    # stay clear of those, while the reduced method's points would seek them out.
    is_in_form = model.lognormal_input in model.form.inputs
    return "chaos" if is_in_form and negative_terms(system) is not None else "reduced"

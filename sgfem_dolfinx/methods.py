"""Chooses the method of a run. It is the one place above the methods that knows them by name."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from . import fitted
from .adaptivity.loop import Plan
from .adaptivity.method import Method
from .adaptivity.progress import Progress
from .adaptivity.settings import Settings
from .adaptivity.stepping import parametric_error
from .chaos.method import ChaosMethod, first_level, stored_level
from .errors import InputError, beyond_chaos
from .linalg.cholesky import NOT_COERCIVE
from .linalg.options import PetscOptions
from .model.own_model import OwnModel
from .parallel import warn
from .problem import Problem, model_of, own_model_of
from .reduced.method import ReducedMethod
from .results.record import Record
from .results.stored_solutions import ChaosSolutions
from .stochastic.indices import factors
from .system.negative_terms import negative_terms
from .system.own_system import OwnSystem
from .system.parametric_system import ParametricSystem
from .system.provider import System


class Request(NamedTuple):
    """What the user has said of the method."""

    settings: Settings
    #: The multi-indices to start from, or None.
    indices: Iterable[Sequence[int]] | None
    #: The keywords that were given, of those that only the paper's method knows.
    chaos_keywords: list[str]
    #: Whether the user has said how edges are marked.
    has_own_marking: bool


def starting_system(problem: Problem, options: PetscOptions, is_for_chaos: bool = False) -> System:
    """The problem on its starting mesh. Collective.

    A script whose form is not coercive even at the mean keeps its own space, as no estimate holds.
    """
    model = model_of(problem)
    if isinstance(model, OwnModel):
        return OwnSystem(model, options)
    system = ParametricSystem(model, model.grid, model.degree, options)
    if is_for_chaos or not _is_indefinite(system):
        return system
    own_model = own_model_of(problem, "the form is not coercive")
    return system if own_model is None else OwnSystem(own_model, options)


def _is_indefinite(system: ParametricSystem) -> bool:
    """Whether convection or a negative term takes a script's coercivity away at the mean."""
    is_script = system.model.coefficient is None
    if not is_script or (system.is_symmetric and negative_terms(system) is None):
        return False
    try:
        _ = system.mean_solver
    except InputError as error:
        if str(error) == NOT_COERCIVE:
            return True
        raise
    return False


def starting_method(system: System, request: Request) -> Method:
    """The method on a system's mesh. Collective."""
    return _first(system, request, _chosen(system, request, earlier=None))


def resumed_method(system: System, record: Record, request: Request) -> Method:
    """The method that goes on from a record's last level, whose mesh the `system` has. Collective.

    If it is not the record's own, it takes over the mesh alone.
    """
    chosen = _chosen(system, request, earlier=record.solutions.method)
    if chosen == record.solutions.method:
        return stored_method(system, record)
    return _first(system, request, chosen)


def stored_method(system: System, record: Record) -> Method:
    """The method of a record, on its last level, whose mesh the `system` has. Collective."""
    if isinstance(record.solutions, ChaosSolutions):
        assert isinstance(system, ParametricSystem)
        return ChaosMethod(stored_level(system, record.solutions))
    return ReducedMethod.first(system, record.solutions)


def _first(system: System, request: Request, name: str) -> Method:
    if name == "reduced":
        return ReducedMethod.first(system)
    assert isinstance(system, ParametricSystem)
    return ChaosMethod(first_level(system, request.indices))


def _chosen(system: System, request: Request, earlier: str | None) -> str:
    """The name of the method to run. `earlier` is that of the run that is resumed, if any."""
    settings, keywords = request.settings, request.chaos_keywords
    obstacle = system.model.beyond_chaos
    if obstacle is not None and (settings.method == "chaos" or settings.drive != "goal"):
        raise InputError(beyond_chaos(obstacle))
    if settings.method == "reduced" or obstacle is not None:
        if settings.drive != "goal":
            raise InputError(f"drive='{settings.drive}' needs method='chaos'")
        if keywords:
            listed = ", ".join(keywords)
            warn(
                f"the reduced method ignores what only method='chaos' knows: {listed}", system.comm
            )
        return "reduced"
    if settings.method == "chaos" or keywords:
        return "chaos"
    if earlier is not None:
        return earlier
    assert isinstance(system, ParametricSystem)
    model = system.model
    if model.lognormal_input is None:
        return "chaos"
    # Beside a negative term the field makes the problem singular for rare parameters. Polynomials
    # stay clear of those, while the reduced method's points would seek them out.
    is_in_form = model.lognormal_input in model.form.inputs
    return "chaos" if is_in_form and negative_terms(system) is not None else "reduced"


def plan_for(request: Request, earlier: Record | None) -> Plan:
    """How a run steps. If it resumes an `earlier` one, that must have left the method open too."""
    is_bold = not (request.chaos_keywords or request.has_own_marking)
    was_open = earlier is None or earlier.settings.get("method") == "auto"
    is_open = is_bold and was_open and request.settings.method == "auto"
    return Plan(is_bold, handover=_cheaper if is_open else lambda following, unmet: following)


def _cheaper(following: Method, unmet: Sequence[Progress]) -> Method:
    """The next level; or the reduced method on its mesh, if that is plainly cheaper. Collective."""
    if isinstance(following, ChaosMethod) and _has_too_many_indices(following, unmet):
        return ReducedMethod.first(following.system)
    return following


def _has_too_many_indices(following: ChaosMethod, unmet: Sequence[Progress]) -> bool:
    """Polynomials are dear in high degrees; and on a large mesh that is kept, where a reduced basis
    is made only once, also if each level solves for many detail indices."""
    model, indices = following.system.model, following.level.indices
    # A log-normal field that has come here stands beside a negative term.
    if not model.goals or model.lognormal_input is not None:
        return False
    is_far = any(parametric_error(goal) > fitted.HANDOVER_EXCESS * goal.tolerance for goal in unmet)
    is_tight = any(
        goal.tolerance <= fitted.HANDOVER_TOLERANCE * goal.estimate.rough_deviation()
        for goal in unmet
    )
    if is_tight or not is_far:
        return False
    active = len({m for index in indices for m, _ in factors(index)})
    if len(indices) >= max(fitted.HANDOVER_INDICES, fitted.HANDOVER_INDICES_PER_PARAMETER * active):
        return True
    last = unmet[0].estimate
    details = len(last.primal.index_indicators) * len(indices) / last.basis_size
    return (
        not last.with_mesh
        and active <= fitted.HANDOVER_PARAMETERS
        and details >= fitted.HANDOVER_DETAILS
        and details * following.system.num_free >= fitted.HANDOVER_DETAIL_UNKNOWNS
    )

"""The settings of an adaptive run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields

from mpi4py import MPI

import numpy as np

from .. import fitted, rules
from ..arrays import Floats, Mask
from ..errors import InputError, choice, integer, number, positive, unknown
from ..estimation.estimators import ESTIMATORS
from ..stochastic.indices import MAX_PARAMETERS

#: One for all goals, or some by the goals' names.
Tolerance = float | Mapping[str, float] | None
#: Squared indicators, theta and the ranks that hold them -> which are marked.
Rule = Callable[[Floats, float, MPI.Comm], Mask]

RULES: dict[str, Rule] = {"doerfler": rules.doerfler, "maximum": rules.maximum}
DRIVERS = ("goal", "primal", "dual")
METHODS = ("auto", "chaos", "reduced")
_TOLERANCES = ("tol", "rtol", "std_rtol")


@dataclass
class Settings:
    """The keywords of `adapt`, which documents them, checked."""

    tol: Tolerance = None
    rtol: Tolerance = None
    std_rtol: Tolerance = None
    method: str = "auto"
    refine: bool = True
    theta_space: float = fitted.THETA_SPACE
    theta_param: float = fitted.THETA_PARAM
    extra_parameters: int | None = None
    estimator: str = "two-level"
    marking: str | Rule = "doerfler"
    drive: str = "goal"
    solver_tolerance: float = fitted.SOLVER_TOLERANCE
    max_levels: int = 200
    max_dofs: int = 20_000_000

    def __post_init__(self) -> None:
        for name in _TOLERANCES:
            setattr(self, name, _checked_tolerance(name, getattr(self, name)))
        self.method = choice("method", self.method, METHODS)
        if not isinstance(self.refine, bool | np.bool_):
            raise InputError(f"refine must be True or False, not {self.refine!r:.60}")
        self.refine = bool(self.refine)
        self.theta_space = number("theta_space", self.theta_space, 0, 1)
        self.theta_param = number("theta_param", self.theta_param, 0, 1)
        self.extra_parameters = checked_look_ahead(self.extra_parameters)
        self.estimator = choice("estimator", self.estimator, ESTIMATORS)
        self.marking = rule_of(self.marking)
        self.drive = choice("drive", self.drive, DRIVERS)
        self.solver_tolerance = checked_solver_tolerance(self.solver_tolerance)
        self.max_levels = integer("max_levels", self.max_levels, 1)
        self.max_dofs = integer("max_dofs", self.max_dofs, 1)

    @property
    def tolerances(self) -> dict[str, float | Mapping[str, float]]:
        """Those that are given, by keyword."""
        given = {name: getattr(self, name) for name in _TOLERANCES}
        return {name: value for name, value in given.items() if value is not None}

    def tolerances_by_goal(self, goals: Sequence[str]) -> list[dict[str, float]]:
        """For each goal, or for a run without one, the tolerances that it has, by keyword."""
        result: list[dict[str, float]] = [{} for _ in goals or [""]]
        for name, given in self.tolerances.items():
            if not isinstance(given, Mapping):
                given = dict.fromkeys(goals or [""], given)
            elif strangers := given.keys() - set(goals):
                raise unknown(f"goal in {name}:", min(strangers, key=str), goals)
            for tolerances, goal in zip(result, goals or [""], strict=True):
                if goal in given:
                    tolerances[name] = given[goal]
        return result

    def plain(self) -> dict[str, object]:
        """The settings as JSON can hold them."""
        values = {setting.name: getattr(self, setting.name) for setting in fields(self)}
        names = {rule: name for name, rule in RULES.items()}
        rule = rule_of(self.marking)
        values["marking"] = names.get(rule, getattr(rule, "__name__", "custom"))
        return values


def rule_of(given: str | Rule) -> Rule:
    """The marking rule that a name or a callable stands for. Dörfler may be spelt in any way."""
    if callable(given):
        return given
    name = str(given).lower().replace("ö", "oe").replace("dor", "doer")
    return RULES[choice("marking", name, RULES)]


def checked_look_ahead(extra_parameters: int | None) -> int | None:
    """The number of parameters past the last active one to look at; None lets the run choose."""
    if extra_parameters is None:
        return None
    return integer("extra_parameters", extra_parameters, 1, MAX_PARAMETERS)


def checked_solver_tolerance(share: float) -> float:
    """The share of the expected error at which the linear solver may stop."""
    return number("solver_tolerance", share, 0, 0.2)


def _checked_tolerance(name: str, given: Tolerance) -> Tolerance:
    """The tolerance of this keyword as a positive number, or as a dict of them by goal."""
    if given is None:
        return None
    if isinstance(given, Mapping):
        return {goal: positive(f"{name} of {goal}", value) for goal, value in given.items()}
    return positive(name, given)

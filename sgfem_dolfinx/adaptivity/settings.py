"""The settings of an adaptive run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from ..chaos.estimate import ESTIMATORS, look_ahead
from ..chaos.solver import SOLVER_TOLERANCE
from ..errors import choice, integer, number, positive, unknown
from .marking import DRIVERS, RULES, THETA_PARAM, THETA_SPACE, Rule, rule_of

#: One for all goals, or some by the goals' names.
Tolerance = float | Mapping[str, float] | None


@dataclass
class Settings:
    """The keywords of `adapt`, which documents them, checked."""

    tol: Tolerance = None
    rtol: Tolerance = None
    std_rtol: Tolerance = None
    theta_space: float = THETA_SPACE
    theta_param: float = THETA_PARAM
    extra_parameters: int | None = None
    estimator: str = "two-level"
    marking: str | Rule = "doerfler"
    drive: str = "goal"
    solver_tolerance: float = SOLVER_TOLERANCE
    max_levels: int = 200
    max_dofs: int = 20_000_000

    def __post_init__(self) -> None:
        for name, value in self.tolerances.items():
            if isinstance(value, Mapping):
                value = {goal: positive(f"{name} of {goal}", own) for goal, own in value.items()}
            setattr(self, name, value if isinstance(value, dict) else positive(name, value))
        self.theta_space = number("theta_space", self.theta_space, 0, 1)
        self.theta_param = number("theta_param", self.theta_param, 0, 1)
        self.extra_parameters = look_ahead(self.extra_parameters)
        self.estimator = choice("estimator", self.estimator, ESTIMATORS)
        self.marking = rule_of(self.marking)
        self.drive = choice("drive", self.drive, DRIVERS)
        self.solver_tolerance = number("solver_tolerance", self.solver_tolerance, 0, 0.2)
        self.max_levels = integer("max_levels", self.max_levels, 1)
        self.max_dofs = integer("max_dofs", self.max_dofs, 1)

    @property
    def tolerances(self) -> dict[str, Any]:
        """Those that are given."""
        given = {"tol": self.tol, "rtol": self.rtol, "std_rtol": self.std_rtol}
        return {name: value for name, value in given.items() if value is not None}

    def by_goal(self, goals: Sequence[str]) -> list["Settings"]:
        """Those of each goal, or of a run without one, with numbers for tolerances."""
        named = {name: own for name, own in self.tolerances.items() if isinstance(own, dict)}
        for name, own in named.items():
            for goal in own.keys() - set(goals):
                raise unknown(f"goal in {name}:", goal, goals)
        return [
            replace(self, **dict[str, Any]({name: own.get(goal) for name, own in named.items()}))
            for goal in goals or [""]
        ]

    def plain(self) -> dict[str, Any]:
        """The settings as JSON can hold them."""
        names = {rule: name for name, rule in RULES.items()}
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        rule = rule_of(self.marking)
        return {**values, "marking": names.get(rule, getattr(rule, "__name__", "custom"))}

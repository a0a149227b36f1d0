"""The settings of an adaptive run."""

from dataclasses import dataclass, fields
from typing import Any

from ..errors import choice, integer, number, positive
from ..estimation.estimate import ESTIMATORS, look_ahead
from ..galerkin.solver import SOLVER_TOLERANCE
from .marking import DRIVERS, RULES, THETA_PARAM, THETA_SPACE, Rule, rule_of


@dataclass
class Settings:
    """The keywords of `adapt`, which documents them, checked."""

    tol: float | None = None
    rtol: float | None = None
    std_rtol: float | None = None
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
            setattr(self, name, positive(name, value))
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
    def tolerances(self) -> dict[str, float]:
        """Those that are given."""
        given = {"tol": self.tol, "rtol": self.rtol, "std_rtol": self.std_rtol}
        return {name: value for name, value in given.items() if value is not None}

    def plain(self) -> dict[str, Any]:
        """The settings as JSON can hold them."""
        names = {rule: name for name, rule in RULES.items()}
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        rule = rule_of(self.marking)
        return {**values, "marking": names.get(rule, getattr(rule, "__name__", "custom"))}

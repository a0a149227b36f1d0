"""What a method offers to the adaptive loop, which knows nothing else about it.

A method solves the `System` of one mesh in some basis for the parameters. It estimates
the error of each goal, enriches that basis, moves to a finer mesh, and hands out the quantities and
the fields. All is collective, and all ranks get the same answers but for arrays over the mesh.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Protocol, Self

from ..arrays import Floats, Mask
from ..errors import InputError, choice
from ..estimation.energy_estimate import EnergyEstimate
from ..results.history import Level
from ..results.stored_solutions import StoredSolutions
from ..stochastic.expansion import Expansion
from ..system.parametric_system import ParametricSystem
from ..system.provider import System
from .settings import DRIVERS, Settings


class Target(NamedTuple):
    """What a goal's estimate is to reach, for a method to tell whether it can."""

    #: The estimates that steer the run: the primal and the dual one, or one of them.
    driving: Sequence[EnergyEstimate]
    #: What is compared with the tolerance.
    error: float
    #: The tightest tolerance, as an absolute value; infinite if there is none.
    tolerance: float
    #: What a relative tolerance may yet become, as the goal's statistics settle.
    highest_tolerance: float
    #: The part of `error` that no step reduces, if that is most of it and too much; else 0.
    stuck: float
    #: The goal's earlier levels, as far as their estimates can be compared with this one.
    rows: Sequence[Level]


@dataclass(frozen=True, eq=False, kw_only=True)
class GoalEstimate(ABC):
    """The estimated error of one goal on one level; in a run without a goal, that of u."""

    #: The method's name.
    method: ClassVar[str]

    system: System
    #: The size of the level's basis, of polynomials or of functions of space; and its unknowns.
    basis_size: int
    dofs: int
    #: The goal's position in `Model.goals`; 0 without a goal.
    number: int
    #: mu, the energy error of u; and zeta, that of the goal's dual solution z.
    primal: EnergyEstimate
    dual: EnergyEstimate | None
    #: The goal's mean; and that plus the signed estimate of its error.
    value: float | None = None
    corrected_value: float | None = None
    #: The estimate of E|Q - Q~|; without a goal, of u's energy error.
    error: float
    #: Whether that holds the mesh's error. If not, all parts that belong to the mesh are zero.
    with_mesh: bool
    #: The part of it that comes from Dirichlet data and quadrature; and that by owned edge.
    data_error: float = 0.0
    data_indicators: Floats = field(repr=False)
    #: The part of it that comes from rounding.
    rounding: float = 0.0
    #: The safeguards that acted, each with its share of `error`.
    safeguards: dict[str, float]
    #: The factor by which the self-check has raised `error`.
    factor: float = 1.0

    @property
    def refinable(self) -> ParametricSystem:
        """The system, for what is only done where the mesh can be refined."""
        assert isinstance(self.system, ParametricSystem)
        return self.system

    @property
    def solutions(self) -> list[EnergyEstimate]:
        """The primal estimate and, if there is one, the dual one."""
        return [self.primal] if self.dual is None else [self.primal, self.dual]

    @property
    def mesh_error(self) -> float:
        """The mesh's part of `error`: mu_space zeta_space + `data_error`."""
        of_solutions = math.prod(solution.space for solution in self.solutions)
        return self.factor * (of_solutions + self.data_error)

    def reducible_error(self, drive: str) -> float:
        """The part of the error that steps can reduce, for this setting of `drive`."""
        of_steps = math.prod(math.hypot(part.space, part.param) for part in self.driving(drive))
        return self.factor * (of_steps + self.data_error)

    def driving(self, drive: str) -> list[EnergyEstimate]:
        """The estimates that steer a run with this setting of `drive`."""
        if choice("drive", drive, DRIVERS) == "goal":
            return self.solutions
        if drive == "primal":
            return [self.primal]
        if self.dual is None:
            raise InputError("the dual problem cannot drive a run without a goal")
        return [self.dual]

    def raised(self, factor: float) -> Self:
        """The same with `error` times a factor that the self-check has measured."""
        if factor == 1:
            return self
        shares = {name: share / factor for name, share in self.safeguards.items()}
        shares["self-check"] = 1 - 1 / factor
        return replace(self, error=factor * self.error, safeguards=shares, factor=factor)

    @abstractmethod
    def rough_deviation(self) -> float:
        """The quantity's standard deviation, as far as it is known at no cost."""

    @abstractmethod
    def deviation(self) -> float:
        """The standard deviation of the quantity that the run would hand out."""

    @abstractmethod
    def mean_solutions(self) -> tuple[Floats, Floats]:
        """E[u] and E[z], on the owned unknowns."""

    @abstractmethod
    def completed(self) -> "GoalEstimate":
        """The estimate after the work that only a last level is worth. `error` may have grown."""

    @abstractmethod
    def reason_for_limit(self, target: Target) -> str | None:
        """Why the method would run into one of its limits before the target; or None."""

    @abstractmethod
    def reason_for_stall(self, target: Target) -> str | None:
        """Why the method's steps no longer lead to the target; or None."""

    @abstractmethod
    def ignored_error(self, target: Target) -> float:
        """What the modes that the user has excluded would add to the target's `error`."""

    @abstractmethod
    def warnings(self, target: Target) -> list[str]:
        """What the user must know of this goal, if the run ends here."""


class Solutions(NamedTuple):
    """What a level hands out. None of it refers to a mesh, so a result can outlive that."""

    #: For each goal, what gives its quantity. Most are never asked for, and they take time.
    quantities: Sequence[Callable[[], Expansion | None]]
    #: Those of the quantities' parameters.
    names: Sequence[str]
    #: u and each z.
    stored: StoredSolutions
    warnings: Sequence[str]


class SolvedLevel(Protocol):
    """A level that a method has solved."""

    @property
    def iterations(self) -> int:
        """Those of its longest linear solve."""

    def estimate(self, with_mesh: bool) -> list[GoalEstimate]:
        """One for each goal; without a goal, one for u. The mesh's error counts only if asked."""

    def needs_enrichment(self, goals: Sequence[GoalEstimate]) -> bool:
        """Whether these goals need `enriched` next, whatever the marks would gain."""

    def enriched(self, marked: Mask) -> "Method":
        """The next level, with the `marked` candidates of `EnergyEstimate.index_indicators`."""

    def refined(self, bisected: Mask, marked: Mask) -> "Method":
        """The same on the mesh in which these owned edges are bisected."""

    def solutions(self, goals: Sequence[GoalEstimate], is_last: bool) -> Solutions:
        """What the level hands out, given its estimates after `raised` and `completed`."""


class Method(Protocol):
    """A method on one mesh and with one basis, ready to solve.

    Making the next level raises `LimitError` if that would not fit.
    """

    @property
    def system(self) -> System:
        """The problem on its mesh."""

    @property
    def dofs(self) -> int:
        """The number of unknowns."""

    def solve(self, settings: Settings) -> SolvedLevel:
        """Solve the primal problem and each goal's dual one."""

    def parameters_that_matter(self, least: int, errors: Sequence[float]) -> int:
        """So many, and at least `least`, that the others change each goal by a tenth of its error
        at most. It is asked of a stored level, whose solutions are at hand."""

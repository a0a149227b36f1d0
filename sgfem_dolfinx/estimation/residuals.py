"""What the estimators and their safeguards read, and what they return."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ..arrays import Floats, Mask
from ..assembly.space import fixed_unknowns
from ..chaos.detail_indices import view_of
from ..chaos.drops import Dips, dips_of
from ..chaos.operator import IndexErrors
from ..chaos.quantity import Correction
from ..chaos.softening import softening
from ..chaos.solver import Solution, solved_of
from ..parallel import total


class SolvedLevel:
    """What all goals share of a level's residuals on one enrichment. All is collective.

    Lists and first axes run over the solutions: the primal one, then each dual one.
    """

    def __init__(self, solution: Solution, extra: int | None, hierarchical: bool) -> None:
        self.solution = solution
        self.solved = solved = solved_of(solution)
        self.operator, self.system = solved.stage.operator, solved.stage.system
        #: Whether the estimate solves on the detail space, and not only divides by a diagonal.
        self.solves = hierarchical or self.system.scheme.needs_solve
        #: The solutions, (indices, local unknowns).
        self.local = [self.system.space.halo.spread(values) for values in solved.fields]
        #: See `Operator.energies`.
        self.energies = self.operator.energies(self.local)
        self.view = view_of(solved.stage, self.energies, extra)
        detail = self.system.detail
        #: Which of the detail space's local unknowns are fixed, and u's values there.
        self.fixed, self.fixed_values = fixed_unknowns(detail.layout, self.system.model.fixed)
        #: Which of its owned unknowns belong to detail functions phi_j.
        self.active = detail.is_new & ~self.fixed[: detail.layout.halo.owned]
        self._found: dict[Callable, Any] = {}

    def once(self, compute: Callable[["SolvedLevel"], Any]) -> Any:
        """`compute(self)`, which is kept."""
        if compute not in self._found:
            self._found[compute] = compute(self)
        return self._found[compute]

    @cached_property
    def on_indices(self) -> list[IndexErrors]:
        """What the residuals on the detail indices tell."""
        return self.operator.index_errors(self.local, self.view.candidates)

    @cached_property
    def dips(self) -> Dips | None:
        """Those of the parameters in view; None if none acts on the form."""
        factor = softening(self.system, self.active, self.diagonal)
        return dips_of(self.system, self.view.parameters, factor)

    @cached_property
    def on_details(self) -> list[Floats]:
        """r(phi_j P_nu), with shape (indices, owned unknowns)."""
        return self.operator.space_residuals(self.local)

    def leading_residuals(self, unknowns: Mask) -> list[Floats]:
        """Two combinations of the rows of `on_details`. The indices' residuals are much alike, so
        these hold nearly all of their size on some owned unknowns."""
        weights = unknowns / self.diagonal
        grams = (total(self.system.comm, (own * weights) @ own.T) for own in self.on_details)
        pairs = zip(grams, self.on_details, strict=True)
        return [np.linalg.eigh(gram)[1][:, -2:].T @ own for gram, own in pairs]

    @cached_property
    def diagonal(self) -> Floats:
        """B_0(phi_j, phi_j), for the owned unknowns."""
        system, halo = self.system, self.system.detail.layout.halo
        if self.solves:
            return halo.collect(system.detail_stiffness.diagonal())
        return system.detail_diagonal


class Residuals:
    """A level as one goal sees it: lists and first axes have u and, if there is a goal, its z."""

    def __init__(self, level: SolvedLevel, goal: int) -> None:
        self.level, self._goal = level, goal
        self.operator, self.system, self.view = level.operator, level.system, level.view
        self.comm, self.detail, self.active = level.system.comm, level.system.detail, level.active
        #: The positions of its solutions among the level's.
        self.own = [0, goal + 1][: len(level.local)]
        self.local = [level.local[i] for i in self.own]
        self.loads = [level.system.loads[i] for i in self.own]
        self.algebraic_errors = [level.solved.algebraic_errors[i] for i in self.own]
        self.energies = level.energies[self.own]

    @property
    def on_indices(self) -> IndexErrors:
        """See `SolvedLevel`."""
        return self.level.on_indices[self._goal]

    @property
    def on_details(self) -> list[Floats]:
        """See `SolvedLevel`."""
        return [self.level.on_details[i] for i in self.own]

    @cached_property
    def correction(self) -> Correction | None:
        """The corrected quantity, if there is a goal."""
        model, indices, level = self.system.model, self.operator.indices, self.level
        if not model.goals:
            return None
        more, terms = self.on_indices.terms
        parts = [sparse.coo_array(level.solved.pairings[self._goal]), terms]
        rows, pairings = [*indices, *more], sparse.coo_array(sparse.vstack(parts))
        plain, count = level.solution.quantities[model.goals[self._goal]], self.view.parameters
        laws, names = model.distributions(count), model.names(count)
        return Correction(plain, rows, indices, pairings, laws, names, model.in_view(0))


@dataclass(frozen=True)
class Indicators:
    """Squared indicators and further parts of an estimate; each is this rank's share, or 0."""

    #: (solutions, owned unknowns of the detail space)
    details: Any = 0.0
    #: (solutions, owned edges), for errors that belong to no detail function.
    edges: Any = 0.0
    #: (solutions, detail indices); all ranks have all.
    indices: Any = 0.0
    #: By solution, what CG left; all ranks have all.
    algebraic: Any = 0.0
    #: By solution, what no step can reduce; all ranks have all.
    floor: Any = 0.0
    #: By owned edge, an error of the goal that is no product of two energy errors.
    data: Any = 0.0
    #: Such an error that no step can reduce; all ranks have all.
    goal_floor: float = 0.0
    #: For each detail index, how many further degrees its indicator stands for.
    strides: Any = 0
    #: By solution, the square that unseen modes would add for a variance of 1.
    rates: Any = 0.0
    #: Which entries of the correction's `pairings` do more harm than good.
    harmful: Any = False
    #: The signed estimate of the goal's error.
    signed: Any = 0.0

    def squares(self, comm: MPI.Comm) -> Floats:
        """By solution, the sum of the mesh's and the indices' squared indicators. Collective."""
        space = np.sum(self.details, axis=1) + np.sum(np.atleast_2d(self.edges), axis=1)
        return total(comm, space) + self.indices.sum(axis=1)

    def __add__(self, other: "Indicators") -> "Indicators":
        return Indicators(**{k: value + getattr(other, k) for k, value in vars(self).items()})

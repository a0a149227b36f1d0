"""What the estimators and their safeguards read, and what they return."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from scipy import sparse

from ..arrays import Floats
from ..assembly.space import fixed_unknowns
from ..galerkin.operator import IndexErrors
from ..galerkin.solver import Solution, solved_of
from .dips import Dips
from .quantity import Correction
from .view import view_of


class Residuals:
    """A solved level, and its residuals on what one enrichment would add. All is collective.

    Lists and first axes run over the solutions: the primal one, then the dual one.
    """

    def __init__(self, solution: Solution, extra: int | None, hierarchical: bool) -> None:
        self.solved = solved = solved_of(solution)
        self._plain, self.hierarchical = solution.quantity, hierarchical
        self.operator, self.blocks = solved.stage.operator, solved.stage.blocks
        self.comm, self.detail = self.blocks.comm, self.blocks.detail
        #: The solutions, (indices, local unknowns).
        self.local = [self.blocks.space.halo.spread(values) for values in solved.fields]
        #: See `Operator.energies`.
        self.energies = self.operator.energies(self.local)
        self.view = view_of(solved.stage, self.energies, extra)
        #: Which of the detail space's local unknowns are fixed, and their values.
        self.fixed, self.fixed_values = fixed_unknowns(self.detail.layout, self.blocks.model.fixed)
        #: Which of its owned unknowns belong to detail functions phi_j.
        self.active = self.detail.is_new & ~self.fixed[: self.detail.layout.halo.owned]

    @cached_property
    def on_indices(self) -> IndexErrors:
        """What the residuals on the detail indices tell."""
        return self.operator.index_errors(self.local, self.view.candidates)

    @cached_property
    def correction(self) -> Correction | None:
        """The corrected quantity, if there is a goal."""
        if self._plain is None:
            return None
        model, indices = self.blocks.model, self.operator.indices
        more, terms = self.on_indices.terms
        parts = [sparse.coo_array(self.solved.pairings), terms]
        rows, pairings = [*indices, *more], sparse.coo_array(sparse.vstack(parts))
        laws = model.distributions(self.view.parameters)
        return Correction(self._plain, rows, indices, pairings, laws, model.in_view(0))

    @cached_property
    def dips(self) -> Dips | None:
        """Those of the modes in view; None if no mode can bring the coefficient near zero."""
        a = self.blocks.model.coefficient
        if a.is_relative or len(a.modes(self.view.parameters)) == 1:
            return None
        return Dips(self.blocks, self.view.parameters)

    @cached_property
    def on_details(self) -> list[Floats]:
        """r(phi_j P_nu), with shape (indices, owned unknowns)."""
        return self.operator.space_residuals(self.local)

    @cached_property
    def stiffness(self) -> sparse.csr_array:
        """This rank's cells' share of B_0(phi_i, phi_j)."""
        return self.detail.stiffness(self.blocks.samples(0)[0].projected)

    @cached_property
    def diagonal(self) -> Floats:
        """B_0(phi_j, phi_j), for the owned unknowns."""
        halo = self.detail.layout.halo
        if self.hierarchical or self.blocks.scheme.needs_solve:
            return halo.collect(self.stiffness.diagonal())
        return halo.collect(self.detail.diagonal(self.blocks.samples(0)[0].projected))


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

    def __add__(self, other: "Indicators") -> "Indicators":
        return Indicators(**{k: value + getattr(other, k) for k, value in vars(self).items()})

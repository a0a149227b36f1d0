"""What the estimators and their safeguards read, and what they return."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Floats
from ..assembly.space import fixed_unknowns
from ..galerkin.solver import Solved
from ..linalg.kronecker import by_unknown
from ..parallel import total
from ..stochastic.indices import Index


class Residuals:
    """A solved level, and its residuals on what one enrichment would add. All is collective.

    Lists and first axes run over the solutions: the primal one, then the dual one.
    """

    def __init__(self, solved: Solved, candidates: list[Index], hierarchical: bool) -> None:
        self.solved, self.candidates, self.hierarchical = solved, candidates, hierarchical
        self.operator, self.blocks = solved.stage.operator, solved.stage.blocks
        self.comm, self.detail = self.blocks.comm, self.blocks.detail
        #: The solutions, (indices, local unknowns).
        self.local = [self.blocks.space.halo.spread(values) for values in solved.fields]
        #: Which of the detail space's local unknowns are fixed, and their values.
        self.fixed, self.fixed_values = fixed_unknowns(self.detail.layout, self.blocks.model.fixed)
        #: Which of its owned unknowns belong to detail functions phi_j.
        self.active = self.detail.is_new & ~self.fixed[: self.detail.layout.halo.owned]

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

    @cached_property
    def mean_energies(self) -> Floats:
        """B_0(u, u) and B_0(z, z)."""
        mean = self.blocks.stiffness(0)[0]
        return total(self.comm, [np.vdot(c, mean @ c) for c in map(by_unknown, self.local)])


@dataclass(frozen=True)
class Indicators:
    """Squared indicators and further parts of an estimate; each is this rank's share, or 0."""

    #: (solutions, owned unknowns of the detail space)
    details: Any = 0.0
    #: (solutions, owned edges), for errors that belong to no detail function.
    edges: Any = 0.0
    #: (solutions, detail indices); all ranks have all.
    indices: Any = 0.0
    #: By owned edge, an error of the goal that is no product of two energy errors.
    data: Any = 0.0
    #: The signed estimate of the goal's error.
    signed: Any = 0.0

    def __add__(self, other: "Indicators") -> "Indicators":
        return Indicators(**{k: value + getattr(other, k) for k, value in vars(self).items()})

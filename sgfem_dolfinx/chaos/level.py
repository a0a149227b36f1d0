"""One level of the paper's method, before it is solved."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from ..arrays import Floats, Mask
from ..linalg.krylov import BlockCG
from ..stochastic.indices import IndexSet
from ..system.parametric_system import ParametricSystem
from .operator import Operator, Variant


@dataclass(frozen=True, eq=False)
class ChaosLevel:
    """The space X (x) span{P_nu}, and what the level before knows of the solutions in it."""

    #: The problem on the finite element space X.
    system: ParametricSystem
    #: The nu of the polynomials P_nu.
    indices: IndexSet
    variant: Variant
    #: For u and then each dual solution, the coefficients (first indices, owned unknowns).
    guesses: Sequence[Floats] = ()
    #: The estimated energy error of each of those.
    expected_errors: Sequence[float] = ()

    @cached_property
    def operator(self) -> Operator:
        """The bilinear form B on this space."""
        return self.variant.operator(self.system, self.indices, self.variant.load)

    @property
    def dofs(self) -> int:
        """The number of unknowns: indices times spatial unknowns off the Dirichlet boundary."""
        return len(self.indices) * self.system.num_free

    def solver(self) -> BlockCG:
        """CG for the operator. Collective; the caller closes it."""
        shape = (len(self.indices), self.system.space.halo.owned)
        matrix = self.operator.matrix()
        return BlockCG(matrix, self.operator.precondition, shape, self.system.options)

    def with_indices(self, indices: IndexSet) -> "ChaosLevel":
        """The level with these indices, and any that they need. They start with the present ones,
        if there are guesses."""
        return replace(self, indices=self.variant.operator.admissible(self.system.model, indices))

    def refined(self, bisected: Mask, degree: int) -> "ChaosLevel":
        """The level of that degree, after bisecting the given owned edges. Collective."""
        system, lineage = self.system.refined(bisected, degree)
        guesses = system.space.transfer(self.system.space, lineage, list(self.guesses))
        return replace(self, system=system, guesses=guesses)

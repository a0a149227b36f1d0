"""One level before it is solved."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from ..arrays import Floats, Mask
from ..linalg.krylov import BlockCG
from ..mesh.refinement import refine
from ..model import Model
from ..stochastic.indices import IndexSet
from ..system.parametric_system import ParametricSystem
from .affine import AffineOperator
from .lognormal.operator import LogNormalOperator
from .operator import Operator


def operator_kind(model: Model) -> type[Operator]:
    """The operator for the model's form."""
    return LogNormalOperator if model.lognormal_input in model.form.inputs else AffineOperator


@dataclass(frozen=True, eq=False)
class Stage:
    """The space X (x) span{P_nu}, and what the last level knows of the solutions in it."""

    system: ParametricSystem
    indices: IndexSet
    #: For the primal and each dual solution, the coefficients of the first indices.
    guesses: Sequence[Floats] = ()
    #: Their estimated energy errors.
    expected_errors: Sequence[float] = ()

    @cached_property
    def operator(self) -> Operator:
        """B on this space."""
        return operator_kind(self.system.model)(self.system, self.indices)

    def solver(self) -> BlockCG:
        """CG for the operator. Collective; the caller closes it."""
        operator, shape = self.operator, (len(self.indices), self.system.space.halo.owned)
        return BlockCG(operator.matrix(), operator.precondition, shape, self.system.options)

    def refined(self, bisected: Mask, degree: int) -> "Stage":
        """The stage after bisecting the given owned edges. Collective."""
        old = self.system
        old.release()
        grid, lineage = refine(old.grid, bisected)
        cache = old.cache.refined(lineage) if degree == old.space.basis.degree else None
        system = ParametricSystem(old.model, grid, degree, old.options, cache)
        guesses = system.space.transfer(old.space, lineage, list(self.guesses))
        return replace(self, system=system, guesses=guesses)

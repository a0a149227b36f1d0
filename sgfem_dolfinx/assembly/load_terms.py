"""What every summand of a load offers, whether it is given as data or as a UFL form.

A *load* is a source or a goal, ready for assembly. It is a sum of terms

    L_y(v) = sum_i (a product of parameters y_m) L_i(v).

Each L_i is a `DataTerm`, which has adaptive quadrature, or a `FormTerm`, which DOLFINx assembles.
"""

from dataclasses import dataclass
from typing import Protocol

from ..arrays import Floats
from ..mesh.refinement import CellCache
from ..stochastic.monomials import Monomial
from .assemblers import InputValues
from .detail import Detail, Subdivision
from .load_errors import LoadErrors
from .space import Space


@dataclass(frozen=True, eq=False, kw_only=True)
class AssemblyContext:
    """All that a term needs to know of one grid."""

    #: The finite element space X.
    space: Space
    #: Its detail space Y, or None if only the vector on X is wanted.
    detail: Detail | None
    #: The functions of X and Y on the reference cell.
    subdivision: Subdivision
    #: Integrals over the cells that earlier grids had too.
    cache: CellCache
    #: The means of the forms' inputs, at which the vectors are assembled.
    mean_inputs: InputValues
    #: Values of the inputs' typical size, at which the errors are estimated.
    typical_inputs: InputValues


@dataclass(frozen=True, eq=False, kw_only=True)
class AssembledTerm:
    """One L_i on one grid. The vectors are this rank's contribution, over its local unknowns."""

    #: L_i(v) for the basis functions v of X.
    on_space: Floats
    #: L_i(phi) for the detail functions phi; None without a detail space.
    on_detail: Floats | None
    errors: LoadErrors


class BoundLoadTerm(Protocol):
    """A term on one grid."""

    def assemble(self, context: AssemblyContext) -> AssembledTerm:
        """The vectors and errors of L_i, without the term's monomial. Collective."""


class LoadTerm(Protocol):
    """A summand of a load, ready for the starting grid and all its refinements."""

    #: The product of the raw parameters y_m that multiplies L_i.
    monomial: Monomial

    def bind(self, space: Space, cache: CellCache) -> BoundLoadTerm:
        """The term on the grid of `space`. Collective."""

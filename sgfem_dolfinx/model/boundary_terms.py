"""Where the integrals over ds of a script's a and L act.

A facet for which the script wrote such an integral is hardly meant to be a Dirichlet one;
held_facets.py uses that.
"""

import math
from collections.abc import Collection
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from ufl.algorithms import expand_derivatives, extract_type

from .. import compat
from ..arrays import Mask
from ..mesh.grid import exterior_facets, tag_values
from ..mesh.tags import TaggedMesh, groups_of, look_up
from ..parallel import distinct_values, lasting

#: Without these, an integrand that is zero on a whole facet is a rare accident.
_PIECEWISE = (
    ufl.Coefficient,
    ufl.classes.Conditional,
    ufl.classes.MinValue,
    ufl.classes.MaxValue,
)


class BoundaryTerm:
    """An integral over ds. Arrays run over the owned cells' boundary facets. All is collective.

    Args:
        integral: The integral. It has MeshTags if its measure has a number.
        space: The space of its test function.
        uncertain: The Constants and Functions whose own values mean nothing.
        tagged: The mesh, with the tags for a measure that has none.
    """

    def __init__(
        self,
        integral: ufl.Integral,
        space: fem.FunctionSpace,
        uncertain: Collection[fem.Constant | fem.Function],
        tagged: TaggedMesh,
    ) -> None:
        self._integral = integral
        self._mesh = space.mesh
        self._uncertain = uncertain
        self._shape = ufl.TestFunction(space).ufl_shape
        self._comm = lasting(space.mesh.comm)
        self._tags = integral.subdomain_data()
        self._names = {}
        if not isinstance(self._tags, MeshTags) or self._tags is tagged.facet_tags:
            self._tags = tagged.facet_tags
            self._names = dict(tagged.facet_names)
        #: Whether it is over some tags only.
        self.is_tagged = integral.subdomain_id() != "everywhere"
        #: Whether its integrand may be zero on some of its facets and not on others.
        self.is_piecewise = bool(extract_type(integral.integrand(), _PIECEWISE) - set(uncertain))

    def acts(self, component: int) -> Mask:
        """Where it is not zero for a test function that is 1 in this component."""
        if not (self.is_piecewise or self._shape):
            return self._is_in_measure
        return self._is_in_measure & self._is_nonzero[:, component]

    @cached_property
    def _is_exterior(self) -> Mask:
        return exterior_facets(self._mesh, self._comm)

    @cached_property
    def _is_in_measure(self) -> Mask:
        """Which of this rank's exterior facets the integral runs over. Collective."""
        if not self.is_tagged:
            return np.ones(np.count_nonzero(self._is_exterior), dtype=bool)
        dim = self._mesh.topology.dim - 1
        values = tag_values(self._mesh, self._comm, self._tags, dim, "the measure's tags")
        present = distinct_values(self._comm, values)
        groups = groups_of(present, self._tags, self._names)
        numbers = np.atleast_1d(self._integral.subdomain_id()).tolist()
        wanted = [value for number in numbers for value in look_up(groups, number, "facet")]
        return np.isin(values[self._is_exterior], wanted)

    @cached_property
    def _is_nonzero(self) -> Mask:
        """Whether the integrand is not zero at the facets' centres: (facets, components).

        All is false if DOLFINx cannot evaluate it.
        """
        facets = np.argwhere(self._is_exterior)
        try:
            return compat.at_facet_centres(self._mesh, self._tested(), facets) != 0
        except (TypeError, ValueError, RuntimeError):
            # Its numbers are of mixed types, or it has a fault that reading the form will name.
            return np.zeros((len(facets), math.prod(self._shape)), dtype=bool)

    def _tested(self) -> list[ufl.core.expr.Expr]:
        """The integrand for each component's unit test function."""
        integrand = expand_derivatives(self._integral.integrand())
        test, *trial = ufl.algorithms.extract_arguments(integrand)
        # Values that do not cancel each other.
        stand_ins = {
            symbol: _filled(symbol.ufl_shape, np.pi + position)
            for position, symbol in enumerate([*trial, *self._uncertain])
        }
        units = map(ufl.as_vector, np.eye(*self._shape).tolist()) if self._shape else [1.0]
        return [ufl.replace(integrand, {**stand_ins, test: unit}) for unit in units]


def _filled(shape: tuple[int, ...], value: float) -> ufl.core.expr.Expr:
    """A constant scalar, or a vector whose entries are irrational multiples of `value`."""
    if not shape:
        return ufl.as_ufl(value)
    return ufl.as_vector([value * np.sqrt(1 + entry) for entry in range(shape[0])])

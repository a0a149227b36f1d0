"""A solution on a script's own space, as a `SolutionField`."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.finiteelement import AbstractFiniteElement

from ..assembly.own_space import (
    OwnSpace,
    is_continuous_lagrange,
    lagrange_for,
    leaf_elements,
    leaves_of,
)
from ..errors import InputError
from ..stochastic.expansion import Expansion
from .reduced_field import ReducedField


class OwnField(ReducedField):
    """Its mean and its realisations lie in that space.

    So do its variance and its Sobol indices, if the unknowns are values at points. For other
    elements, such as Raviart-Thomas ones, they lie in a discontinuous Lagrange space.
    """

    @property
    def _own_space(self) -> OwnSpace:
        assert isinstance(self._space, OwnSpace)
        return self._space

    def _in(self, space: OwnSpace) -> ReducedField:
        """The same solution, interpolated in another space."""
        basis = space.interpolated(self._own_space, self._basis)
        return ReducedField(space, basis, self._coordinates, self._required, self.names)

    @cached_property
    def _nodal(self) -> ReducedField:
        return self._in(self._own_space.nodal)

    def variance(self) -> fem.Function:
        return self._nodal.variance()

    def std(self) -> fem.Function:
        return self._nodal.std()

    def sobol_first(self, m: int | str) -> fem.Function:
        return self._nodal.sobol_first(m)

    def sobol_total(self, m: int | str) -> fem.Function:
        return self._nodal.sobol_total(m)

    def apply(self, functional: object) -> Expansion:
        """The random variable L(u), for a linear UFL form L on this field's `function_space`."""
        arguments = functional.arguments() if isinstance(functional, ufl.Form) else ()
        if [argument.ufl_function_space() for argument in arguments] != [self.function_space]:
            raise InputError(
                "on a script's own space, apply takes a linear UFL form whose test function comes "
                "from this field's function_space"
            )
        vector = fem.assemble_vector(fem.form(functional)).array.copy()
        rounding = self._rounding() * self._space.comm.allreduce(np.abs(vector).sum())
        return self._applied_vectors({(): vector}, {}).without_rounding(rounding)

    def for_paraview(self) -> list[fem.Function]:
        """The mean, the variance and the deviation of each leaf, in the same Lagrange elements."""
        space = self._own_space
        leaves = leaf_elements(space.element)
        geometry = space.mesh.ufl_domain().ufl_coordinate_element()
        degree = max(element.embedded_superdegree for element in [geometry, *leaves])
        may_jump = not all(map(is_continuous_lagrange, leaves))

        def common(leaf: AbstractFiniteElement) -> AbstractFiniteElement:
            return lagrange_for(leaf, degree, discontinuous=may_jump)

        field = self._in(space.with_leaves(common))
        functions = []
        for whole in (field.mean(), field.variance(), field.std()):
            for position, part in enumerate(leaves_of(whole)):
                function = part if len(leaves) == 1 else part.collapse()
                function.name = whole.name if len(leaves) == 1 else f"{whole.name}_{position}"
                functions.append(function)
        return functions

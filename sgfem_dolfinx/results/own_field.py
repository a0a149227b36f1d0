"""A solution on a script's own space, as a `SolutionField`."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from ..assembly.own_space import OwnSpace
from ..errors import InputError
from ..stochastic.expansion import Expansion, from_run
from .reduced_field import ReducedField


class OwnField(ReducedField):
    """Its mean and its realisations lie in that space.

    So do all its other statistics, if the unknowns are values at points. For other
    elements, such as Raviart-Thomas ones, they lie in a discontinuous Lagrange space.
    """

    @property
    def _own_space(self) -> OwnSpace:
        assert isinstance(self._space, OwnSpace)
        return self._space

    def _in(self, space: OwnSpace) -> ReducedField:
        """The same solution, interpolated in another space."""
        basis = space.interpolated(self._own_space, self._functions)
        return ReducedField(
            space, basis, self._coordinates, self._required, self.names, self._origin
        )

    @cached_property
    def _nodal(self) -> ReducedField:
        return self._in(self._own_space.nodal)

    def variance(self) -> fem.Function:
        return self._nodal.variance()

    def std(self) -> fem.Function:
        return self._nodal.std()

    def quantile(self, p: float, *, samples: int | None = None) -> fem.Function:
        return self._nodal.quantile(p, samples=samples)

    def exceedance(self, threshold: float, *, samples: int | None = None) -> fem.Function:
        return self._nodal.exceedance(threshold, samples=samples)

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
        applied = from_run(self._applied_vectors({(): vector}, {}), self._origin)
        return applied.without_rounding(rounding)

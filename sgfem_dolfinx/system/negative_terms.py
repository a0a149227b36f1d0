"""Measures the reaction and boundary terms of a form, on the cells where they can be negative."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import ufl

from ..arrays import Floats
from ..assembly.assemblers import BoundForm, InputValues
from ..assembly.forms import Multiaffine
from ..mesh import simplex
from ..stochastic.distributions import Distribution
from .parametric_system import ParametricSystem

_ROUNDING = 1e-10  # of a cell's stiffness
#: For each bilinear form its `_on_constants`, which is so compiled only once.
_ON_CONSTANTS: WeakKeyDictionary[Multiaffine, Multiaffine] = WeakKeyDictionary()


def negative_terms(system: ParametricSystem) -> Floats | None:
    """For each cell, how far those terms can fall below zero, over its stiffness. Collective.

    For k grad u . grad v - c u v on half a square of side h, that is c h^2 / (2 k). The terms over
    the cell and over its boundary count apart: a positive reaction only narrows the functions that
    a negative film softens. None if no such term can be negative on any rank.
    """
    return system.kept(negative_terms, lambda: _measured(system), is_large=False)


def _measured(system: ParametricSystem) -> Floats | None:
    """`negative_terms`, computed anew: the terms' integrals at the mean, plus each random term at
    the end of its range that lowers them, cell by cell. A series counts with its first mode."""
    model, grid, part = system.model, system.grid, system.model.principal_part
    if part is None or part.is_whole_form:
        return None
    if model.form not in _ON_CONSTANTS:
        _ON_CONSTANTS[model.form] = _on_constants(model.form, grid.dim)
    form = _ON_CONSTANTS[model.form]
    if form.form.empty():
        return None
    space = grid.function_space(simplex.element(grid.dim, 0, (2,)))
    bound = BoundForm(form, grid, [space])

    def integrals(inputs: InputValues) -> Floats:
        """(cells, 2): over each cell, and over its facets on the boundary."""
        return bound.vector(inputs).reshape(-1, 2)[space.dofmap.list[:, 0]]

    least = integrals(system.samples.mean)
    parameters = range(1, model.leading_parameters + 1)
    for term, derivatives in system.samples.derivatives(form.products, parameters):
        slope = sum(integrals(derivative) for derivative in derivatives)
        low, high = _range_of_product([model.law(m) for m in term])
        least += np.minimum(low * slope, high * slope)
    stiffness = system.cell_stiffness / part.size * grid.volumes ** (1 - 2 / grid.dim)
    sizes = np.maximum(-least, 0).sum(axis=1) / np.where(stiffness > 0, stiffness, np.inf)
    return sizes if system.comm.allreduce(np.count_nonzero(sizes > _ROUNDING)) else None


def _range_of_product(laws: list[Distribution]) -> tuple[float, float]:
    """The least and the greatest product of the y - E y of parameters with these laws."""
    low = high = 1.0
    for law in laws:
        products = np.outer([low, high], law.reach())
        low, high = products.min(), products.max()
    return low, high


def _on_constants(bilinear: Multiaffine, dim: int) -> Multiaffine:
    """The form with u = v = 1 in all components, as a linear form that is tested cell by cell.

    The test function's first component takes the integrals over cells, and its second those over
    facets.
    """
    v, u = bilinear.form.arguments()
    element = simplex.element(dim, 0, (2,))
    test = ufl.TestFunction(ufl.FunctionSpace(bilinear.form.ufl_domain(), element))
    ones = ufl.as_vector([1.0] * len(u)) if u.ufl_shape else ufl.as_ufl(1.0)
    on_constants = ufl.algorithms.expand_derivatives(ufl.replace(bilinear.form, {u: ones, v: ones}))
    integrals = []
    for integral in on_constants.integrals():
        component = 0 if integral.integral_type() == "cell" else 1
        integrals.append(integral.reconstruct(integral.integrand() * test[component]))
    return replace(bilinear, form=ufl.Form(integrals))

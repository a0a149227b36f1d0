"""The part of a bilinear form that holds both gradients, as a small matrix on each cell."""

import math
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_type

from ..arrays import Floats
from ..mesh import simplex
from ..mesh.grid import Grid
from .assemblers import BoundForm, InputValues
from .forms import Multiaffine


class PrincipalPart:
    """The terms grad v : C grad u over cells. They decide the energy of all fine functions.

    DOLFINx finds C column by column: a Constant stands for grad u, and a test function that is
    constant on each cell for grad v.
    """

    def __init__(self, form: Multiaffine, grid: Grid) -> None:
        v, u = form.form.arguments()
        shape = ufl.grad(u).ufl_shape
        #: The number of entries of grad u.
        self.size = math.prod(shape)
        #: Whether the form has nothing else, such as a reaction or a boundary term.
        self.is_whole_form = _has_only_gradients(form.form)
        self._element = simplex.element(grid.dim, 0, (self.size,))
        self._trial_gradient = fem.Constant(grid.mesh, np.zeros(shape))
        entries = ufl.TestFunction(ufl.FunctionSpace(form.form.ufl_domain(), self._element))
        positions = np.arange(self.size).reshape(shape)
        replacements = {
            ufl.grad(u): self._trial_gradient,
            ufl.grad(v): _arranged(entries, positions),
            u: ufl.zero(*u.ufl_shape),
            v: ufl.zero(*v.ufl_shape),
        }
        over_cells = ufl.Form(form.form.integrals_by_type("cell"))
        self._form = replace(form, form=expand_derivatives(ufl.replace(over_cells, replacements)))

    def on(self, grid: Grid) -> "BoundPrincipalPart":
        """That on one grid. Collective."""
        space = grid.function_space(self._element)
        bound = None if self._form.form.empty() else BoundForm(self._form, grid, [space])
        return BoundPrincipalPart(bound, self._trial_gradient, space, grid)


class BoundPrincipalPart:
    """A `PrincipalPart` on one grid; `form` is None if it is zero."""

    def __init__(
        self, form: BoundForm | None, gradient: fem.Constant, space: fem.FunctionSpace, grid: Grid
    ) -> None:
        self._form, self._gradient, self._grid = form, gradient, grid
        self._rows = space.dofmap.list[:, 0]

    def tensors(self, choice: InputValues) -> Floats:
        """The mean of C on each cell: (cells, size, size). Collective."""
        gradient = self._gradient.value
        result = np.zeros((gradient.size, self._grid.num_cells, gradient.size))
        if self._form is not None:
            for column, unit in zip(result, np.eye(gradient.size), strict=True):
                self._gradient.value = unit.reshape(gradient.shape)
                integrals = self._form.vector(choice).reshape(-1, gradient.size)
                column[:] = np.take(integrals, self._rows, axis=0)
        result /= self._grid.volumes[:, None]
        return result.transpose(1, 2, 0)


def _arranged(entries: ufl.Argument, positions: np.ndarray) -> ufl.core.expr.Expr:
    """The tensor that has `entries[i]` wherever `positions` has i."""
    if positions.ndim == 0:
        return entries[int(positions)]
    return ufl.as_tensor([_arranged(entries, row) for row in positions])


def _has_only_gradients(form: ufl.Form) -> bool:
    """Whether all its terms are over cells, and have first derivatives of both u and v."""
    if form.integrals_by_type("exterior_facet"):
        return False
    for node in extract_type(form, ufl.classes.Operator):
        # A gradient must not be taken twice, and nothing else may take a function's value.
        wrong = ufl.classes.Grad if isinstance(node, ufl.classes.Grad) else ufl.Argument
        if any(isinstance(operand, wrong) for operand in node.ufl_operands):
            return False
    return True

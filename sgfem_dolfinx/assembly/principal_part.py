"""The *principal part* of a bilinear form: its integrals of grad v : C grad u over cells.

It decides the energy of all fine functions. With the gradients flattened, C is a small matrix on
each cell; for diffusion, it is the coefficient times the identity.
"""

import math
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_type
from ufl.core.expr import Expr

from ..arrays import Floats, Ints
from ..mesh import simplex
from ..mesh.grid import Grid
from .assemblers import BoundForm, InputValues
from .forms import Multiaffine


class PrincipalPart:
    """The principal part of a bilinear `form`, for the starting `grid` and its refinements.

    DOLFINx finds C column by column: a Constant stands for grad u, and a test function that is
    constant on each cell for grad v.
    """

    def __init__(self, form: Multiaffine, grid: Grid) -> None:
        v, u = form.form.arguments()
        gradient_shape = ufl.grad(u).ufl_shape
        #: The number of entries of grad u.
        self.size = math.prod(gradient_shape)
        #: Whether the form has nothing else, such as a reaction or a boundary term.
        self.is_whole_form = _has_only_gradients(form.form)
        #: Whether it has second derivatives, or gradients on facets as Nitsche's method does.
        self.has_further_derivatives = _has_further_derivatives(form.form)
        self._element = simplex.element(grid.dim, 0, (self.size,))
        self._trial_gradient = fem.Constant(grid.mesh, np.zeros(gradient_shape))
        entries = ufl.TestFunction(ufl.FunctionSpace(form.form.ufl_domain(), self._element))
        positions = np.arange(self.size).reshape(gradient_shape)
        replacements = {
            ufl.grad(u): self._trial_gradient,
            ufl.grad(v): _arranged(entries, positions),
            u: ufl.zero(*u.ufl_shape),
            v: ufl.zero(*v.ufl_shape),
        }
        over_cells = ufl.Form(form.form.integrals_by_type("cell"))
        self._form = replace(form, form=expand_derivatives(ufl.replace(over_cells, replacements)))

    def on(self, grid: Grid) -> "BoundPrincipalPart":
        """The principal part on one grid. Collective."""
        space = grid.function_space(self._element)
        form = None if self._form.form.empty() else BoundForm(self._form, grid, [space])
        return BoundPrincipalPart(form, trial_gradient=self._trial_gradient, space=space, grid=grid)


class BoundPrincipalPart:
    """A `PrincipalPart` on one grid.

    Args:
        form: The linear form w -> the integral of w . C g; None if C is zero.
        trial_gradient: The Constant g in that form.
        space: The space of w, which is constant on each cell.
        grid: The grid.
    """

    def __init__(
        self,
        form: BoundForm | None,
        trial_gradient: fem.Constant,
        space: fem.FunctionSpace,
        grid: Grid,
    ) -> None:
        self._form = form
        self._trial_gradient = trial_gradient
        self._grid = grid
        self._node_of_cell = space.dofmap.list[:, 0]

    def tensors(self, inputs: InputValues) -> Floats:
        """The mean of C on each cell, for these values of the form's inputs. Collective.

        The shape is (cells, size, size), with the entries of grad v and then those of grad u.
        """
        gradient_shape = self._trial_gradient.value.shape
        size = math.prod(gradient_shape)
        columns = np.zeros((size, self._grid.num_cells, size))
        if self._form is not None:
            for column, unit_gradient in zip(columns, np.eye(size), strict=True):
                self._trial_gradient.value = unit_gradient.reshape(gradient_shape)
                integrals = self._form.vector(inputs).reshape(-1, size)
                column[:] = np.take(integrals, self._node_of_cell, axis=0)
        columns /= self._grid.volumes[:, None]
        return columns.transpose(1, 2, 0)


def _arranged(entries: ufl.Argument, positions: Ints) -> Expr:
    """The tensor that has `entries[i]` wherever `positions` has i."""
    if positions.ndim == 0:
        return entries[int(positions)]
    return ufl.as_tensor([_arranged(entries, row) for row in positions])


def _has_further_derivatives(form: ufl.Form) -> bool:
    for integral in form.integrals():
        for gradient in extract_type(integral.integrand(), ufl.classes.Grad):
            is_second = isinstance(gradient.ufl_operands[0], ufl.classes.Grad)
            if is_second or integral.integral_type() != "cell":
                return True
    return False


def _has_only_gradients(form: ufl.Form) -> bool:
    """Whether all terms of a form are over cells, and have first derivatives of both u and v."""
    if form.integrals_by_type("exterior_facet"):
        return False
    for node in extract_type(form, ufl.classes.Operator):
        # A gradient must not be taken twice, and nothing else may take the value of u or v.
        forbidden = ufl.classes.Grad if isinstance(node, ufl.classes.Grad) else ufl.Argument
        if any(isinstance(operand, forbidden) for operand in node.ufl_operands):
            return False
    return True

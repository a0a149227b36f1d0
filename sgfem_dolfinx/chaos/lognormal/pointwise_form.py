"""The part of a bilinear form that holds the field a, as a small matrix C at each quadrature point:

    b(a; u, v) - b(0; u, v) = the sum over cells and points of a (Dv)^T C (Du).

Du has, for each component of u, the value and the gradient on the reference cell. The value is left
out if the form does not use it. C includes the quadrature weight and the cell's geometry.

The kernel takes the points of a cell in *groups* of `LANES`, so they are padded with zeros.
"""

import math
from dataclasses import replace
from weakref import WeakKeyDictionary

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from ...arrays import Floats, Ints
from ...assembly.forms import Multiaffine
from ...assembly.scheme import Scheme
from ...mesh import simplex
from ...mesh.grid import Grid
from ...model import Model
from .kernel import LANES

_ROUNDING = 1e-13  # of the largest entry of a cell's C; smaller entries are zeros


class PointwiseForm:
    """Gives D and C. Making it is collective.

    DOLFINx finds C. A linear function is fixed by its D at one point, so C is the form's element
    matrix on discontinuous P1, with a coefficient that is 1 at that point alone.

    Args:
        grid: Any grid of the problem, on which to see whether the form uses values.
        degree: The degree of the elements. The quadrature rule has twice that degree.
        shape: The shape of the solution's values.
        form: The whole bilinear form.
        field_input: The number of a among the form's inputs. No other input may multiply it.
    """

    def __init__(
        self, grid: Grid, degree: int, shape: tuple[int, ...], form: Multiaffine, field_input: int
    ) -> None:
        points, weights = simplex.rule(grid.dim, 2 * degree)
        #: The quadrature points in barycentric coordinates, (points, dim + 1).
        self.points = points
        self._weights = weights
        self._components = math.prod(shape)
        self._linear_element = simplex.element(grid.dim, 1, shape, broken=True)
        self._quadrature_element = basix.ufl.quadrature_element(
            grid.mesh.basix_cell(),
            points=np.ascontiguousarray(points[:, 1:]),
            weights=weights / math.factorial(grid.dim),
        )
        self._form = _part_with(form, field_input)
        self._field_input = field_input
        #: Which of a component's value (0) and partial derivatives (1 to dim) D has.
        self._derivatives = range(0 if self._uses_values(grid) else 1, grid.dim + 1)
        #: The length of Du.
        self.size = self._components * len(self._derivatives)

    def means(self, values: Floats) -> Floats:
        """The mean on each cell, of values (cells, points) that may be `padded`."""
        return values[:, : len(self._weights)] @ self._weights

    def table(self, basis: simplex.Basis) -> Floats:
        """D of a scalar basis: (groups, derivatives, basis functions, `LANES`)."""
        values = basis.values(self.points)[None]
        by_derivative = np.concatenate([values, basis.gradients(self.points)])
        by_point = by_derivative[self._derivatives.start :].transpose(1, 0, 2)
        (table,) = _grouped(by_point[None])  # as if for one cell
        return table

    def tensors(self, grid: Grid, a: Floats) -> Floats:
        """a C as (cells, groups, `size`, `size`, `LANES`), for `a` (cells, points). Collective."""
        return _grouped(self._matrices(grid, a, self._derivatives))

    def _uses_values(self, grid: Grid) -> bool:
        """Whether the form needs the functions' values anywhere, beside their gradients."""
        ones = np.ones((grid.num_cells, len(self.points)))
        value_and_gradient = range(grid.dim + 1)
        entries = np.abs(self._matrices(grid, ones, value_and_gradient))
        rows_of_values = entries[:, :, :: len(value_and_gradient)]
        largest_of_values = rows_of_values.max(axis=(1, 2, 3), initial=0)
        largest = entries.max(axis=(1, 2, 3), initial=0)
        uses_here = bool(np.any(largest_of_values > _ROUNDING * largest))
        return grid.comm.allreduce(uses_here, op=MPI.LOR)

    def _matrices(self, grid: Grid, a: Floats, derivatives: range) -> Floats:
        """a C for a D of these `derivatives`: (cells, points, length of Du, length of Du)."""
        space = grid.function_space(self._linear_element)
        coefficient = fem.Function(grid.function_space(self._quadrature_element))
        bound = self._form.bind(grid, [space, space], {self._field_input: coefficient})
        for switch in self._form.switches.values():
            switch.value = 1.0
        matrix = fem.create_matrix(bound.widest)
        point_dofs = coefficient.function_space.dofmap.list
        element_entries = _element_entries(matrix.indptr, space.dofmap.list)
        components = self._components
        length = components * len(derivatives)

        by_point = []
        for q, point in enumerate(self.points):
            coefficient.x.array[:] = 0
            coefficient.x.array[point_dofs[:, q]] = a[:, q]
            matrix.data[:] = 0
            for form in bound.forms:
                fem.assemble_matrix(matrix, form)
            elements = matrix.data.reshape(-1, components, components)[element_entries]
            taylor = _taylor_basis(point)[:, derivatives.start :]
            # c is the cell; i and j are vertices, k and l components, and m and n derivatives.
            at_point = np.einsum("cijkl,im,jn->ckmln", elements, taylor, taylor, optimize=True)
            by_point.append(at_point.reshape(len(a), length, length))
        return np.stack(by_point, axis=1)


_FORMS: WeakKeyDictionary[Scheme, PointwiseForm] = WeakKeyDictionary()


def pointwise_form(model: Model, degree: int) -> PointwiseForm:
    """The form's part with the log-normal input, for this degree. Collective on first use."""
    scheme = model.scheme(degree)
    assert model.lognormal_input is not None
    if scheme not in _FORMS:
        _FORMS[scheme] = PointwiseForm(
            model.grid,
            degree,
            shape=model.shape,
            form=model.form,
            field_input=model.lognormal_input,
        )
    return _FORMS[scheme]


def padded(values: Floats) -> Floats:
    """Values (cells, points, ...), with zeros up to a multiple of `LANES` points."""
    widths = [(0, 0)] * values.ndim
    widths[1] = (0, -values.shape[1] % LANES)
    return np.pad(values, widths)


def _grouped(values: Floats) -> Floats:
    """Values (cells, points, ...) as (cells, groups, ..., `LANES`)."""
    values = padded(values)
    cells, points = values.shape[:2]
    groups = values.reshape(cells, points // LANES, LANES, *values.shape[2:])
    return np.ascontiguousarray(np.moveaxis(groups, 2, -1))


def _element_entries(row_starts: Ints, cell_nodes: Ints) -> Ints:
    """Where a CSR matrix on a discontinuous space stores each cell's entries: (cells, node, node).

    A row of such a matrix has only the nodes of its own cell, in rising order.
    """
    place_in_row = cell_nodes.argsort(axis=1).argsort(axis=1)
    return row_starts[cell_nodes][:, :, None] + place_in_row[:, None]


def _taylor_basis(point: Floats) -> Floats:
    """The functions 1 and X_d - X_d(point) at the reference cell's vertices: (vertices, dim + 1).

    Their D at the barycentric `point` are the unit vectors.
    """
    vertices = np.eye(len(point))
    offsets = (vertices - point)[:, 1:]
    return np.column_stack([np.ones(len(point)), offsets])


def _part_with(form: Multiaffine, field_input: int) -> Multiaffine:
    """The form's part that is linear in this input, without the user's choice of quadrature."""
    part = form.derivative(field_input, form.symbols[field_input])
    integrals = [integral.reconstruct(metadata={}) for integral in part.form.integrals()]
    return replace(part, form=ufl.Form(integrals))

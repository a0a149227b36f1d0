"""A bilinear form as a small matrix at each quadrature point."""

import math
from dataclasses import replace
from weakref import WeakKeyDictionary

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from ...arrays import Floats
from ...assembly.forms import Multiaffine
from ...assembly.scheme import Scheme
from ...mesh import simplex
from ...mesh.grid import Grid
from ...model import Model

#: Points are padded to a multiple of this, which the kernel takes at once.
LANES = 4


class PointwiseForm:
    """b(a; u, v) - b(0; u, v) = the sum over cells and points of a (Dv)^T C (Du). Collective.

    a is the form's input k, which no other input may multiply.

    D gives, for each component, the value and the reference gradient; the value is left out if the
    form does not use it. DOLFINx finds C: a linear function is fixed by its D at one point, so C is
    the form's element matrix on broken P1, with a coefficient that is 1 at that point alone.
    """

    def __init__(
        self, grid: Grid, degree: int, shape: tuple[int, ...], form: Multiaffine, k: int
    ) -> None:
        #: The quadrature points, (q, dim + 1).
        self.points, weights = simplex.rule(grid.dim, 2 * degree)
        self._weights, self._block = weights, math.prod(shape)
        self._linear = simplex.element(grid.dim, 1, shape, broken=True)
        self._at_points = basix.ufl.quadrature_element(
            grid.mesh.basix_cell(),
            points=np.ascontiguousarray(self.points[:, 1:]),
            weights=weights / math.factorial(grid.dim),
        )
        self._form, self._input = _part_with(form, k), k
        self._first = 0
        sizes = np.abs(self._matrices(grid, np.ones((grid.num_cells, len(weights)))))
        of_values = sizes[:, :, :: grid.dim + 1].max(axis=(1, 2, 3), initial=0)
        uses = np.any(of_values > 1e-13 * sizes.max(axis=(1, 2, 3), initial=0))
        self._first = 0 if grid.comm.allreduce(bool(uses), op=MPI.LOR) else 1
        #: The length of Du.
        self.size = self._block * (grid.dim + 1 - self._first)

    def means(self, values: Floats) -> Floats:
        """The mean on each cell, of values (cells, points) that may be `padded`."""
        return values[:, : len(self._weights)] @ self._weights

    def table(self, basis: simplex.Basis) -> Floats:
        """D of a scalar basis: (groups of points, derivatives, functions, `LANES`)."""
        parts = np.concatenate([basis.values(self.points)[None], basis.gradients(self.points)])
        return _grouped(parts[self._first :].transpose(1, 0, 2)[None])[0]

    def tensors(self, grid: Grid, a: Floats) -> Floats:
        """a C, (cells, groups of points, `size`, `size`, `LANES`), for `a` (cells, points)."""
        return _grouped(self._matrices(grid, a))

    def _matrices(self, grid: Grid, a: Floats) -> Floats:
        space, block, nodes = grid.function_space(self._linear), self._block, grid.dim + 1
        coefficient = fem.Function(grid.function_space(self._at_points))
        parts = self._form.bind(grid, [space, space], {self._input: coefficient})
        for switch in self._form.switches.values():
            switch.value = 1.0
        matrix, places = fem.create_matrix(parts.widest), coefficient.function_space.dofmap.list
        # A row of this matrix holds its own cell's nodes, in rising order.
        rows = space.dofmap.list
        entries = matrix.indptr[rows][:, :, None] + rows.argsort(axis=1).argsort(axis=1)[:, None]
        corners, result = np.eye(nodes), []
        for q, point in enumerate(self.points):
            coefficient.x.array[:], matrix.data[:] = 0, 0
            coefficient.x.array[places[:, q]] = a[:, q]
            for form in parts.forms:
                fem.assemble_matrix(matrix, form)
            taylor = np.column_stack([np.ones(nodes), (corners - point)[:, 1:]])[:, self._first :]
            elements = matrix.data.reshape(-1, block, block)[entries]
            turned = np.einsum("cijkl,im,jn->ckmln", elements, taylor, taylor, optimize=True)
            result.append(turned.reshape(len(a), *[block * taylor.shape[1]] * 2))
        return np.stack(result, axis=1)


_FORMS: WeakKeyDictionary[Scheme, PointwiseForm] = WeakKeyDictionary()


def pointwise_form(model: Model, degree: int) -> PointwiseForm:
    """The form's part with the log-normal input, for this degree. Collective on first use."""
    scheme, k = model.scheme(degree), model.lognormal_input
    assert k is not None
    if scheme not in _FORMS:
        _FORMS[scheme] = PointwiseForm(model.grid, degree, model.shape, model.form, k)
    return _FORMS[scheme]


def padded(values: Floats) -> Floats:
    """Values (cells, points, ...), with zeros up to a multiple of `LANES` points."""
    return np.pad(values, [(0, 0), (0, -values.shape[1] % LANES), *[(0, 0)] * (values.ndim - 2)])


def _grouped(values: Floats) -> Floats:
    cells, count, *shape = (values := padded(values)).shape
    groups = values.reshape(cells, count // LANES, LANES, *shape)
    return np.ascontiguousarray(np.moveaxis(groups, 2, -1))


def _part_with(whole: Multiaffine, k: int) -> Multiaffine:
    """The form's part that is linear in input k."""
    a = whole.symbols[k]
    part = whole.derivative(k, a)
    integrals = part.form.integrals()
    return replace(part, form=ufl.Form([i.reconstruct(metadata={}) for i in integrals]))

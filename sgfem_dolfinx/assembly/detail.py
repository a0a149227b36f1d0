"""Detail spaces: the basis functions that one uniform enrichment of a space X would add.

The spatial estimate tests the residual with these *detail* functions phi_j, which span Y. They come
from bisecting each triangle, as in the paper, or from the next Lagrange degree. Below, b is the
bilinear form, and an *input* is an uncertain scalar in it, given by its *samples* on each cell.
"""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from scipy import sparse

from .. import fitted
from ..arrays import Floats, Ints, Mask
from ..mesh import simplex
from ..mesh.simplex import longest_edge_first, rotated
from .assemblers import BoundForm, InputValues, MatrixAssembler
from .forms import Multiaffine
from .space import Layout, Space

#: Up to so many unknowns, element matrices cost so little that compiling an action would not pay.
_SMALL_ELEMENT = 12
#: Barycentric coordinates that differ by less than this are the same.
_SAME_POINT = 1e-9
#: Where the basis of P2 on a triangle has its edge functions, after those of the three vertices.
_P2_EDGES = slice(3, 6)
#: The gradients of the vertices' functions on the reference triangle: (direction, vertex).
_P1_GRADIENTS = np.array([[-1.0, 1.0, 0.0], [-1.0, 0.0, 1.0]])
#: The number of the only input of plain diffusion.
COEFFICIENT = 0


@dataclass(frozen=True, eq=False, kw_only=True)
class Subdivision:
    """The functions of X and Y on the reference cell, and the children where all are smooth."""

    #: The children's vertices, (children, dim + 1, dim + 1), barycentric. It may be the cell alone.
    children: Floats
    #: The basis of X.
    coarse: simplex.Basis
    #: A basis whose functions at `new` have the detail functions' values at the children's nodes.
    #: None if there are no detail functions.
    fine: simplex.Basis | None
    new: slice
    #: The degree of the detail functions on a child.
    degree: int

    @cached_property
    def num_functions(self) -> int:
        """The number of scalar functions of X and Y together, on one cell."""
        if self.fine is None:
            return self.coarse.size
        return self.coarse.size + len(self.fine.nodes[self.new])

    def values(self, points: Floats) -> Floats:
        """The functions of X and then of Y, at children's nodes (..., dim + 1): (..., function)."""
        values = [self.coarse.values(points)]
        if self.fine is not None:
            values.append(self.fine.values(points)[..., self.new])
        return np.concatenate(values, axis=-1)

    def gradients(self) -> Floats:
        """The same functions' reference gradients at those nodes: (child, dim, node, function)."""
        basis = simplex.basis(self.coarse.dim, self.degree)
        # Interpolate on each child, differentiate there, and apply the chain rule.
        child_coordinates = self.children[:, :, 1:]
        to_parent = simplex.inverse_jacobians(child_coordinates)
        values = self.values(basis.nodes @ self.children)
        return np.einsum("ijh,ink,hkf->hjnf", to_parent, basis.gradients(basis.nodes), values)


@functools.cache
def subdivision(dim: int, degree: int, kind: str) -> Subdivision:
    """The reference data for X of a `degree`, with details by "bisection", "element" or "none"."""
    coarse = simplex.basis(dim, degree)
    if kind == "bisection":
        # At vertices and midpoints the hats agree with the edge functions of P2.
        p2 = simplex.basis(2, 2)
        return Subdivision(
            children=simplex.BISECTED, coarse=coarse, fine=p2, new=_P2_EDGES, degree=1
        )
    fine = simplex.basis(dim, degree + 1) if kind == "element" else None
    whole_cell = np.eye(dim + 1)[None]
    return Subdivision(
        children=whole_cell, coarse=coarse, fine=fine, new=slice(None), degree=degree + 1
    )


class Detail(ABC):
    """A detail space Y of a space X on one grid.

    Its matrices and vectors are this rank's contribution, over its owned and ghost unknowns.
    """

    #: The space X.
    space: Space
    #: The numbering of the phi_j. It may have more nodes than Y; see `is_new`.
    layout: Layout
    #: Each cell's vertices in the order that the reference subdivision means; None: as they are.
    order: Ints | None = None

    @abstractmethod
    def matrix(self, inputs: InputValues) -> sparse.csr_array:
        """b(v_i, phi_j) in row j and column i, for the basis v_i of X; always of one pattern."""

    @abstractmethod
    def stiffness(self, inputs: InputValues) -> sparse.csr_array:
        """b(phi_i, phi_j), as the energy norm has it."""

    def images(self, inputs: InputValues, local: Floats) -> Floats:
        """b(u, phi_j) for each row u of `local`, (functions, local unknowns of X)."""
        return (self.matrix(inputs) @ local.T).T

    @property
    def adjoint(self) -> "Detail":
        """The same for the form b(v, u). Plain diffusion is its own adjoint."""
        return self

    def diagonal(self, inputs: InputValues) -> Floats:
        """b(phi_j, phi_j), the diagonal of `stiffness`."""
        return self.stiffness(inputs).diagonal()

    @cached_property
    def is_new(self) -> Mask:
        """Which owned unknowns of `layout` sit at nodes that X lacks."""
        distances = np.abs(self.layout.nodes[:, None] - self.space.nodes).sum(axis=2)
        is_new_in_cell = distances.min(axis=1) > _SAME_POINT
        return np.repeat(is_new_in_cell[self.layout.homes().positions], self.layout.block)

    def interpolation(self, unknowns: Ints) -> sparse.csr_array:
        """The matrix that takes a function of X to its values at these owned unknowns of `layout`.

        Its shape is (len(unknowns), local unknowns of X).
        """
        return self.space.interpolation(self.layout, unknowns)

    def on_edges(self, values: Floats) -> Floats:
        """Move values from the owned unknowns to the edges. Collective.

        A node's value is divided equally among the edges of the edge, face or cell that it is in.
        """
        grid = self.space.grid
        # (node, edge of the cell): whether both ends of the edge have a weight in the node
        is_around = (self.layout.nodes > _SAME_POINT)[:, simplex.edges(grid.dim)].all(axis=2)
        fractions = is_around / np.maximum(np.count_nonzero(is_around, axis=1, keepdims=True), 1)
        homes = self.layout.homes()
        by_node = np.zeros(self.layout.cell_nodes.shape)
        by_node[homes.cells, homes.positions] = values.reshape(-1, self.layout.block).sum(axis=1)
        return grid.sum_on_edges(by_node @ fractions)


class ElementDetail(Detail):
    """The new nodes' functions in the Lagrange space of one degree more. It takes any form.

    Basix's `iso` elements would serve too, but see about half as much of the error on tetrahedra,
    where they also stop at degree 1. All is collective.

    Args:
        space: The space X.
        fine: The space of one degree more.
        form: The bilinear form.
        mean_weights: The weights, (samples,), that take an input's samples on a cell to its mean.
    """

    def __init__(self, space: Space, fine: Space, form: Multiaffine, mean_weights: Floats) -> None:
        self.space = space
        self._form = form
        self._mean_weights = mean_weights
        self._fine_space = fine
        self.layout = self._fine_space
        element_size = space.block * space.basis.size
        #: For how many functions `action` takes as long as one `matrix`; 0 if it never pays.
        self.actions_per_matrix = element_size // 2 if element_size > _SMALL_ELEMENT else 0

    @cached_property
    def adjoint(self) -> "ElementDetail":
        return ElementDetail(self.space, self._fine_space, self._form.adjoint, self._mean_weights)

    @cached_property
    def _trial_function(self) -> fem.Function:
        return fem.Function(self.space.function_space)

    @cached_property
    def _action_form(self) -> BoundForm:
        spaces = [self._fine_space.function_space]
        return BoundForm(self._form.action, self.space.grid, spaces, trial=self._trial_function)

    def action(self, inputs: InputValues, local: Floats) -> Floats:
        """b(u, phi_j) for all j, for the one function u of X with these local unknowns."""
        self._trial_function.x.array[:] = local
        return self._action_form.vector(inputs)

    def images(self, inputs: InputValues, local: Floats) -> Floats:
        if len(local) >= self.actions_per_matrix:
            return super().images(inputs, local)
        return np.array([self.action(inputs, function) for function in local])

    @cached_property
    def _assembler(self) -> MatrixAssembler:
        return MatrixAssembler(self._form, test=self._fine_space, trial=self.space)

    def matrix(self, inputs: InputValues) -> sparse.csr_array:
        return self._assembler(inputs)

    def stiffness(self, inputs: InputValues) -> sparse.csr_array:
        values = {k: self._without_overshoot(samples) for k, samples in inputs.values.items()}
        fine = self._fine_space
        assemble = MatrixAssembler(self._form.for_energies, test=fine, trial=fine)
        return assemble(InputValues(values))

    def _without_overshoot(self, samples: Floats) -> Floats:
        """An input's samples (cells, samples), with its mean on the cells where it varies much.

        The projection of a jump overshoots, and could make an energy negative.
        """
        if samples.shape[1] == 1:
            return samples
        means = (samples @ self._mean_weights)[:, None]
        if self.space.grid.dim == 3:
            return means  # on tetrahedra as good a measure, at a fraction of the work
        is_far_from_mean = np.abs(samples - means) > fitted.MOST_VARIATION_IN_CELL * np.abs(means)
        return np.where(is_far_from_mean.any(axis=1, keepdims=True), means, samples)


class _Pattern(NamedTuple):
    """The sparsity pattern of `BisectionDetail.matrix`."""

    #: For the element matrices' entries (edge, vertex, cell), flattened, their CSR positions.
    positions: Ints
    indices: Ints
    indptr: Ints


class BisectionDetail(Detail):
    """One hat function phi_E for each edge, on triangles bisected three times: P1 diffusion in 2D.

    All gradients are constant on each of a triangle T's four children, which are equally large.
    So the coefficient's samples are its means a_h on the children h, and no refined mesh is built:

        b_T(v, w) = 1/4 sum_h a_h (grad v on h)^T M (grad w on h),   M = |T| J^-1 J^-T,

    where the gradients are those on the reference triangle, and J is the Jacobian of T.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        grid = space.grid
        midpoints = simplex.basis(2, 2).nodes[_P2_EDGES]
        self.layout = Layout(
            grid, nodes=midpoints, cell_nodes=grid.cell_edges, halo=grid.edges, block=1
        )
        self.order = longest_edge_first(grid.vertices)
        #: (cell, edge), in the rotated order.
        self._edges = rotated(grid.cell_edges, self.order)
        gradients = subdivision(2, 1, "bisection").gradients()
        #: (child, direction, edge). They are the same at all nodes of a child, so take its first.
        self._hat_gradients = gradients[:, :, 0, _P2_EDGES]
        inverse = simplex.inverse_jacobians(rotated(grid.vertices, self.order))
        #: M, as (direction, direction, cell).
        self._metric = np.einsum("ikc,jkc->ijc", inverse, inverse) * grid.volumes

    @cached_property
    def _fluxes(self) -> Floats:
        """M times the reference gradients of the vertices' functions: (direction, vertex, cell)."""
        return np.einsum("ijc,jn->inc", self._metric, _P1_GRADIENTS, order="C")

    @cached_property
    def _pattern(self) -> _Pattern:
        """Four entries in each edge's row: its two ends, then the far vertices of its two cells.

        An edge with only one cell on this rank leaves an entry at zero, in column 0.
        """
        edges = self._edges.T
        nodes = rotated(self.space.cell_nodes, self.order).T
        num_edges = self.layout.halo.size
        cells = np.arange(self.space.grid.num_cells)
        # Of the two cells that write here, one wins. Which one does not matter.
        last_cell_of_edge = np.empty(num_edges, dtype=np.int64)
        last_cell_of_edge[edges] = cells

        positions = np.empty((3, 3, len(cells)), dtype=np.int64)
        for edge, (one_end, other_end) in enumerate(simplex.edges(2)):
            far_vertex = edge  # an edge has the number of the vertex opposite it
            row_start = 4 * edges[edge]
            # The end with the lower number comes first, so that both cells agree.
            is_higher = nodes[one_end] > nodes[other_end]
            positions[edge, one_end] = row_start + np.where(is_higher, 1, 0)
            positions[edge, other_end] = row_start + np.where(is_higher, 0, 1)
            is_last_cell = last_cell_of_edge[edges[edge]] == cells
            positions[edge, far_vertex] = row_start + np.where(is_last_cell, 3, 2)
        indices = np.zeros(4 * num_edges, dtype=np.int32)
        indices[positions] = nodes
        indptr = np.arange(0, 4 * num_edges + 1, 4, dtype=np.int32)
        return _Pattern(positions=positions.ravel(), indices=indices, indptr=indptr)

    def matrix(self, inputs: InputValues) -> sparse.csr_array:
        """b(u, phi_E) for each edge E: the sum over the children h of a cell T of |T| / 4 a_h grad
        u . grad phi_E, with a_h the coefficient's mean on the child."""
        pattern = self._pattern
        child_means = inputs.values[COEFFICIENT]
        # 1/4 sum_h a_h (grad phi_E on h), as (direction, edge, cell)
        weighted = (self._hat_gradients.reshape(4, 6).T / 4) @ child_means.T
        weighted = weighted.reshape(self._fluxes.shape)
        elements = np.einsum("iec,inc->enc", weighted, self._fluxes)  # (edge, vertex, cell)
        entries = np.bincount(pattern.positions, elements.ravel(), minlength=len(pattern.indices))
        entries = entries.astype(float, copy=False)  # without cells, bincount gives integers
        shape = (self.layout.halo.size, self.space.halo.size)
        return sparse.csr_array((entries, pattern.indices, pattern.indptr), shape)

    def _element_entries(self, inputs: InputValues, left: Ints, right: Ints) -> Floats:
        """b_T(phi_E, phi_F) for the local edges E = left[p] and F = right[p]: (cells, pairs p)."""
        child_means = inputs.values[COEFFICIENT]
        left_gradients = self._hat_gradients[:, :, left]
        right_gradients = self._hat_gradients[:, :, right]
        outer_products = np.einsum("hip,hjp->pijh", left_gradients, right_gradients)
        weighted = outer_products.reshape(-1, 4) @ child_means.T / 4
        # The axis k of length 4 runs over the entries of M.
        by_pair = weighted.reshape(len(left), 4, -1)
        return np.einsum("pkc,kc->cp", by_pair, self._metric.reshape(4, -1))

    def stiffness(self, inputs: InputValues) -> sparse.csr_array:
        """b(phi_E, phi_F) for the nine pairs of edges of each cell, summed over this rank's
        cells."""
        left = np.repeat(np.arange(3), 3)
        right = np.tile(np.arange(3), 3)
        entries = self._element_entries(inputs, left, right).ravel()
        rows = self._edges[:, left].ravel()
        columns = self._edges[:, right].ravel()
        size = self.layout.halo.size
        return sparse.csr_array((entries, (rows, columns)), shape=(size, size))

    def diagonal(self, inputs: InputValues) -> Floats:
        local_edges = np.arange(3)
        entries = self._element_entries(inputs, local_edges, local_edges).ravel()
        sums = np.bincount(self._edges.ravel(), entries, minlength=self.layout.halo.size)
        return sums.astype(float)

    @cached_property
    def is_new(self) -> Mask:
        """All, since X has no node at a midpoint."""
        return np.ones(self.layout.halo.owned, dtype=bool)

    def on_edges(self, values: Floats) -> Floats:
        """The values as they are, since the unknowns are the edges."""
        return values

"""Detail spaces: the basis functions that one uniform enrichment would add."""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from scipy import sparse

from ..arrays import Floats, Ints, Mask
from ..mesh import simplex
from ..mesh.simplex import longest_edge_first, rotated
from .assemblers import BoundForm, InputValues, MatrixAssembler
from .space import Layout, Space

_SMALL_ELEMENT = 12  # unknowns


@dataclass(frozen=True, eq=False)
class Subdivision:
    """A reference cell's children, and the functions that are polynomials on each of them."""

    children: Floats
    coarse: simplex.Basis
    #: A basis whose functions at `new` have the detail functions' values at the children's nodes.
    fine: simplex.Basis | None
    new: slice
    #: The degree of the detail functions on a child.
    degree: int

    def values(self, points: Floats) -> Floats:
        """The coarse and then the detail functions, at nodes of children: (..., functions)."""
        parts = [self.coarse.values(points)]
        if self.fine is not None:
            parts.append(self.fine.values(points)[..., self.new])
        return np.concatenate(parts, axis=-1)

    def gradients(self) -> Floats:
        """Their reference gradients at the nodes of each child: (child, dim, node, function)."""
        basis = simplex.basis(self.coarse.dim, self.degree)
        to_parent = simplex.inverse_jacobians(self.children[:, :, 1:])
        values = self.values(basis.nodes @ self.children)
        return np.einsum("ijh,ink,hkf->hjnf", to_parent, basis.gradients(basis.nodes), values)


@functools.cache
def subdivision(dim: int, degree: int, kind: str) -> Subdivision:
    """The reference data of a detail space: "bisection", "element", or "none" for no details."""
    coarse = simplex.basis(dim, degree)
    if kind == "bisection":
        # At vertices and midpoints the hats agree with the edge functions of P2.
        return Subdivision(simplex.BISECTED, coarse, simplex.basis(2, 2), slice(3, 6), 1)
    fine = simplex.basis(dim, degree + 1) if kind == "element" else None
    return Subdivision(np.eye(dim + 1)[None], coarse, fine, slice(None), degree + 1)


class Detail(ABC):
    """A detail space Y of a space X on one grid.

    Its matrices hold this rank's cells' share.
    """

    space: Space
    layout: Layout
    #: Each cell's vertices in the order that the reference subdivision means; None: as they are.
    order: Ints | None = None

    @abstractmethod
    def matrix(self, choice: InputValues) -> sparse.csr_array:
        """b(u, phi_j), for the local unknowns of u in X; always of one pattern."""

    @abstractmethod
    def stiffness(self, choice: InputValues) -> sparse.csr_array:
        """b(phi_i, phi_j), as the energy norm has it."""

    def diagonal(self, choice: InputValues) -> Floats:
        """b(phi_j, phi_j)."""
        return self.stiffness(choice).diagonal()

    @cached_property
    def is_new(self) -> Mask:
        """Which owned unknowns of `layout` sit at nodes that X lacks."""
        gaps = np.abs(self.layout.nodes[:, None] - self.space.nodes).sum(axis=2).min(axis=1)
        return np.repeat(gaps[self.layout.homes()[1]] > 1e-9, self.layout.block)

    def interpolation(self, unknowns: Ints) -> sparse.csr_array:
        """What takes the local unknowns of X to these owned unknowns of `layout`."""
        nodes, components = np.divmod(unknowns, self.layout.block)
        cells, positions = (homes[nodes] for homes in self.layout.homes())
        weights = self.space.basis.values(self.layout.nodes)[positions]
        columns = self.space.block * self.space.cell_nodes[cells] + components[:, None]
        entries = (weights.ravel(), columns.ravel(), np.arange(len(cells) + 1) * weights.shape[1])
        return sparse.csr_array(entries, (len(cells), self.space.halo.size))

    def on_edges(self, values: Floats) -> Floats:
        """Share each owned unknown's value among the edges round its node. Collective."""
        grid, (cells, nodes) = self.space.grid, self.layout.homes()
        touched = (self.layout.nodes > 1e-9)[:, simplex.edges(grid.dim)].all(axis=2)
        shares = touched / np.maximum(touched.sum(axis=1, keepdims=True), 1)
        by_node = np.zeros(self.layout.cell_nodes.shape)
        by_node[cells, nodes] = values.reshape(-1, self.layout.block).sum(axis=1)
        return grid.sum_on_edges(by_node @ shares)


class ElementDetail(Detail):
    """The new nodes' functions in the Lagrange space of one degree more. It takes any form.

    Basix's `iso` elements would serve too, but see about half as much of the error on tetrahedra,
    where they also stop at degree 1.
    """

    def __init__(self, space: Space, fine: simplex.Basis, scheme: Any) -> None:
        self.space, self._scheme = space, scheme
        self.layout = self._fine = Space(space.grid, fine, space.shape)
        size = space.block * space.basis.size
        #: For how many functions `action` takes as long as one `matrix`. Small element matrices
        #: cost so little that a second compiled form would not pay.
        self.actions_per_matrix = size // 2 if size > _SMALL_ELEMENT else 0

    @cached_property
    def _action(self) -> tuple[fem.Function, BoundForm]:
        trial, spaces = fem.Function(self.space.function_space), [self._fine.function_space]
        return trial, BoundForm(self._scheme.form.action, self.space.grid, spaces, trial=trial)

    def action(self, choice: InputValues, local: Floats) -> Floats:
        """b(u, phi_j) for all j, for one function u of X."""
        trial, form = self._action
        trial.x.array[:] = local
        return form.vector(choice)

    @cached_property
    def _assemble(self) -> Any:
        return self._scheme.assembler(self._fine, self.space)

    def matrix(self, choice: InputValues) -> sparse.csr_array:
        return self._assemble(choice)

    def stiffness(self, choice: InputValues) -> sparse.csr_array:
        # The projection of a jump overshoots and could make an energy negative: use its mean.
        values = dict(choice.values)
        for k, samples in choice.values.items():
            if samples.shape[1] == 1:
                continue
            means = self._scheme.means(samples)[:, None]
            wild = (np.abs(samples - means) > 0.3 * np.abs(means)).any(axis=1, keepdims=True)
            # On tetrahedra the means are as good a measure, at a fraction of the work.
            values[k] = means if self.space.grid.dim == 3 else np.where(wild, means, samples)
        form = self._scheme.form.without_traces
        return MatrixAssembler(form, self._fine, self._fine)(InputValues(values))


class BisectionDetail(Detail):
    """One hat function for each edge, on triangles bisected three times: P1 diffusion in 2D.

    grad u is constant on a cell, so the coefficient's means on the four children are all that
    B_m(u, phi_E) needs, and no refined mesh is built.
    """

    def __init__(self, space: Space) -> None:
        self.space, grid = space, space.grid
        self.layout = Layout(grid, simplex.basis(2, 2).nodes[3:], grid.cell_edges, grid.edges, 1)
        self.order = longest_edge_first(grid.vertices)
        self._edges = rotated(grid.cell_edges, self.order)
        # (child, direction, edge)
        self._hat_gradients = subdivision(2, 1, "bisection").gradients()[:, :, 0, 3:]
        inverse = simplex.inverse_jacobians(rotated(grid.vertices, self.order))
        self._metric = np.einsum("ikc,jkc->ijc", inverse, inverse) * grid.volumes

    @cached_property
    def _fluxes(self) -> Floats:
        """|T| J^-1 grad of the vertices' functions: (direction, vertex, cell)."""
        return np.einsum("ijc,jn->inc", self._metric, [[-1.0, 1, 0], [-1, 0, 1]], order="C")

    @cached_property
    def _pattern(self) -> tuple[Ints, Ints, Ints]:
        """The places of the element matrices' entries (edge, vertex, cell), and CSR's arrays.

        An edge's row has its two ends, and then the far vertices of its cells.
        """
        edges, nodes = self._edges.T, rotated(self.space.cell_nodes, self.order).T
        count, cells = self.layout.halo.size, np.arange(edges.shape[1])
        chosen = np.empty(count, dtype=np.int64)
        chosen[edges] = cells
        places = np.empty((3, 3, len(cells)), dtype=np.int64)
        for far, (one, other) in enumerate(simplex.edges(2)):
            is_higher, start = nodes[one] > nodes[other], 4 * edges[far]
            places[far, one], places[far, other] = start + is_higher, start + ~is_higher
            places[far, far] = start + 2 + (chosen[edges[far]] == cells)
        columns = np.zeros(4 * count, dtype=np.int32)
        columns[places] = nodes
        return places.ravel(), columns, np.arange(0, 4 * count + 1, 4, dtype=np.int32)

    def matrix(self, choice: InputValues) -> sparse.csr_array:
        places, *pattern = self._pattern
        weights = self._hat_gradients.reshape(4, 6).T / 4 @ choice.values[0].T
        elements = np.einsum("iec,inc->enc", weights.reshape(self._fluxes.shape), self._fluxes)
        data = np.bincount(places, elements.ravel(), len(pattern[0])).astype(float, copy=False)
        return sparse.csr_array((data, *pattern), (self.layout.halo.size, self.space.halo.size))

    def _element_matrices(self, samples: Floats, pairs: Ints) -> Floats:
        left, right = (self._hat_gradients[:, :, edge] for edge in pairs)
        products = np.einsum("hip,hjp->pijh", left, right).reshape(-1, 4) @ samples.T / 4
        by_pair = products.reshape(len(pairs[0]), 4, -1)
        return np.einsum("pkc,kc->cp", by_pair, self._metric.reshape(4, -1))

    def stiffness(self, choice: InputValues) -> sparse.csr_array:
        pairs = np.indices((3, 3)).reshape(2, 9)
        where = tuple(self._edges[:, edge].ravel() for edge in pairs)
        values = self._element_matrices(choice.values[0], pairs).ravel()
        return sparse.csr_array((values, where), (self.layout.halo.size,) * 2)

    def diagonal(self, choice: InputValues) -> Floats:
        values = self._element_matrices(choice.values[0], np.tile(np.arange(3), (2, 1)))
        return np.bincount(self._edges.ravel(), values.ravel(), self.layout.halo.size).astype(float)

    @cached_property
    def is_new(self) -> Mask:
        return np.ones(self.layout.halo.owned, dtype=bool)

    def on_edges(self, values: Floats) -> Floats:
        return values

"""Nodal spaces on a grid: their numbering, fixed unknowns and transfer to a refined grid."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from scipy import sparse

from ..arrays import Floats, Ints, Mask
from ..data.boundary import FixedValues, monomials_of
from ..data.functions import Points
from ..mesh import simplex
from ..mesh.grid import Grid
from ..mesh.refinement import Lineage
from ..parallel import Exchange, Halo, collective
from ..stochastic.monomials import Monomial


class Layout:
    """The numbering of a nodal basis with `block` components.

    Component k of node j is unknown `block * j + k`.

    Args:
        grid: The cells.
        nodes: The reference nodes, (nodes, dim + 1).
        cell_nodes: Their local numbers in each cell, (cells, nodes).
        halo: The distribution of the unknowns.
        block: The number of components.
    """

    def __init__(self, grid: Grid, nodes: Floats, cell_nodes: Ints, halo: Halo, block: int) -> None:
        self.grid, self.nodes, self.cell_nodes, self.block = grid, nodes, cell_nodes, block
        self.halo = halo

    def unknowns(self, nodes: Ints) -> Ints:
        """The unknowns of `nodes`, along a new last axis."""
        return self.block * nodes[..., None] + np.arange(self.block, dtype=nodes.dtype)

    def add_up(self, values: Floats) -> Floats:
        """The local vector of element vectors (cells, nodes, block)."""
        sums = np.bincount(self.unknowns(self.cell_nodes).ravel(), values.ravel(), self.halo.size)
        return sums.astype(np.float64, copy=False)

    def on_facets(self, facets: Mask) -> tuple[Ints, Ints]:
        """The cell, and the position in it, of each node of each of these facets."""
        cells, sides = np.nonzero(facets)
        rows, nodes = np.nonzero(np.abs(self.nodes.T[sides]) < 1e-12)
        return cells[rows], nodes

    def around(self, by_cell: Floats) -> Floats:
        """For each owned unknown, the sum of a value over its cells. Collective."""
        values = np.broadcast_to(by_cell[:, None, None], (*self.cell_nodes.shape, self.block))
        return self.halo.collect(self.add_up(values))

    def homes(self) -> tuple[Ints, Ints]:
        """For each owned node, a cell that has it and its position there."""
        flat = np.empty(self.halo.size // self.block, dtype=np.int64)
        flat[self.cell_nodes.ravel()] = np.arange(self.cell_nodes.size)
        return np.divmod(flat[: self.halo.owned // self.block], len(self.nodes))

    def positions(self) -> Floats:
        """Those of the owned nodes in the straight mesh: (nodes, dim)."""
        cells, nodes = self.homes()
        return np.einsum("ni,nij->nj", self.nodes[nodes], self.grid.vertices[cells])

    def peaks(self, functions: Floats) -> Floats:
        """Where each function (functions, unknowns) is largest: (functions, dim). Collective."""
        x, result = self.positions(), []
        for sizes in np.abs(functions[:, : self.halo.owned]):
            best = [sizes.argmax()] if len(sizes) else []
            candidates = [(sizes[i], x[i // self.block].tolist()) for i in best]
            result.append(max(self.grid.comm.allreduce(candidates))[1])
        return np.array(result)


class Space(Layout):
    """A DOLFINx space with scalar or vector values, continuous unless `broken`. Collective."""

    def __init__(
        self, grid: Grid, basis: simplex.Basis, shape: tuple[int, ...], broken: bool = False
    ) -> None:
        self.basis, self.shape = basis, shape
        element = simplex.element(grid.dim, basis.degree, shape, broken)
        self.function_space = fem.functionspace(grid.mesh, element)
        dofmap, block = self.function_space.dofmap, math.prod(shape)
        halo = Halo(grid.comm, dofmap.index_map, block)
        super().__init__(grid, basis.nodes, dofmap.list, halo, block)

    def function(self, owned: Floats, name: str) -> fem.Function:
        """The Function with these owned values. Collective."""
        result = fem.Function(self.function_space, name=name)
        result.x.array[:] = self.halo.spread(owned)
        return result

    def transfer(self, coarse: "Space", lineage: Lineage, fields: list[Floats]) -> list[Floats]:
        """Interpolate arrays (rows, owned unknowns) of `coarse` on this finer space. Collective."""
        cells, nodes = self.homes()
        points = np.einsum("ni,nij->nj", self.nodes[nodes], lineage.corners[cells])
        weights = coarse.basis.values(points)
        block, comm = self.block, self.grid.comm
        numbers = coarse.halo.numbers[::block] // block
        parents = lineage.inherit(numbers[coarse.cell_nodes])[cells]
        wanted, columns = np.unique(parents, return_inverse=True)
        rows = np.arange(len(cells) + 1) * coarse.basis.size
        shape = (len(cells), len(wanted))
        matrix = sparse.csr_array((weights.ravel(), columns.ravel(), rows), shape)
        exchange = Exchange(comm, coarse.halo.owned // block, wanted)
        result = []
        for field in fields:
            by_node = field.T.reshape(-1, block * len(field))
            values = (matrix @ exchange.pull(by_node)).reshape(-1, len(field))
            result.append(np.ascontiguousarray(values.T))
        return result


class CellPolynomials:
    """A DOLFINx Function that is a polynomial on each cell. Making one is collective."""

    def __init__(self, grid: Grid, element: Any) -> None:
        self.function = fem.Function(grid.function_space(element))
        dofmap = self.function.function_space.dofmap
        self._nodes, self._block = dofmap.list, dofmap.index_map_bs

    def set(self, values: Floats) -> fem.Function:
        """Set the values (cells, nodes[, components]) and return the Function."""
        shaped = values.reshape(*self._nodes.shape, self._block)
        self.function.x.array.reshape(-1, self._block)[self._nodes] = shaped
        return self.function


def fixed_unknowns(
    layout: Layout, conditions: Sequence[FixedValues]
) -> tuple[Mask, dict[Monomial, Floats]]:
    """Which local unknowns are fixed, and their values. Where parts meet, the later one holds.

    Collective.
    """
    grid, halo = layout.grid, layout.halo
    fixed = np.zeros(halo.size, dtype=bool)
    values = {term: np.zeros(halo.size) for term in monomials_of(conditions)}
    for condition in conditions:
        cells, nodes = layout.on_facets(condition.part.facets(grid))
        x = np.zeros((3, 1, len(cells)))
        x[: grid.dim, 0] = np.einsum("ni,nij->jn", layout.nodes[nodes], grid.vertices[cells])
        with collective(grid.comm):
            data = [condition.values(Points(grid, cells, x), t)[:, 0].T.ravel() for t in values]
        unknowns = layout.unknowns(layout.cell_nodes[cells, nodes])[:, condition.components].ravel()
        local = [np.bincount(unknowns, weights, halo.size) for weights in (None, *data)]
        counts, *sums = halo.summed(np.array(local))
        fixed |= (here := counts > 0)
        for own, whole in zip(values.values(), sums, strict=True):
            own[here] = whole[here] / counts[here]
    return fixed, values

"""Nodal spaces on a grid: their numbering, fixed unknowns and transfer to a refined grid.

A rank's *local* unknowns are those that it owns, followed by its ghosts.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from scipy import sparse
from ufl.finiteelement import AbstractFiniteElement

from ..arrays import Floats, Ints, Mask
from ..data.boundary import FixedValues, monomials_of
from ..data.functions import Points
from ..mesh import simplex
from ..mesh.grid import Grid
from ..mesh.refinement import Lineage
from ..parallel import Exchange, Halo, collective
from ..stochastic.monomials import Monomial


class CellNodes(NamedTuple):
    """Some nodes, each named by a cell that has it and by its position among that cell's nodes."""

    cells: Ints
    positions: Ints


class Layout:
    """The numbering of a nodal basis with `block` components.

    Component k of node j is unknown `block * j + k`.

    Args:
        grid: The cells.
        nodes: The reference nodes, (nodes, dim + 1), barycentric.
        cell_nodes: The local numbers of each cell's nodes, (cells, nodes).
        halo: The distribution of the unknowns over the ranks.
        block: The number of components.
    """

    def __init__(self, grid: Grid, nodes: Floats, cell_nodes: Ints, halo: Halo, block: int) -> None:
        self.grid = grid
        self.nodes = nodes
        self.cell_nodes = cell_nodes
        self.halo = halo
        self.block = block
        # What results need of any space, also of a script's own.
        self.mesh = grid.mesh
        self.comm = grid.comm
        self.global_cells = grid.global_cells

    def unknowns(self, nodes: Ints) -> Ints:
        """The unknowns of `nodes`, along a new last axis."""
        return self.block * nodes[..., None] + np.arange(self.block, dtype=nodes.dtype)

    def cell_unknowns(self) -> Ints:
        """The local unknowns of each cell: (cells, nodes * components)."""
        return self.unknowns(self.cell_nodes).reshape(-1, len(self.nodes) * self.block)

    def add_up(self, values: Floats) -> Floats:
        """Add element vectors (cells, nodes, block) up to this rank's local vector."""
        unknowns = self.unknowns(self.cell_nodes)
        sums = np.bincount(unknowns.ravel(), weights=values.ravel(), minlength=self.halo.size)
        return sums.astype(np.float64, copy=False)  # without cells, bincount gives integers

    def on_facets(self, facets: Mask) -> CellNodes:
        """The nodes of each facet in a mask (cells, dim + 1), once for each facet."""
        cells, sides = np.nonzero(facets)
        facet_numbers, positions = np.nonzero(simplex.on_facets(self.nodes)[sides])
        return CellNodes(cells[facet_numbers], positions)

    def around(self, by_cell: Floats) -> Floats:
        """For each owned unknown, the sum of a value over its cells. Collective."""
        values = np.broadcast_to(by_cell[:, None, None], (*self.cell_nodes.shape, self.block))
        return self.halo.collect(self.add_up(values))

    def homes(self) -> CellNodes:
        """For each owned node, one cell that has it, and its position there."""
        num_local_nodes = self.halo.size // self.block
        num_owned_nodes = self.halo.owned // self.block
        entry_in_cell_nodes = np.empty(num_local_nodes, dtype=np.int64)
        entry_in_cell_nodes[self.cell_nodes.ravel()] = np.arange(self.cell_nodes.size)
        cells, positions = np.divmod(entry_in_cell_nodes[:num_owned_nodes], len(self.nodes))
        return CellNodes(cells, positions)

    def positions(self) -> Floats:
        """The coordinates of the owned nodes in the straight mesh: (nodes, dim)."""
        return self.coordinates_of(self.homes(), self.grid.vertices)

    def coordinates_of(self, nodes: CellNodes, vertices: Floats) -> Floats:
        """Where nodes lie, (nodes, axes), if the cells have `vertices` (cells, dim + 1, axes)."""
        return np.einsum("ni,nij->nj", self.nodes[nodes.positions], vertices[nodes.cells])

    def peaks(self, functions: Floats) -> Floats:
        """Where each function (functions, unknowns) is largest: (functions, dim). Collective."""
        x = self.positions()
        peaks = []
        for sizes in np.abs(functions[:, : self.halo.owned]):
            candidates = []
            if len(sizes) > 0:
                unknown = sizes.argmax()
                candidates.append((sizes[unknown], x[unknown // self.block].tolist()))
            _, peak = max(self.grid.comm.allreduce(candidates))  # this joins the ranks' lists
            peaks.append(peak)
        return np.array(peaks)


class Space(Layout):
    """A DOLFINx Lagrange space. Making one is collective.

    Args:
        grid: The cells.
        basis: The scalar basis on the reference cell.
        shape: The shape of the values: `()` for scalars.
        broken: Whether the functions may jump between cells.
    """

    def __init__(
        self, grid: Grid, basis: simplex.Basis, shape: tuple[int, ...], broken: bool = False
    ) -> None:
        self.basis = basis
        self.shape = shape
        element = simplex.element(grid.dim, basis.degree, shape, broken=broken)
        self.function_space = fem.functionspace(grid.mesh, element)
        dofmap = self.function_space.dofmap
        block = math.prod(shape)
        halo = Halo(grid.comm, dofmap.index_map, block)
        super().__init__(grid, nodes=basis.nodes, cell_nodes=dofmap.list, halo=halo, block=block)

    def function(self, owned: Floats, name: str) -> fem.Function:
        """The Function with these values of the owned unknowns. Collective."""
        function = fem.Function(self.function_space, name=name)
        function.x.array[:] = self.halo.spread(owned)
        return function

    def interpolation(self, target: Layout, unknowns: Ints) -> sparse.csr_array:
        """The matrix that takes a function of this space to its values at some owned unknowns of
        the `target`, which is on the same grid. Its shape is (len(unknowns), local unknowns)."""
        nodes, components = np.divmod(unknowns, target.block)
        homes = target.homes()
        weights = self.basis.values(target.nodes)[homes.positions[nodes]]
        columns = self.block * self.cell_nodes[homes.cells[nodes]] + components[:, None]
        indptr = np.arange(len(unknowns) + 1) * self.basis.size
        shape = (len(unknowns), self.halo.size)
        return sparse.csr_array((weights.ravel(), columns.ravel(), indptr), shape)

    def transfer(self, coarse: "Space", lineage: Lineage, fields: list[Floats]) -> list[Floats]:
        """Interpolate functions of a coarser space on this one. Collective.

        Args:
            coarse: The space on the grid that this one's was refined from.
            lineage: Where this grid's cells lie in their parents, which other ranks may have.
            fields: Arrays (functions, owned unknowns of `coarse`).

        Returns:
            For each of them, an array (functions, owned unknowns of this space).
        """
        block = self.block
        homes = self.homes()
        num_nodes = len(homes.cells)
        # Each node's value is a weighted sum of the values at the nodes of its cell's parent.
        weights = coarse.basis.values(self.coordinates_of(homes, lineage.corners))
        global_coarse_nodes = coarse.halo.numbers[::block] // block
        parent_nodes = lineage.inherit(global_coarse_nodes[coarse.cell_nodes])[homes.cells]
        needed_nodes, columns = np.unique(parent_nodes, return_inverse=True)
        indptr = np.arange(num_nodes + 1) * coarse.basis.size
        shape = (num_nodes, len(needed_nodes))
        interpolation = sparse.csr_array((weights.ravel(), columns.ravel(), indptr), shape)

        exchange = Exchange(self.grid.comm, coarse.halo.owned // block, needed_nodes)
        fine_fields = []
        for field in fields:
            num_functions = len(field)
            by_node = field.T.reshape(-1, block * num_functions)
            by_unknown = (interpolation @ exchange.pull(by_node)).reshape(-1, num_functions)
            fine_fields.append(np.ascontiguousarray(by_unknown.T))
        return fine_fields


class CellPolynomials:
    """A DOLFINx Function of a discontinuous `element`, set cell by cell. Collective to make."""

    def __init__(self, grid: Grid, element: AbstractFiniteElement) -> None:
        self.function = fem.Function(grid.function_space(element))
        dofmap = self.function.function_space.dofmap
        self._cell_nodes = dofmap.list
        self._block = dofmap.index_map_bs

    def set(self, values: Floats) -> fem.Function:
        """Set the values, (cells, nodes) or (cells, nodes, components), and return the Function."""
        by_node = self.function.x.array.reshape(-1, self._block)
        by_node[self._cell_nodes] = values.reshape(*self._cell_nodes.shape, self._block)
        return self.function


class FixedUnknowns(NamedTuple):
    """What Dirichlet conditions say of the local unknowns."""

    is_fixed: Mask
    #: By monomial in the parameters, its coefficient in the values; zero where they are free.
    values: dict[Monomial, Floats]


def fixed_unknowns(layout: Layout, conditions: Sequence[FixedValues]) -> FixedUnknowns:
    """Which local unknowns are fixed, and their values. Collective.

    Where two conditions meet, the later one holds. Where one condition's data jumps between
    facets, a node gets the mean of its facets' values.
    """
    grid = layout.grid
    halo = layout.halo
    monomials = monomials_of(conditions)
    is_fixed = np.zeros(halo.size, dtype=bool)
    values = {term: np.zeros(halo.size) for term in monomials}
    for condition in conditions:
        nodes = layout.on_facets(condition.part.facets(grid))
        x = np.zeros((3, 1, len(nodes.cells)))  # one point in each of those cells
        x[: grid.dim, 0] = layout.coordinates_of(nodes, grid.vertices).T
        with collective(grid.comm):
            points = Points(grid, nodes.cells, x)
            nodal_values = [condition.values(points, term)[:, 0].T for term in monomials]

        all_components = layout.unknowns(layout.cell_nodes[nodes.cells, nodes.positions])
        unknowns = all_components[:, condition.components].ravel()
        local_counts = np.bincount(unknowns, minlength=halo.size)
        local_sums = [
            np.bincount(unknowns, weights=by_node.ravel(), minlength=halo.size)
            for by_node in nodal_values
        ]
        # One exchange serves the counts and all the sums.
        counts, *sums = halo.summed(np.array([local_counts, *local_sums]))
        is_in_part = counts > 0
        is_fixed |= is_in_part
        for term, term_sums in zip(monomials, sums, strict=True):
            values[term][is_in_part] = term_sums[is_in_part] / counts[is_in_part]
    return FixedUnknowns(is_fixed, values)

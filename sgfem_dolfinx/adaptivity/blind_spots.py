"""Errors that residuals on the detail space cannot see."""

import numpy as np

from ..arrays import Floats
from ..galerkin.blocks import Blocks
from ..parallel import total

# With this factor, |T| |f|^2 / B_0(phi, phi) is about (h / 2 pi)^2 |f|^2 / a: the squared energy
# error of data that oscillates faster than the children of T can follow.
_POINCARE = 0.25
# The share of a cell that quadrature puts on the wrong side of a jump.
_MISPLACED = 0.03


class BlindSpots:
    """Those of the solutions `local`, each (indices, local unknowns). All is collective."""

    def __init__(self, blocks: Blocks, parameters: int, local: list[Floats]) -> None:
        self._blocks, self._local = blocks, local
        self._kinks = np.zeros((len(local), blocks.grid.num_cells))
        self._misplaced = np.zeros(blocks.grid.num_cells)
        contrast = blocks.contrast(parameters)
        if blocks.grid.comm.allreduce(np.count_nonzero(contrast)):
            self._weigh_cut_cells(contrast)

    def _weigh_cut_cells(self, contrast: Floats) -> None:
        """Where the coefficient jumps inside a cell, u has a kink that no polynomial follows.

        The cell then conducts like the arithmetic mean of its two values and not the harmonic one.
        Their ratio is 1 + f (1 - f) c^2 / (1 + c) for the contrast c and the fraction f, and
        f (1 - f) is 1/6 on average.
        """
        blocks, space, cells = self._blocks, self._blocks.space, np.flatnonzero(contrast)
        excess = contrast**2 / (6 * (1 + contrast))
        weight = excess * blocks.samples(0)[0].mean(axis=1)
        matrix = blocks.weighted_stiffness(weight)
        scale = (weight * blocks.grid.volumes ** (1 - 2 / blocks.grid.dim))[cells]
        for kinks, values in zip(self._kinks, self._local, strict=True):
            # The form gives the sum; the cells share it by how much the solution varies on them.
            nodal = values[:, space.unknowns(space.cell_nodes[cells])]
            shares = scale * (nodal.var(axis=2) + 1e-12 * (nodal**2).mean(axis=2)).sum(axis=(0, 2))
            energy = sum(row @ (matrix @ row) for row in values)
            energy, whole = total(blocks.grid.comm, [energy, shares.sum()])
            kinks[cells] = shares * (abs(energy) / whole if whole else 0)
        paired = np.sqrt(self._kinks[0] * self._kinks[-1])[cells] / excess[cells]
        self._misplaced[cells] = _MISPLACED * paired * (contrast / (1 + contrast / 2))[cells]

    def energy_error(self, which: int, seen: float) -> Floats | None:
        """Squared edge indicators for a mesh too coarse for its detail space.

        The detail space sees these errors once the mesh resolves the data, so they count only while
        they exceed the squared estimate `seen`; None otherwise.
        """
        blocks, by_cell = self._blocks, self._kinks[which].copy()
        grid, space, mean = blocks.grid, blocks.space, blocks.stiffness(0)[0]
        load = blocks.loads[which]
        if blocks.num_free <= space.block:
            # With one free node, all detail residuals can vanish though the error is large.
            inner = self._local[which][0] * blocks.free
            by_cell += 0.1 * grid.comm.allreduce(inner @ mean @ inner) / grid.global_cells
        if grid.comm.allreduce(np.count_nonzero(load.roughness)):
            diagonal = space.halo.summed(mean.diagonal()).reshape(-1, space.block).min(axis=1)
            by_cell += _POINCARE * load.roughness / diagonal[space.cell_nodes.T].mean(axis=0)
        return self._on_edges(by_cell) if grid.comm.allreduce(by_cell.sum()) > seen else None

    def quadrature_error(self) -> Floats:
        """By edge, what the quadrature of data that jumps inside cells adds to the goal's error.

        The source's error meets the dual solution, and the goal's the primal one.
        """
        space, by_cell = self._blocks.space, self._misplaced.copy()
        for load, other in zip(self._blocks.loads, reversed(self._local), strict=True):
            cells = np.flatnonzero(load.defects.any(axis=0))
            values = other[0][space.unknowns(space.cell_nodes[cells])]
            by_cell[cells] += load.defects[0, cells] * np.abs(values).max(axis=(1, 2))
            by_cell[cells] += load.defects[1, cells] * np.ptp(values, axis=1).max(axis=1)
        return self._on_edges(by_cell)

    def _on_edges(self, by_cell: Floats) -> Floats:
        grid = self._blocks.grid
        return grid.sum_on_edges(by_cell[:, None] / grid.cell_edges.shape[1])

"""Errors that residuals on the detail space cannot see."""

from functools import cached_property

from mpi4py import MPI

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
    """Those of the solutions `local`, each (indices, local unknowns). All is collective.

    Where the coefficient jumps or oscillates inside a cell, u has kinks or ripples that no
    polynomial follows. The cell then conducts like the arithmetic mean of its values and not the
    harmonic one, and its energy is off by the *excess* of their ratio over 1.
    """

    def __init__(self, blocks: Blocks, parameters: int, local: list[Floats]) -> None:
        self._blocks, self._local = blocks, local
        self._contrast = contrast = blocks.contrast(parameters)
        # A jump of contrast c over the fraction f gives f (1 - f) c^2 / (1 + c), and f (1 - f) is
        # 1/6 on average. An oscillation gives its relative variance.
        self._excess = np.maximum(
            contrast**2 / (6 * (1 + contrast)), blocks.oscillation(parameters)
        )

    def _largest(self, values: Floats) -> float:
        return self._blocks.grid.comm.allreduce(float(values.max(initial=0)), op=MPI.MAX)

    @cached_property
    def _kinks(self) -> Floats:
        """The energy times the excess, (solutions, cells)."""
        blocks, space, cells = self._blocks, self._blocks.space, np.flatnonzero(self._excess)
        weight = self._excess * blocks.samples(0)[0].mean(axis=1)
        matrix = blocks.weighted_stiffness(weight)
        scale = (weight * blocks.grid.volumes ** (1 - 2 / blocks.grid.dim))[cells]
        result = np.zeros((len(self._local), blocks.grid.num_cells))
        unknowns = space.unknowns(space.cell_nodes[cells].T)
        for kinks, values in zip(result, self._local, strict=True):
            # The form gives the sum; the cells share it by how much the solution varies on them.
            shares = scale * sum(
                (nodal.var(axis=0) + 1e-12 * nodal.mean(axis=0) ** 2).sum(axis=1)
                for nodal in (row[unknowns] for row in values)
            )
            energy = sum(row @ (matrix @ row) for row in values)
            energy, whole = total(blocks.grid.comm, [energy, shares.sum()])
            kinks[cells] = shares * (abs(energy) / whole if whole else 0)
        return result

    def energy_error(self, which: int, seen: float, energy: float) -> Floats | None:
        """Squared edge indicators for a mesh too coarse for its detail space.

        The detail space sees these errors once the mesh resolves the data, so they count only while
        they exceed the squared estimate `seen`; None otherwise. `energy` is the solution's in B_0.
        """
        blocks, by_cell = self._blocks, np.zeros(self._blocks.grid.num_cells)
        grid, space, mean = blocks.grid, blocks.space, blocks.stiffness(0)[0]
        load = blocks.loads[which]
        if blocks.num_free <= space.block:
            # With one free node, all detail residuals can vanish though the error is large.
            inner = self._local[which][0] * blocks.free
            by_cell += 0.1 * grid.comm.allreduce(inner @ mean @ inner) / grid.global_cells
        if grid.comm.allreduce(np.count_nonzero(load.roughness)):
            diagonal = space.halo.summed(mean.diagonal()).reshape(-1, space.block).min(axis=1)
            by_cell += _POINCARE * load.roughness / diagonal[space.cell_nodes.T].mean(axis=0)
        if grid.comm.allreduce(by_cell.sum()) + self._largest(self._excess) * energy <= seen:
            return None  # this bound spares the assembly on most levels
        by_cell += self._kinks[which]
        return self._on_edges(by_cell) if grid.comm.allreduce(by_cell.sum()) > seen else None

    def quadrature_error(self) -> Floats:
        """By edge, what the quadrature of data that jumps inside cells adds to the goal's error.

        The source's error meets the dual solution, and the goal's the primal one.
        """
        space, by_cell = self._blocks.space, np.zeros(self._blocks.grid.num_cells)
        if self._largest(self._contrast):
            cut = np.flatnonzero(self._contrast)
            paired = np.sqrt(self._kinks[0] * self._kinks[-1])[cut] / self._excess[cut]
            by_cell[cut] = _MISPLACED * paired * self._contrast[cut] / (1 + self._contrast[cut] / 2)
        for load, other in zip(self._blocks.loads, reversed(self._local), strict=True):
            cells = np.flatnonzero(load.defects.any(axis=0))
            values = other[0][space.unknowns(space.cell_nodes[cells])]
            by_cell[cells] += load.defects[0, cells] * np.abs(values).max(axis=(1, 2))
            by_cell[cells] += load.defects[1, cells] * np.ptp(values, axis=1).max(axis=1)
        return self._on_edges(by_cell)

    def _on_edges(self, by_cell: Floats) -> Floats:
        grid = self._blocks.grid
        return grid.sum_on_edges(by_cell[:, None] / grid.cell_edges.shape[1])

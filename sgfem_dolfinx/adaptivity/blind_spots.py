"""Errors that residuals on the detail space cannot see."""

import numpy as np

from ..arrays import Floats
from ..galerkin.blocks import Blocks
from ..spatial.loads import LoadVectors

# With this factor, |T| |f|^2 / B_0(phi, phi) is about (h / 2 pi)^2 |f|^2 / a: the squared energy
# error of data that oscillates faster than the children of T can follow.
_POINCARE = 0.25


def unseen_error(blocks: Blocks, load: LoadVectors, local: Floats, seen: float) -> Floats | None:
    """Squared edge indicators for a mesh too coarse for its detail space. Collective.

    They are of higher order once the mesh resolves the data, so they count only while they
    exceed the squared estimate `seen`; None otherwise.
    """
    grid, space, mean = blocks.grid, blocks.space, blocks.stiffness(0)[0]
    by_cell = np.zeros(grid.num_cells)
    if blocks.num_free <= space.block:
        # With one free node, all detail residuals can vanish though the error is large.
        inner = local[0] * blocks.free
        by_cell += 0.1 * grid.comm.allreduce(inner @ mean @ inner) / grid.global_cells
    if grid.comm.allreduce(np.count_nonzero(load.roughness)):
        diagonal = space.halo.summed(mean.diagonal()).reshape(-1, space.block).min(axis=1)
        by_cell += _POINCARE * load.roughness / diagonal[space.cell_nodes.T].mean(axis=0)
    return _on_edges(blocks, by_cell) if grid.comm.allreduce(by_cell.sum()) > seen else None


def quadrature_error(blocks: Blocks, local: list[Floats]) -> Floats:
    """By edge, what the quadrature of data that jumps inside cells adds to the goal's error.

    The source's error meets the dual solution, and the goal's the primal one. Collective.
    """
    by_cell = np.zeros(blocks.grid.num_cells)
    for load, other in zip(blocks.loads, reversed(local), strict=True):
        cells = np.flatnonzero(load.defects.any(axis=0))
        values = other[0][blocks.space.unknowns(blocks.space.cell_nodes[cells])]
        by_cell[cells] += load.defects[0, cells] * np.abs(values).max(axis=(1, 2))
        by_cell[cells] += load.defects[1, cells] * np.ptp(values, axis=1).max(axis=1)
    return _on_edges(blocks, by_cell)


def _on_edges(blocks: Blocks, by_cell: Floats) -> Floats:
    return blocks.grid.sum_on_edges(by_cell[:, None] / blocks.grid.cell_edges.shape[1])

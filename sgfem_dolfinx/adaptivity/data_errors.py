"""Errors of the source and the goal that residuals on the detail space cannot see."""

import numpy as np

from ..arrays import Floats
from ..galerkin.blocks import Blocks
from ..spatial.loads import LoadVectors

# With this factor, |T| |f|^2 / B_0(phi, phi) is about (h / 3 pi)^2 |f|^2 / a: the squared energy
# error of data that oscillates faster than the children of T can follow.
_POINCARE = 0.1


def oscillation(blocks: Blocks, load: LoadVectors, seen: float) -> Floats | None:
    """Squared edge indicators for data that the detail space misses. Collective.

    They are of higher order once the mesh resolves the data, so they count only while they
    exceed the squared estimate `seen`; None otherwise.
    """
    grid, space = blocks.grid, blocks.space
    if not grid.comm.allreduce(np.count_nonzero(load.roughness)):
        return None
    diagonal = space.halo.summed(blocks.stiffness(0)[0].diagonal())
    stiffness = diagonal.reshape(-1, space.block).min(axis=1)[space.cell_nodes.T].mean(axis=0)
    by_cell = _POINCARE * load.roughness / stiffness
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

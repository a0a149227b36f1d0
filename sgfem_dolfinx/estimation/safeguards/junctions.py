"""Guards against: materials that meet corner to corner. The solution is like r^lambda there, and
halving the cells finds only the share 1 - 2^(-2 lambda) of the squared error.

Acts: on the cells at such a vertex, or in 3D an edge, if lambda is below 2/3.
Adds: what divides their squared indicators by that share.
Constants: 2/3 is the exponent of the L-shape's corner, for which the paper's estimate serves.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ...arrays import Floats
from ...errors import place
from ...galerkin.blocks import Blocks
from ...mesh.junctions import Junctions
from ...mesh.refinement import least_size
from ...parallel import total
from ..residuals import Indicators, Residuals

_NODES_PER_EDGE = 10  # the fewest that a mesh has round each piece of an edge that it is graded to


def added(r: Residuals, seen: Indicators) -> Indicators | None:
    if (junctions := r.blocks.junctions) is None:
        return None
    excess, is_at_junction = np.zeros((2, r.blocks.grid.num_cells))
    excess[junctions.cells] = 1 / np.expm1(2 * math.log(2) * junctions.exponents)
    is_at_junction[junctions.cells] = 1
    around = r.detail.layout.around
    by_unknown = around(excess) / np.maximum(around(is_at_junction), 1)
    return Indicators(details=seen.details * by_unknown)


class Remainder(NamedTuple):
    """What the finest mesh would leave of an estimate at the junctions."""

    size: float
    #: Where most of it is, and the exponent there.
    where: str
    exponent: float


def remainder(blocks: Blocks, indicators: Sequence[Floats], max_nodes: float) -> Remainder | None:
    """About the least that it can be; None without junctions. Collective.

    Args:
        blocks: Those of the level.
        indicators: Of each solution that the estimate multiplies, the squares by owned edge.
        max_nodes: The most that a mesh may have.
    """
    grid, junctions = blocks.grid, blocks.junctions
    if junctions is None:
        return None
    by_cell = grid.edge_shares(np.array(indicators))[:, junctions.cells]
    left = by_cell * _left_share(blocks, junctions, max_nodes)
    size = float(np.sqrt(total(grid.comm, left.sum(axis=1))).prod())
    weights = left.prod(axis=0)
    candidates = [
        (weights[i], junctions.places[i].tolist(), junctions.exponents[i])
        for i in np.argsort(weights)[-1:]
    ]
    _, x, exponent = max(grid.comm.allreduce(candidates))
    rounding = 1e3 * least_size(grid)
    return Remainder(size, place(np.round(np.divide(x, rounding)) * rounding), float(exponent))


def _left_share(blocks: Blocks, junctions: Junctions, max_nodes: float) -> Floats:
    """By cell, the share of its squared indicators that the most halvings there would leave.

    The rings of cells round a junction are a ladder of conductances that its innermost ring shorts.
    So after n halvings the indicators are like 1 / sinh(n lambda log 2)^2, if they fall at all.
    """
    grid, start = blocks.grid, blocks.model.grid
    sizes = grid.volumes[junctions.cells] ** (1 / grid.dim)
    least_volume = grid.comm.allreduce(start.volumes.min(initial=np.inf), op=MPI.MIN)
    done = 1 + np.maximum(np.log2(least_volume ** (1 / grid.dim) / sizes), 0)
    to_go = np.log2(sizes / least_size(grid))
    if grid.dim == 3:  # each halving doubles the nodes along an edge
        to_go = np.minimum(to_go, math.log2(max_nodes / _NODES_PER_EDGE) - done)
    rates = math.log(2) * junctions.exponents
    return (np.sinh(rates * done) / np.sinh(rates * (done + np.maximum(to_go, 0)))) ** 2

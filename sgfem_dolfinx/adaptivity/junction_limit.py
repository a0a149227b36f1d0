"""Foresees how much of an estimate the finest mesh would leave where materials meet.

The rings of cells round a junction are a ladder of conductances. After n halvings its indicators
are like 1 / sinh(n lambda log 2 + c)^2. They fall fastest if c = 0, which we take.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..arrays import Floats
from ..mesh.refinement import least_size, place_without_offset
from ..parallel import total
from ..system.parametric_system import ParametricSystem

_NODES_PER_EDGE = 10  # the fewest that a mesh has round each piece of an edge that it is graded to


class Remainder(NamedTuple):
    """About the least that the finest mesh would leave of an estimate; the same on all ranks."""

    size: float
    #: The junction that has most of it, and its exponent.
    where: str
    exponent: float


def remainder(
    system: ParametricSystem, indicators: Sequence[Floats], max_nodes: float
) -> Remainder | None:
    """What the finest mesh would leave; None if there are no junctions. Collective.

    Args:
        system: The problem on the level's mesh.
        indicators: Of each solution that the estimate multiplies, the squares by owned edge.
        max_nodes: The most that a mesh may have.
    """
    grid, comm, junctions = system.grid, system.comm, system.junctions
    if junctions is None:
        return None
    done, to_go = _halvings(system, grid.volumes[junctions.cells], max_nodes)
    rates = math.log(2) * junctions.exponents
    by_cell = grid.edge_shares(np.array(indicators))[:, junctions.cells]
    left = by_cell * (np.sinh(rates * done) / np.sinh(rates * (done + to_go))) ** 2
    size = float(np.sqrt(total(comm, left.sum(axis=1))).prod())
    weights = left.prod(axis=0)
    candidates = [
        (weights[i], junctions.places[i].tolist(), junctions.exponents[i])
        for i in np.argsort(weights)[-1:]
    ]
    _, x, exponent = max(comm.allreduce(candidates))
    return Remainder(size, place_without_offset(np.array(x), least_size(grid)), float(exponent))


def _halvings(system: ParametricSystem, volumes: Floats, max_nodes: float) -> tuple[Floats, Floats]:
    """For cells of these volumes, the fewest that they have had and the most that they can get."""
    grid, start = system.grid, system.model.grid
    sizes = volumes ** (1 / grid.dim)
    least_volume = grid.comm.allreduce(start.volumes.min(initial=np.inf), op=MPI.MIN)
    done = 1 + np.maximum(np.log2(least_volume ** (1 / grid.dim) / sizes), 0)
    to_go = np.log2(sizes / least_size(grid))
    if grid.dim == 3:  # each halving doubles the nodes along an edge
        to_go = np.minimum(to_go, math.log2(max_nodes / _NODES_PER_EDGE) - done)
    return done, np.maximum(to_go, 0)

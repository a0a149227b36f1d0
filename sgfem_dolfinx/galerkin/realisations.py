"""Deterministic solves at given parameters, which use neither indices nor the G_m.

A realisation is given by its *factors*: 1, and then y_m - E y_m for m = 1, 2, ...
"""

import itertools
from contextlib import closing

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..fields.log_coefficient import LogCoefficient
from ..linalg.krylov import BlockCG
from ..linalg.matrices import single_matrix
from ..parallel import collective
from .blocks import Blocks


def realisations(blocks: Blocks, factors: Floats) -> Floats:
    """The coefficient's samples for each row of factors. Collective."""
    if isinstance(a := blocks.model.coefficient, LogCoefficient):
        return _exponentials(blocks, a, factors)
    result = np.tile(blocks.samples(0)[0].projected, (len(factors), 1, 1))
    modes = blocks.model.coefficient.modes(factors.shape[1] - 1)
    far = blocks.samples.unkept(modes[1:])
    while chunk := dict(itertools.islice(far, 16)):
        result += np.tensordot(factors[:, list(chunk)], list(chunk.values()), 1)
    if blocks.comm.allreduce(np.count_nonzero(blocks.scheme.means(result) <= 0)):
        raise InputError(
            f"the coefficient must stay positive, but with {modes[-1]} modes some of its "
            "realisations do not; lower its deviation"
        )
    return result


def _exponentials(blocks: Blocks, a: LogCoefficient, factors: Floats) -> Floats:
    count, width = blocks.scheme.projection.shape
    result, modes = (
        np.empty((len(factors), blocks.grid.num_cells, width)),
        a.modes(factors.shape[1] - 1),
    )
    with collective(blocks.comm):
        for rows, points in blocks.samples.batches(np.arange(blocks.grid.num_cells)):
            parts = np.array([a.moments(points)[0], *a.values(points, modes[1:])])[:, :count]
            for out, row in zip(result, factors, strict=True):
                values = np.exp(np.tensordot(row[: len(modes)], parts, 1))
                out[rows] = values.T @ blocks.scheme.projection
    return result


def goal_of_realisation(blocks: Blocks, factors: Floats, coefficient: Floats) -> float:
    """Q(u(y)) for one row of factors and its coefficient. Collective."""
    halo, free = blocks.space.halo, blocks.free
    source, goal = (sum(factors[m] * v for m, v in L.coarse.items()) for L in blocks.loads)
    share = blocks.assemble(0, coefficient)
    load = halo.collect(source - share @ blocks.boundary_values) * free[: halo.owned]
    solver, matrix = blocks.solver(blocks.space, share, free), single_matrix(halo, free, share)
    try:
        with closing(BlockCG(matrix, solver.solve, (1, halo.owned), blocks.options)) as cg:
            u = halo.spread(cg.solve(load[None], 0.0)[0]) + blocks.boundary_values
    finally:
        solver.destroy()
    return blocks.comm.allreduce(float(goal @ u))

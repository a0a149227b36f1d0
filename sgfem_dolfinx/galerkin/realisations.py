"""Deterministic solves at given parameters, which use neither indices nor the G_m.

A realisation is given by its *factors*: 1, and then y_m - E y_m for m = 1, 2, ...
"""

import itertools
from contextlib import closing

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..linalg.krylov import BlockCG
from ..linalg.matrices import single_matrix
from .blocks import Blocks


def realisations(blocks: Blocks, factors: Floats) -> Floats:
    """The coefficient's samples for each row of factors. Collective."""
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

"""Deterministic solves at given parameters, which use neither indices nor the G_t.

A realisation is given by its *factors*: y_m - E y_m for m = 1, 2, ...
"""

import itertools
from contextlib import closing

import numpy as np

from ..arrays import Floats
from ..assembly.assemblers import Choice
from ..errors import InputError
from ..fields.log_coefficient import LogCoefficient
from ..linalg.krylov import BlockCG
from ..linalg.matrices import single_matrix
from ..parallel import collective, total
from .blocks import Blocks
from .loads import evaluated


def realisations(blocks: Blocks, factors: Floats) -> list[Choice]:
    """The inputs' samples for each row of factors. Collective."""
    found = {k: _samples(blocks, k, factors) for k in blocks.model.sampled}
    for margin in (margin for margin in blocks.affine_margins if margin.is_coefficient):
        if blocks.comm.allreduce(np.count_nonzero(blocks.scheme.means(found[margin.input]) <= 0)):
            modes = blocks.model.inputs[margin.input].modes(factors.shape[1])
            raise InputError(
                f"{margin.name} must stay positive, but with {modes} modes some of its "
                "realisations do not; lower its deviation"
            )
    return [Choice({k: each[i] for k, each in found.items()}) for i in range(len(factors))]


def _samples(blocks: Blocks, k: int, factors: Floats) -> Floats:
    a, mean = blocks.model.inputs[k], blocks.samples.mean.values[k]
    terms, result = a.terms(factors.shape[1])[1:], np.tile(mean, (len(factors), 1, 1))
    columns = {term: factors[:, np.subtract(term, 1)].prod(axis=1) for term in terms}
    if not isinstance(a, LogCoefficient):
        far = blocks.samples.unkept(k, terms)
        while chunk := dict(itertools.islice(far, 16)):
            result += np.tensordot([columns[term] for term in chunk], list(chunk.values()), (0, 0))
        return result
    rows, count = (
        np.column_stack([np.ones(len(factors)), *columns.values()]),
        len(blocks.scheme.points),
    )
    with collective(blocks.comm):
        for cells, points in blocks.samples.batches(np.arange(blocks.grid.num_cells)):
            parts = np.array([a.moments(points)[0], *a.values(points, terms)])[:, :count]
            for out, row in zip(result, rows, strict=True):
                out[cells] = np.exp(np.tensordot(row, parts, 1)).T @ blocks.scheme.projection
    return result


def goals_of_realisation(blocks: Blocks, factors: Floats, inputs: Choice) -> Floats:
    """Each Q(u(y)), for one row of factors and its inputs. Collective."""
    halo, free, y = blocks.space.halo, blocks.free, dict(enumerate(factors.tolist(), 1))
    (source, *goals), share = blocks.loads, blocks.assemble(inputs)
    vector, u = source.realised(y, inputs), np.zeros(halo.size) + evaluated(source.boundary, y)
    load = halo.collect(vector - share @ u) * free[: halo.owned]
    solver, matrix = blocks.solver(blocks.space, share, free), single_matrix(halo, free, share)
    try:
        with closing(BlockCG(matrix, solver.solve, (1, halo.owned), blocks.options)) as cg:
            u += halo.spread(cg.solve(load[None], 0.0)[0])
    finally:
        solver.destroy()
    values = [
        goal.realised(y, inputs) @ u
        + np.sum((vector - share @ u) * evaluated(goal.boundary, y))
        + (goal.offset.realised(y, inputs).sum() if goal.offset else 0)
        for goal in goals
    ]
    return total(blocks.comm, values)

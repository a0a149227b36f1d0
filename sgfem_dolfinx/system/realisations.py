"""Deterministic solves at given parameters, which use neither indices nor the G_t.

A realisation is given by its *factors*: y_m - E y_m for m = 1, 2, ...
"""

import itertools
from contextlib import closing

import numpy as np

from ..arrays import Floats
from ..assembly.assemblers import InputValues
from ..fields.log_coefficient import LogCoefficient
from ..linalg.krylov import BlockCG
from ..linalg.matrices import single_matrix
from ..parallel import collective, total
from . import coercivity
from .loads import evaluated
from .parametric_system import ParametricSystem


def realisations(system: ParametricSystem, factors: Floats) -> list[InputValues]:
    """The inputs' samples for each row of factors. Collective."""
    found = {k: _samples(system, k, factors) for k in system.model.sampled}
    coercivity.check_realisations(system, found, factors.shape[1])
    return [InputValues({k: each[i] for k, each in found.items()}) for i in range(len(factors))]


def _samples(system: ParametricSystem, k: int, factors: Floats) -> Floats:
    a, mean = system.model.inputs[k], system.samples.mean.values[k]
    terms, result = a.terms(factors.shape[1])[1:], np.repeat(mean[None], len(factors), axis=0)
    columns = {term: factors[:, np.subtract(term, 1)].prod(axis=1) for term in terms}
    if not isinstance(a, LogCoefficient):
        far = system.samples.unkept(k, terms)
        while chunk := dict(itertools.islice(far, 16)):
            result += np.tensordot([columns[term] for term in chunk], list(chunk.values()), (0, 0))
        return result
    rows, count = (
        np.column_stack([np.ones(len(factors)), *columns.values()]),
        len(system.scheme.points),
    )
    with collective(system.comm):
        for cells, points in system.samples.batches(np.arange(system.grid.num_cells)):
            parts = np.array([a.moments(points)[0], *a.values(points, terms)])[:, :count]
            for out, row in zip(result, rows, strict=True):
                out[cells] = np.exp(np.tensordot(row, parts, 1)).T @ system.scheme.projection
    return result


def goals_of_realisation(system: ParametricSystem, factors: Floats, inputs: InputValues) -> Floats:
    """Each Q(u(y)), for one row of factors and its inputs. Collective."""
    halo, free, y = system.space.halo, system.free, dict(enumerate(factors.tolist(), 1))
    (source, *goals), share = system.loads, system.assemble(inputs)
    vector, u = source.realised(y, inputs), np.zeros(halo.size) + evaluated(source.boundary, y)
    load = halo.collect(vector - share @ u) * free[: halo.owned]
    solver, matrix = system.solver(system.space, share, free), single_matrix(halo, free, share)
    try:
        with closing(BlockCG(matrix, solver.solve, (1, halo.owned), system.options)) as cg:
            u += halo.spread(cg.solve(load[None], 0.0)[0])
    finally:
        solver.destroy()
    values = [
        goal.realised(y, inputs) @ u
        + np.sum((vector - share @ u) * evaluated(goal.boundary, y))
        + (goal.offset.realised(y, inputs).sum() if goal.offset else 0)
        for goal in goals
    ]
    return total(system.comm, values)

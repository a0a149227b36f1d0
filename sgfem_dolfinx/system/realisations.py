"""Deterministic solves at given parameters, which use no basis for the parameters.

A realisation is given by its *factors*: y_m - E y_m for m = 1, 2, ... All is collective.
"""

from contextlib import closing

import numpy as np
from scipy import sparse

from ..arrays import Floats
from ..assembly.assemblers import InputValues
from ..linalg.krylov import BlockCG
from ..linalg.matrices import single_matrix
from ..parallel import total
from . import coercivity
from .loads import evaluated
from .parametric_system import ParametricSystem


def realisations(system: ParametricSystem, factors: Floats) -> list[InputValues]:
    """The values of the forms' inputs, for each row of `factors` (realisations, parameters).

    Raises `InputError` if a coefficient is not positive in one of them.
    """
    model = system.model
    count, parameters = factors.shape
    by_input = {k: model.inputs[k].realisations(factors, system.samples) for k in model.sampled}
    coercivity.check_realisations(system, by_input, parameters)
    result = []
    for row in range(count):
        result.append(InputValues({k: samples[row] for k, samples in by_input.items()}))
    return result


def goals_of_realisation(system: ParametricSystem, factors: Floats, inputs: InputValues) -> Floats:
    """Solve A(y) u = f(y) for one row of factors and its inputs, and give each goal's value.

        Q(u) = L_y(u) + (f(y) - A(y) u) . w + the goal's offset.

    L_y is the goal's linear part. w is its dual solution's Dirichlet values, which are zero unless
    the goal is an outflow: that is the residual on a part of the boundary.
    """
    by_number = dict(enumerate(factors.tolist(), start=1))
    matrix = system.assemble(inputs)
    source = system.source.realised(by_number, inputs)
    u = _solution(system, matrix, source, evaluated(system.source.boundary, by_number))
    residual = source - matrix @ u
    contributions = []
    for goal in system.goals:
        value = goal.realised(by_number, inputs) @ u
        value += np.sum(residual * evaluated(goal.boundary, by_number))
        if goal.offset is not None:
            value += goal.offset.realised(by_number, inputs).sum()
        contributions.append(value)
    return total(system.comm, contributions)


def _solution(
    system: ParametricSystem, matrix: sparse.csr_array, source: Floats, boundary_values: Floats
) -> Floats:
    """u on the local unknowns, from this rank's contributions to the matrix and the source."""
    halo = system.space.halo
    lifting = np.zeros(halo.size) + boundary_values
    right_side = np.where(system.free[: halo.owned], halo.collect(source - matrix @ lifting), 0.0)
    solver = system.solver(system.space, matrix, system.free)
    with_conditions = single_matrix(halo, system.free, matrix)
    try:
        with closing(BlockCG(with_conditions, solver.solve, (1, halo.owned), system.options)) as cg:
            (free_part,) = cg.solve(right_side[None], 0.0)
            return lifting + halo.spread(free_part)
    finally:
        solver.destroy()

"""Deterministic solves at given parameters, which use no basis for the parameters.

A realisation is given by its *factors*: y_m - E y_m for m = 1, 2, ... All is collective.
"""

from collections.abc import Mapping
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
from .samples import Sampler


def by_number(factors: Floats) -> dict[int, float]:
    """One realisation's factors, by the parameters' numbers m."""
    return dict(enumerate(factors.tolist(), start=1))


def inputs_at(samples: Sampler, factors: Floats) -> list[InputValues]:
    """The values of the forms' inputs, for each row of `factors` (realisations, parameters)."""
    model = samples.model
    by_input = {k: model.inputs[k].realisations(factors, samples) for k in model.sampled}
    rows = range(len(factors))
    return [InputValues({k: values[row] for k, values in by_input.items()}) for row in rows]


def realisations(system: ParametricSystem, factors: Floats) -> list[InputValues]:
    """`inputs_at`; and `InputError` if a coefficient is not positive in one of them."""
    inputs = inputs_at(system.samples, factors)
    coercivity.check_realisations(system, inputs, parameters=factors.shape[1])
    return inputs


def goals_of_realisation(system: ParametricSystem, factors: Floats, inputs: InputValues) -> Floats:
    """Solve A(y) u = f(y) for one row of factors and its inputs, and give each goal's value.

        Q(u) = L_y(u) + (f(y) - A(y) u) . w + the goal's offset.

    L_y is the goal's linear part. w is its dual solution's Dirichlet values, which are zero unless
    the goal is an outflow: that is the residual on a part of the boundary.
    """
    numbered = by_number(factors)
    matrix = system.assemble(inputs)
    source = system.source.realised(numbered, inputs)
    u = _solution(system, matrix, source, evaluated(system.source.boundary, numbered))
    residual = source - matrix @ u
    contributions = offsets(system, numbered, inputs)
    for number, goal in enumerate(system.goals):
        contributions[number] += goal.realised(numbered, inputs) @ u
        contributions[number] += np.sum(residual * evaluated(goal.boundary, numbered))
    return total(system.comm, contributions)


def offsets(system: ParametricSystem, factors: Mapping[int, float], inputs: InputValues) -> Floats:
    """This rank's contribution to each goal's part that does not depend on the solution."""
    result = np.zeros(len(system.goals))
    for number, goal in enumerate(system.goals):
        if goal.offset is not None:  # the basis functions add up to v = 1
            result[number] = goal.offset.realised(factors, inputs).sum()
    return result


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

"""Deterministic solves at given parameters, which use no basis for the parameters.

A realisation is given by its *factors*: y_m - E y_m for m = 1, 2, ... All is collective.
"""

from contextlib import closing

import numpy as np

from ..arrays import Floats
from ..assembly.assemblers import InputValues
from ..linalg.krylov import BlockCG
from ..linalg.matrices import single_matrix
from ..parallel import total
from . import coercivity
from .parametric_system import ParametricSystem
from .provider import Realisation, System


def realisations(system: System, factors: Floats) -> list[InputValues]:
    """`System.inputs_at`; and `InputError` if a coefficient is not positive in one of them."""
    inputs = system.inputs_at(factors)
    if isinstance(system, ParametricSystem):
        coercivity.check_realisations(system, inputs, parameters=factors.shape[1])
    return inputs


def goals_of_realisation(system: System, factors: Floats, inputs: InputValues) -> Floats:
    """Solve A(y) u = f(y) for one row of factors and its inputs, and give each goal's value.

        Q(u) = L_y(u) + (f(y) - A(y) u) . w + the goal's offset + N_y(u).

    L_y is the goal's linear part. w is its dual solution's Dirichlet values, which are zero unless
    the goal is an outflow: that is the residual on a part of the boundary.
    """
    realised = system.realised(factors, inputs)
    u = solution_of(system, realised)
    residual = realised.loads[0] - realised.matrix @ u
    contributions = realised.offsets + realised.loads[1:] @ u + realised.boundary[1:] @ residual
    goals = total(system.comm, contributions)
    if system.expressions is not None:
        system.expressions.hold(factors, inputs, u)
        for number in system.nonlinear_goals:
            goals[number] += system.expressions.value(number)
    return goals


def solution_of(system: System, realised: Realisation) -> Floats:
    """u on the local unknowns."""
    halo, matrix, lifting = system.space.halo, realised.matrix, realised.boundary[0]
    right_side = system.free[: halo.owned] * halo.collect(realised.loads[0] - matrix @ lifting)
    free_part = np.zeros((1, halo.owned))
    if isinstance(system, ParametricSystem) and system.is_symmetric:
        solver = system.solver(system.space, matrix, system.free)
        with_conditions = single_matrix(halo, system.free, matrix)
        try:
            with closing(
                BlockCG(with_conditions, solver.solve, free_part.shape, system.options)
            ) as cg:
                free_part = cg.solve(right_side[None], 0.0)
        finally:
            solver.destroy()
    else:
        direct = system.direct_solver(matrix)
        direct.invert(right_side[None], free_part)
        direct.destroy()
    return lifting + halo.spread(free_part[0])

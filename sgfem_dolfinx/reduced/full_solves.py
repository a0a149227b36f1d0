"""The finite element problem itself at a few parameters, from a good guess.

Arrays are (solutions, points, unknowns), with u first. All is collective.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import fitted
from ..arrays import Floats
from ..assembly.assemblers import InputValues
from ..assembly.nonlinear_goals import Peak
from ..parallel import total
from ..system.parametric_system import ParametricSystem
from ..system.provider import System
from ..system.realisations import realisations
from .point_solvers import (
    as_rows,
    by_conjugate_gradients,
    by_direct_solvers,
    energies_of,
    images_of,
    products,
)

_EPS = np.finfo(float).eps
# A batch of points has a dozen arrays of so many values; but sweeps of few vectors are slow.
_VALUES_AT_ONCE = 500_000
_LEAST_VECTORS_AT_ONCE = 8


class Linearisation(NamedTuple):
    """Where the nonlinear goals of one point were differentiated."""

    #: The guess of u, on the local unknowns.
    u: Floats
    #: By the goal's number.
    peaks: dict[int, list[Peak | None]]


@dataclass(frozen=True, eq=False, kw_only=True)
class FullSolutions:
    """u and each z at some points."""

    system: System
    #: y - E y, (points, parameters); and the inputs' values there.
    centred: Floats
    inputs: list[InputValues]
    #: (solutions, points, local unknowns)
    values: Floats
    #: b_y(u, u), and the same of each z: (solutions, points).
    energies: Floats
    #: The squared energy errors of the guesses, in the same shape.
    guess_errors: Floats
    #: The goals; those of the guesses, with the true inputs; and their rounding: (goals, points).
    goals: Floats
    goals_of_guesses: Floats
    rounding: Floats
    #: The goals' nonlinear parts, in the same shape. If there are any, each point's linearisation.
    nonlinear_values: Floats
    linearisations: list[Linearisation]
    #: The diagonal of A(y) over that of A_0: (points, local unknowns).
    nodal_ratios: Floats
    iterations: int


def solve_fully(system: System, centred: Floats, guesses: Floats, share: float) -> FullSolutions:
    """Solve until each squared energy error is at most a `share` of the guess's.

    The goal's error is then at most that share of the product of the guesses' two errors.

    Args:
        system: The problem on its mesh.
        centred: y - E y, (points, parameters).
        guesses: (solutions, points, local unknowns). Their Dirichlet values are not read.
        share: Of the squared error.
    """
    inputs = realisations(system, centred)
    at_once = max(_VALUES_AT_ONCE // (len(guesses) * system.num_free + 1), 1)
    at_once = max(at_once, _LEAST_VECTORS_AT_ONCE // len(guesses))
    batches = [slice(start, start + at_once) for start in range(0, len(centred), at_once)]
    parts = [
        _solve_batch(system, centred[batch], inputs[batch], guesses[:, batch], share)
        for batch in batches
    ]

    def joined(name: str, axis: int = 1) -> Floats:
        return np.concatenate([getattr(part, name) for part in parts], axis=axis)

    return FullSolutions(
        system=system,
        centred=centred,
        inputs=inputs,
        values=joined("values"),
        energies=joined("energies"),
        guess_errors=joined("guess_errors"),
        goals=joined("goals"),
        goals_of_guesses=joined("goals_of_guesses"),
        rounding=joined("rounding"),
        nonlinear_values=joined("nonlinear_values"),
        linearisations=[point for part in parts for point in part.linearisations],
        nodal_ratios=joined("nodal_ratios", axis=0),
        iterations=max(part.iterations for part in parts),
    )


def _solve_batch(
    system: System, centred: Floats, inputs: list[InputValues], guesses: Floats, share: float
) -> FullSolutions:
    """`solve_fully` for points that share each sweep of the solver."""
    halo, comm = system.space.halo, system.comm
    realised = [system.realised(*point) for point in zip(centred, inputs, strict=True)]
    matrices = [point.matrix for point in realised]
    loads = np.stack([point.loads for point in realised], axis=1)
    values = guesses * system.free + np.stack([point.boundary for point in realised], axis=1)
    offsets = total(comm, [point.offsets for point in realised]).T
    del realised

    def linear_goals(images: Floats) -> Floats:
        """With the residual applied to z, the two errors multiply."""
        linear_parts = products(comm, loads[1:], values[:1])
        return linear_parts + products(comm, values[1:], loads[:1] - images[:1]) + offsets

    images = images_of(matrices, values)
    goals_of_guesses = linear_goals(images) + _nonlinear_values(system, centred, inputs, values[0])
    energies = energies_of(system, values, images)
    contributions = loads - images
    linearisations = _add_derivatives(system, centred, inputs, values[0], contributions[1:])
    residuals = halo.collect(as_rows(contributions)).reshape(*energies.shape, halo.owned)
    residuals = residuals * system.free[: halo.owned]
    diagonals = np.array([matrix.diagonal() for matrix in matrices])
    nodal_ratios = np.abs(halo.summed(diagonals)) / system.diagonal
    if isinstance(system, ParametricSystem) and system.is_symmetric:
        progress = by_conjugate_gradients(
            system, matrices, inputs, nodal_ratios, residuals, share, energies
        )
    else:
        progress = by_direct_solvers(system, matrices, residuals)
    values += halo.spread(as_rows(progress.corrections)).reshape(values.shape)

    images = images_of(matrices, values)
    nonlinear_values = _nonlinear_values(system, centred, inputs, values[0])
    # The last digit of each entry of the matrix acts like a false source.
    false_sources = _EPS * np.abs(diagonals * values[0])
    in_sums = products(comm, np.abs(loads[1:]), np.abs(values[:1])) + np.abs(nonlinear_values)
    rounding = products(comm, np.abs(values[1:]), false_sources[None])
    return FullSolutions(
        system=system,
        centred=centred,
        inputs=inputs,
        values=values,
        energies=energies_of(system, values, images),
        guess_errors=progress.energies,
        goals=linear_goals(images) + nonlinear_values,
        goals_of_guesses=goals_of_guesses,
        rounding=rounding + fitted.ROUNDINGS_IN_A_SUM * _EPS * in_sums,
        nonlinear_values=nonlinear_values,
        linearisations=linearisations,
        nodal_ratios=nodal_ratios,
        iterations=progress.steps,
    )


def _nonlinear_values(
    system: System, centred: Floats, inputs: list[InputValues], u: Floats
) -> Floats:
    """Each goal's N at each point's u, (points, local unknowns): (goals, points)."""
    values = np.zeros((len(system.model.goals), len(centred)))
    for point in range(len(centred) if system.nonlinear_goals else 0):
        assert system.expressions is not None
        system.expressions.hold(centred[point], inputs[point], u[point])
        for goal in system.nonlinear_goals:
            values[goal, point] = system.expressions.value(goal)
    return values


def _add_derivatives(
    system: System, centred: Floats, inputs: list[InputValues], u: Floats, dual_loads: Floats
) -> list[Linearisation]:
    """Add each N'(u) to the `dual_loads`, (goals, points, local unknowns), in place."""
    linearisations = []
    for point in range(len(centred) if system.nonlinear_goals else 0):
        expressions = system.expressions
        assert expressions is not None
        expressions.hold(centred[point], inputs[point], u[point])
        peaks = {goal: expressions.peaks(goal) for goal in system.nonlinear_goals}
        for goal, of_goal in peaks.items():
            dual_loads[goal, point] += expressions.derivative(goal, of_goal)
        linearisations.append(Linearisation(u[point].copy(), peaks))
    return linearisations

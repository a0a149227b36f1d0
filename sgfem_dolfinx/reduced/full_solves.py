"""The finite element problem itself at a few parameters, by CG from a good guess.

All points share the solver of A_0. Where that is too poor a preconditioner, a point gets a solver
of its own. Arrays are (solutions, points, unknowns), with u first. All is collective.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse

from .. import fitted
from ..arrays import Floats, Mask
from ..assembly.assemblers import InputValues
from ..errors import SolverError
from ..parallel import total
from ..system.loads import evaluated
from ..system.parametric_system import ParametricSystem
from ..system.realisations import by_number, offsets, realisations
from .softness import cell_ratios

_EPS = np.finfo(float).eps
_ROUNDING = 1e-26  # of a solution's energy; CG need not go below it
_MOST_STEPS_WITH_OWN_SOLVER = 500
# A batch of points has a dozen arrays of so many values; but sweeps of few vectors are slow.
_VALUES_AT_ONCE = 500_000
_LEAST_VECTORS_AT_ONCE = 8


@dataclass(frozen=True, eq=False, kw_only=True)
class FullSolutions:
    """u and each z at some points."""

    system: ParametricSystem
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
    #: On each cell, the most that the diagonal of A(y) is of that of A_0: (points, cells).
    diagonal_ratios: Floats
    iterations: int


class _Progress(NamedTuple):
    """Where CG has stopped."""

    corrections: Floats
    #: Their energies, (solutions, points).
    energies: Floats
    #: By point.
    is_done: Mask
    steps: int


def solve_fully(
    system: ParametricSystem, centred: Floats, guesses: Floats, share: float
) -> FullSolutions:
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
        diagonal_ratios=joined("diagonal_ratios", axis=0),
        iterations=max(part.iterations for part in parts),
    )


def _solve_batch(
    system: ParametricSystem,
    centred: Floats,
    inputs: list[InputValues],
    guesses: Floats,
    share: float,
) -> FullSolutions:
    """`solve_fully` for points that share each sweep of the solver."""
    halo, comm = system.space.halo, system.comm
    free = system.free[: halo.owned]
    factors = [by_number(row) for row in centred]
    matrices = [system.assemble(at_point) for at_point in inputs]
    loads = np.empty(guesses.shape)
    values = guesses * system.free
    for solution, point in np.ndindex(guesses.shape[:2]):
        load = system.loads[solution]
        loads[solution, point] = load.realised(factors[point], inputs[point])
        values[solution, point] += evaluated(load.boundary, factors[point])

    goal_offsets = total(
        comm, [offsets(system, *pair) for pair in zip(factors, inputs, strict=True)]
    ).T

    def goals_of(images: Floats) -> Floats:
        """With the residual applied to z, the two errors multiply."""
        linear_parts = _products(comm, loads[1:], values[:1])
        return linear_parts + _products(comm, values[1:], loads[:1] - images[:1]) + goal_offsets

    images = _images(matrices, values)
    goals_of_guesses = goals_of(images)
    energies = np.abs(_products(comm, values, images))
    residuals = halo.collect(as_rows(loads - images)).reshape(*energies.shape, halo.owned) * free
    diagonals = np.array([matrix.diagonal() for matrix in matrices])
    nodal_ratios = np.abs(halo.summed(diagonals) / halo.summed(system.mean.diagonal()))
    progress = _corrections(system, matrices, inputs, nodal_ratios, residuals, share, energies)
    values += halo.spread(as_rows(progress.corrections)).reshape(values.shape)

    images = _images(matrices, values)
    # The last digit of each entry of the matrix acts like a false source.
    false_sources = _EPS * np.abs(diagonals * values[0])
    of_sums = fitted.ROUNDINGS_IN_A_SUM * _EPS * np.abs(loads[1:])
    rounding = _products(comm, np.abs(values[1:]), false_sources[None])
    rounding += _products(comm, of_sums, np.abs(values[:1]))
    return FullSolutions(
        system=system,
        centred=centred,
        inputs=inputs,
        values=values,
        energies=np.abs(_products(comm, values, images)),
        guess_errors=progress.energies,
        goals=goals_of(images),
        goals_of_guesses=goals_of_guesses,
        rounding=rounding,
        diagonal_ratios=nodal_ratios[:, system.space.cell_unknowns().T].max(axis=1),
        iterations=progress.steps,
    )


def as_rows(values: Floats) -> Floats:
    """(solutions, points, unknowns) as the (vectors, unknowns) that solvers and halos take."""
    solutions, points, unknowns = values.shape
    return values.reshape(solutions * points, unknowns)


def _images(matrices: Sequence[sparse.csr_array], values: Floats) -> Floats:
    """This rank's contribution to A(y) times each function, over its local unknowns."""
    images = np.empty_like(values)
    for solution, point in np.ndindex(values.shape[:2]):
        images[solution, point] = matrices[point] @ values[solution, point]
    return images


def _products(comm: MPI.Comm, left: Floats, right: Floats) -> Floats:
    """The dot product of each pair of vectors, summed over the ranks: (solutions, points)."""
    return total(comm, np.einsum("spn,spn->sp", left, right))


def _corrections(
    system: ParametricSystem,
    matrices: Sequence[sparse.csr_array],
    inputs: Sequence[InputValues],
    nodal_ratios: Floats,
    residuals: Floats,
    share: float,
    energies: Floats,
) -> _Progress:
    """A(y)^-1 times the residuals, on the owned unknowns.

    The preconditioner is s A_0^-1 s. For a smooth coefficient, s^-2 should be the `nodal_ratios` of
    the two matrices' diagonals; for one that jumps, s = 1 is far better. Each point takes the one
    whose first step gains more.
    """
    halo, comm = system.space.halo, system.comm
    solver = _ConjugateGradients(system, matrices, share, _ROUNDING * energies)
    smooth_scales = nodal_ratios[:, : halo.owned] ** -0.5

    def preconditioner(scales: Floats) -> Callable[[Floats], Floats]:
        return lambda loads: scales * _solved(system.mean_solver.solve, scales * loads)

    if_plain = solver.first_gains(residuals[:1], preconditioner(np.ones_like(smooth_scales)))
    if_scaled = solver.first_gains(residuals[:1], preconditioner(smooth_scales))
    is_scaled = if_scaled > (1 + 1e-6) * if_plain  # rounding must settle no tie
    cell_unknowns = system.space.cell_unknowns()
    least_eigenvalues = np.ones(len(matrices))
    for point, at_point in enumerate(inputs):
        ratios = cell_ratios(system, at_point, system.margins)
        if is_scaled[point]:
            ratios /= nodal_ratios[point, cell_unknowns.T].mean(axis=0)
        least_eigenvalues[point] = ratios.min(initial=np.inf)
    least_eigenvalues = total(comm, least_eigenvalues, MPI.MIN)
    precondition = preconditioner(np.where(is_scaled[:, None], smooth_scales, 1.0))
    progress = solver.run(residuals, precondition, least_eigenvalues, fitted.MOST_SHARED_STEPS)

    for point in np.flatnonzero(~progress.is_done).tolist():
        alone = slice(point, point + 1)
        solver = _ConjugateGradients(system, matrices[alone], share, _ROUNDING * energies[:, alone])
        of_point = solver.run_with_own_solver(residuals[:, alone])
        progress.corrections[:, alone] = of_point.corrections
        progress.energies[:, alone] = of_point.energies
    return progress


def _solved(solve: Callable[[Floats, Floats], None], loads: Floats) -> Floats:
    """What a solver's method gives for the loads, in their shape."""
    solutions = np.zeros(loads.shape)
    solve(as_rows(loads), as_rows(solutions))
    return solutions


class _ConjugateGradients:
    """CG for all solutions at some points at once, so that they share each sweep of a factor.

    Args:
        system: The problem on its mesh.
        matrices: This rank's contribution to A(y), for each point.
        share: Of the first squared energy error, the part that may be left.
        floors: Squared errors that may be left in any case, (solutions, points).
    """

    def __init__(
        self,
        system: ParametricSystem,
        matrices: Sequence[sparse.csr_array],
        share: float,
        floors: Floats,
    ) -> None:
        self._system = system
        self._matrices = matrices
        self._share = share
        self._floors = floors

    def _apply(self, owned: Floats) -> Floats:
        halo = self._system.space.halo
        local = halo.spread(as_rows(owned)).reshape(*owned.shape[:2], halo.size)
        images = halo.collect(as_rows(_images(self._matrices, local)))
        images *= self._system.free[: halo.owned]
        return images.reshape(owned.shape)

    def first_gains(self, residuals: Floats, precondition: Callable[[Floats], Floats]) -> Floats:
        """For each point, by how much one step would lower the squared energy errors."""
        comm = self._system.comm
        directions = precondition(residuals)
        curvatures = _products(comm, directions, self._apply(directions))
        return _quotients(_products(comm, directions, residuals) ** 2, curvatures).sum(axis=0)

    def run(
        self,
        residuals: Floats,
        precondition: Callable[[Floats], Floats],
        least_eigenvalues: Floats,
        most_steps: int,
    ) -> _Progress:
        """The squared energy error is at most r . P r over the least eigenvalue of P A, for the
        preconditioner P. Each point has a guess of that, which the steps' lengths may lower."""
        comm = self._system.comm
        residuals = residuals.copy()
        corrections = np.zeros_like(residuals)
        gained = np.zeros(residuals.shape[:2])
        least = np.broadcast_to(least_eigenvalues, gained.shape)
        is_coercive = np.ones(gained.shape, dtype=bool)
        directions = precondition(residuals)
        squares = _products(comm, residuals, directions)
        steps = 0
        while True:
            is_done = squares <= least * (self._share * gained + self._floors)
            is_running = ~is_done & is_coercive
            if steps == most_steps or not is_running.any():
                return _Progress(corrections, gained, is_done.all(axis=0), steps)
            images = self._apply(directions)
            curvatures = _products(comm, directions, images)
            is_coercive &= ~is_running | (curvatures > 0)
            lengths = np.where(is_running, _quotients(squares, curvatures), 0.0)
            least = least / np.maximum(least * lengths, 1)
            gained += lengths * squares
            corrections += lengths[:, :, None] * directions
            residuals -= lengths[:, :, None] * images
            preconditioned = precondition(residuals)
            last_squares, squares = squares, _products(comm, residuals, preconditioned)
            directions *= _quotients(squares, last_squares)[:, :, None]
            directions += preconditioned
            steps += 1

    def run_with_own_solver(self, residuals: Floats) -> _Progress:
        """`run` for a single point, with a solver of its own matrix."""
        system = self._system
        (matrix,) = self._matrices
        solver = system.solver(system.space, matrix, system.free, careful=True)
        try:
            progress = self.run(
                residuals,
                lambda loads: _solved(solver.invert, loads),
                least_eigenvalues=np.ones(1),
                most_steps=_MOST_STEPS_WITH_OWN_SOLVER,
            )
        finally:
            solver.destroy()
        if not progress.is_done.all():
            raise SolverError("the linear solver failed for some parameters; is the form coercive?")
        return progress


def _quotients(numerators: Floats, denominators: Floats) -> Floats:
    """Zero where a denominator is not positive."""
    zeros = np.zeros_like(numerators)
    return np.divide(numerators, denominators, out=zeros, where=denominators > 0)

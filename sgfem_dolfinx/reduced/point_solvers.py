"""Solves A(y) e = r for all solutions at a few points.

A symmetric, coercive problem takes CG, and all points share the solver of A_0. Where that is too
poor a preconditioner, and for all other problems, a point gets a solver of its own. Arrays are
(solutions, points, unknowns), with u first. All is collective.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse

from .. import fitted
from ..arrays import Floats, Mask
from ..assembly.assemblers import InputValues
from ..errors import SolverError
from ..parallel import total
from ..system.parametric_system import ParametricSystem
from ..system.provider import System
from .softness import cell_ratios

_ROUNDING = 1e-26  # of a solution's energy; CG need not go below it
_MOST_STEPS_WITH_OWN_SOLVER = 500


class Progress(NamedTuple):
    """Where a solver has stopped."""

    corrections: Floats
    #: Their energies, (solutions, points).
    energies: Floats
    #: By point.
    is_done: Mask
    steps: int


def as_rows(values: Floats) -> Floats:
    """(solutions, points, unknowns) as the (vectors, unknowns) that solvers and halos take."""
    solutions, points, unknowns = values.shape
    return values.reshape(solutions * points, unknowns)


def images_of(matrices: Sequence[sparse.csr_array], values: Floats) -> Floats:
    """This rank's contribution to A(y) u and to each A(y)^T z, over its local unknowns."""
    images = np.empty_like(values)
    for solution, point in np.ndindex(values.shape[:2]):
        matrix = matrices[point] if solution == 0 else matrices[point].T
        images[solution, point] = matrix @ values[solution, point]
    return images


def products(comm: MPI.Comm, left: Floats, right: Floats) -> Floats:
    """The dot product of each pair of vectors, summed over the ranks: (solutions, points)."""
    return total(comm, np.einsum("spn,spn->sp", left, right))


def by_direct_solvers(
    system: System, matrices: Sequence[sparse.csr_array], residuals: Floats
) -> Progress:
    """A(y)^-1 times u's residuals, and A(y)^-T times the others, on the owned unknowns."""
    corrections = np.zeros_like(residuals)
    solver = system.direct_solver(matrices[0])
    for point, matrix in enumerate(matrices):
        if point > 0:
            solver.replace_matrix(matrix)
        solver.invert(residuals[:1, point], corrections[:1, point])
        solver.invert_transposed(residuals[1:, point], corrections[1:, point])
    solver.destroy()
    halo = system.space.halo
    local = halo.spread(as_rows(corrections)).reshape(*residuals.shape[:2], halo.size)
    is_done = np.ones(len(matrices), dtype=bool)
    return Progress(
        corrections, energies_of(system, local, images_of(matrices, local)), is_done, steps=1
    )


def energies_of(system: System, values: Floats, images: Floats) -> Floats:
    """Those of some functions, given their `images_of`. A form that is not coercive has none of its
    own, so the inner product stands in."""
    if not system.is_coercive:
        images = images_of([system.mean] * values.shape[1], values)
    return np.abs(products(system.comm, values, images))


def by_conjugate_gradients(
    system: ParametricSystem,
    matrices: Sequence[sparse.csr_array],
    inputs: Sequence[InputValues],
    nodal_ratios: Floats,
    residuals: Floats,
    share: float,
    energies: Floats,
) -> Progress:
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
        images = halo.collect(as_rows(images_of(self._matrices, local)))
        images *= self._system.free[: halo.owned]
        return images.reshape(owned.shape)

    def first_gains(self, residuals: Floats, precondition: Callable[[Floats], Floats]) -> Floats:
        """For each point, by how much one step would lower the squared energy errors."""
        comm = self._system.comm
        directions = precondition(residuals)
        curvatures = products(comm, directions, self._apply(directions))
        return _quotients(products(comm, directions, residuals) ** 2, curvatures).sum(axis=0)

    def run(
        self,
        residuals: Floats,
        precondition: Callable[[Floats], Floats],
        least_eigenvalues: Floats,
        most_steps: int,
    ) -> Progress:
        """The squared energy error is at most r . P r over the least eigenvalue of P A, for the
        preconditioner P. Each point has a guess of that, which the steps' lengths may lower."""
        comm = self._system.comm
        residuals = residuals.copy()
        corrections = np.zeros_like(residuals)
        gained = np.zeros(residuals.shape[:2])
        least = np.broadcast_to(least_eigenvalues, gained.shape)
        is_coercive = np.ones(gained.shape, dtype=bool)
        directions = precondition(residuals)
        squares = products(comm, residuals, directions)
        steps = 0
        while True:
            is_done = squares <= least * (self._share * gained + self._floors)
            is_running = ~is_done & is_coercive
            if steps == most_steps or not is_running.any():
                return Progress(corrections, gained, is_done.all(axis=0), steps)
            images = self._apply(directions)
            curvatures = products(comm, directions, images)
            is_coercive &= ~is_running | (curvatures > 0)
            lengths = np.where(is_running, _quotients(squares, curvatures), 0.0)
            least = least / np.maximum(least * lengths, 1)
            gained += lengths * squares
            corrections += lengths[:, :, None] * directions
            residuals -= lengths[:, :, None] * images
            preconditioned = precondition(residuals)
            last_squares, squares = squares, products(comm, residuals, preconditioned)
            directions *= _quotients(squares, last_squares)[:, :, None]
            directions += preconditioned
            steps += 1

    def run_with_own_solver(self, residuals: Floats) -> Progress:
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

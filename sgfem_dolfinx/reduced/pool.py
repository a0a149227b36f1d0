"""The *pool*: the small system's solutions at some hundred weighted points. All is collective.

It steers the growth of the basis. A few of its points are chosen as *probes*, at which the full
problem is solved to measure the errors.

A level's *outputs* are its goals; in a run without a goal, the one output is u in the energy norm.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

from mpi4py import MPI

import numpy as np

from .. import fitted
from ..arrays import Floats
from ..errors import SolverError
from ..parallel import collective, share
from ..stochastic.points import Choice, Directions, Points, choose, directions_for, draw
from ..surrogates.small_system import SmallSolutions, joined
from .basis import Basis
from .full_solves import FullSolutions, solve_fully
from .softness import SoftCells

T = TypeVar("T")

_TINY = 1e-300


def in_shares(comm: MPI.Comm, evaluate: Callable[[Floats], T], y: Floats) -> list[T]:
    """Each rank evaluates its share of the rows of y. All get all results, in the rows' order."""
    with collective(comm):
        of_this_rank = evaluate(y[share(comm, len(y))])
    return comm.allgather(of_this_rank)


def root_mean_square(values: Floats, weights: Floats) -> Floats:
    """That of each row of values (rows, points)."""
    return np.sqrt(values**2 @ weights)


@dataclass(frozen=True, eq=False, kw_only=True)
class Pool:
    """It is the same on all ranks."""

    basis: Basis
    points: Points
    solutions: SmallSolutions
    #: How far each output has moved with the basis' last functions: (outputs, points).
    changes: Floats
    #: As `SoftCells.least_ratios` gives them.
    least_ratios: Floats

    @staticmethod
    def of(
        basis: Basis, former_size: int, directions: Directions, soft_cells: SoftCells, seed: int
    ) -> "Pool":
        """The pool of a basis that has just grown from its `former_size`."""
        small, comm = basis.small_system, basis.terms.system.comm
        points = draw(small.factors.laws, directions, fitted.POOL_SIZE, seed)
        by_rank = in_shares(comm, functools.partial(small.with_smaller, former_size), points.y)
        solutions, former = (joined(list(parts)) for parts in zip(*by_rank, strict=True))
        if np.isfinite(solutions.coordinates).all() and not np.isfinite(solutions.goals).all():
            row = np.argmax(~np.isfinite(solutions.goals).all(axis=0) * points.weights)
            goal = int(np.argmin(np.isfinite(solutions.goals[:, row])))
            centred = small.factors.centred(points.y[[row]])[0]
            raise basis.terms.system.goal_not_finite(goal, centred)
        if not all(np.isfinite(values).all() for values in solutions):
            raise SolverError("the solution is not finite; scale the data to sizes nearer 1")
        return Pool(
            basis=basis,
            points=points,
            solutions=solutions,
            changes=np.nan_to_num(
                distances(solutions, former), nan=1e100, posinf=1e100, neginf=1e100
            ),
            least_ratios=soft_cells.least_ratios(points.y),
        )

    @property
    def has_goals(self) -> bool:
        """If not, the one output is u."""
        return len(self.solutions.goals) > 0

    @cached_property
    def last_changes(self) -> Floats:
        """The root mean square of each output's `changes`."""
        return root_mean_square(self.changes, self.points.weights)

    @cached_property
    def norms(self) -> Floats:
        """The energy norm of each solution, over space and the parameters."""
        return np.sqrt(self.solutions.energies @ self.points.weights)

    @cached_property
    def sizes(self) -> Floats:
        """What the mesh's error is about in proportion to, (outputs, points): for a goal, the
        product of the energy norms of u and z."""
        of_primal, *of_duals = np.sqrt(self.solutions.energies)
        return of_primal * np.array(of_duals) if of_duals else of_primal[None]

    @cached_property
    def _softness(self) -> Floats:
        """How far 1 / (the least ratio) passes its usual size; zero where it is not positive."""
        ratios = np.where(self.least_ratios > 0, self.least_ratios, fitted.SOFT_RATIO)
        return 1 / ratios - 1 / fitted.SOFT_RATIO

    def _misfits(self) -> Floats:
        """Those of all that is interpolated, (any, points)."""
        factors = self.basis.small_system.factors
        misfits = [*self.basis.terms.misfits, *self.basis.misfits]

        def at(rows: Floats) -> Floats:
            centred = factors.centred(self.points.y[rows])
            arguments = factors.arguments(centred, self.solutions.coordinates[0, rows])
            return np.array([misfit(arguments) for misfit in misfits])

        rows = np.arange(len(self.points.y))
        if not misfits:
            return np.zeros((0, len(rows)))
        return np.hstack(in_shares(self.basis.terms.system.comm, at, rows))

    def directions(self) -> Directions:
        """Those for the next pool: where the goals, the energies or the softness have tails."""
        functions = np.vstack([self.solutions.goals, self.sizes, self._softness])
        return directions_for(self.points, functions)

    def directions_of_outputs(self) -> Directions:
        """Those for sampling the outputs alone."""
        return directions_for(self.points, self.solutions.goals if self.has_goals else self.sizes)

    def residual_weights(self, seed: int) -> Floats:
        """Those of the points in random sums of their residuals: (solutions, sums, points).

        A point counts with the root of its weight times (1 + |change| / the mean |change|).
        """
        weights = self.points.weights
        sizes = np.abs(self.changes)
        relative = sizes / (sizes @ weights + _TINY)[:, None]
        by_solution = [relative.mean(axis=0), *(relative if self.has_goals else [])]
        scales = np.sqrt(weights * (1 + np.array(by_solution)))
        shape = (len(scales), fitted.SUMS_OF_RESIDUALS, len(weights))
        return np.random.default_rng(seed).normal(size=shape) * scales[:, None]

    def probes(self, allowed: Floats) -> Choice:
        """A few points, each more likely where one of the errors may sit.

        Equal numbers go by weight alone, and by weight times the square of: the last change, the
        size of the solutions, the softness, and the misfit of what is interpolated. A change far
        below its `allowed` error is noise.
        """
        weights = self.points.weights
        significant = self.changes[self.last_changes > 1e-6 * allowed]
        importance = weights.copy()
        for suspects in (significant, self.sizes, self._softness[None], self._misfits()):
            squares = suspects**2
            totals = squares @ weights
            if np.any(totals > 0):
                importance += weights * np.mean(squares[totals > 0].T / totals[totals > 0], axis=1)
        importance[self.least_ratios <= 0] = 0
        trends = self.directions_of_outputs().trends
        order = np.argsort(self.points.scores @ trends[:1].sum(axis=0), kind="stable")
        count = fitted.PROBES if self.points.y.size > 0 else 1
        offset = 0.5
        if self.basis.terms.misfits:
            # A source or an interface may move with y. The mesh is refined where earlier probes had
            # it, so the same ones would find too small an error.
            offset = np.random.default_rng(self.basis.terms.system.space.global_cells).random()
        return choose(weights, importance, order, count, offset)


def distances(solutions: SmallSolutions, others: SmallSolutions) -> Floats:
    """How far the outputs differ, (outputs, points). The others may have a smaller basis."""
    if len(solutions.goals) > 0:
        return solutions.goals - others.goals
    differences = solutions.coordinates[0].copy()
    differences[:, : others.coordinates.shape[2]] -= others.coordinates[0]
    return np.linalg.norm(differences, axis=1)[None]


def solved_from(basis: Basis, y: Floats, coordinates: Floats, accuracy: float) -> FullSolutions:
    """The full solutions at y, from the small ones' coordinates (solutions, points, size)."""
    centred = basis.small_system.factors.centred(y)
    return solve_fully(basis.terms.system, centred, coordinates @ basis.functions.T, accuracy)


@dataclass(frozen=True, eq=False, kw_only=True)
class Probes:
    """The full solutions at a few points of a pool, and the errors that they show."""

    full: FullSolutions
    #: Those of the small solutions there, (solutions, probes, size).
    coordinates: Floats
    #: With these, a sum over the probes estimates a mean over the parameters.
    weights: Floats
    #: The same, scaled so that they give the pool's mean square of `Pool.sizes`.
    mesh_weights: Floats
    #: The root mean square of each output's error; and of its two parts, of which the first is
    #: that of the terms and the rules, which clusters and interpolation make inexact.
    errors: Floats
    term_errors: Floats
    basis_errors: Floats
    rounding: Floats

    @staticmethod
    def of(pool: Pool, allowed: Floats) -> "Probes":
        """Choose them for these `allowed` errors of the outputs, and solve there."""
        rows, weights = pool.probes(allowed)
        coordinates = pool.solutions.coordinates[:, rows]
        full = solved_from(pool.basis, pool.points.y[rows], coordinates, fitted.PROBE_ACCURACY)
        if pool.has_goals:
            # The small solutions have no residual on the basis, unless the clusters cause one.
            of_terms = full.goals_of_guesses - pool.solutions.goals[:, rows]
            of_basis = full.goals - full.goals_of_guesses
            rounding = root_mean_square(full.rounding, weights)
        else:
            of_terms, of_basis = _energy_errors(pool.basis, coordinates[0], full)
            rounding = fitted.ROUNDING_OF_ENERGY * pool.norms
        squares = pool.sizes**2 + _TINY
        relative_squares = (squares.T / (squares @ pool.points.weights)).mean(axis=1)
        combine = np.add if pool.has_goals else np.hypot
        return Probes(
            full=full,
            coordinates=coordinates,
            weights=weights,
            mesh_weights=weights / (weights @ relative_squares[rows]),
            errors=root_mean_square(combine(of_terms, of_basis), weights),
            term_errors=root_mean_square(of_terms, weights),
            basis_errors=root_mean_square(of_basis, weights),
            rounding=rounding,
        )


def _energy_errors(basis: Basis, coordinates: Floats, full: FullSolutions) -> tuple[Floats, Floats]:
    """u's energy errors at the probes, each (1, points): the part within the basis, which only the
    clusters can cause, and the rest. The mean form tells their shares."""
    system = basis.terms.system
    errors = full.values[0].T - basis.functions @ coordinates.T
    images = system.mean @ errors
    within = system.comm.allreduce(basis.functions[:, len(basis.lifts) :].T @ images)
    energies = system.comm.allreduce(np.einsum("np,np->p", errors, images))
    shares = np.minimum(np.sum(within**2, axis=0) / (energies + _TINY), 1)
    if basis.terms.is_exact:
        shares[:] = 0
    return np.sqrt(shares * full.guess_errors), np.sqrt((1 - shares) * full.guess_errors)

"""Corrects the goals' means and deviations by full solves at sampled points.

On a rough field the basis grows without end. But the small system follows most of a goal's
variation, and most of its error is a bias. So it is a good control variate. All is collective.
"""

from collections.abc import Sequence

import numpy as np

from .. import fitted
from ..arrays import Floats
from ..parallel import progress_bar
from ..stochastic.moments import Control, Moments, moments
from ..stochastic.points import Directions, choose, draw
from ..surrogates.small_system import joined
from .basis import Basis
from .pool import in_shares, solved_from

_CANDIDATES_PER_SOLVE = 8
_FIRST_SEED = 1000  # the small system's own sampling has lower ones
_TINY = 1e-300


class Correction:
    """The full solves so far, for one basis.

    Args:
        basis: That of the control variate.
        directions: Where the goals have their tails.
    """

    def __init__(self, basis: Basis, directions: Directions) -> None:
        self.basis = basis
        self._directions = directions
        num_goals = len(basis.terms.offsets)
        #: The goals, and their values in the small system: (goals, solves).
        self._exact = np.zeros((num_goals, 0))
        self._small = np.zeros((num_goals, 0))
        self._weights = np.zeros(0)

    @property
    def solves(self) -> int:
        """How many there have been."""
        return len(self._weights)

    def moments(self, of_small: Sequence[Moments]) -> list[Moments]:
        """Those of each goal, given the small system's. Their errors are the correction's alone."""
        return [
            moments(exact, self._weights, self.solves, Control(small, known.mean, known.std**2))
            for exact, small, known in zip(self._exact, self._small, of_small, strict=True)
        ]

    def misfit(self, goal: int, scale: float, shift: float) -> float:
        """The root mean square of Q - (scale Q~ + shift), for the goal of this number."""
        gaps = self._exact[goal] - (scale * self._small[goal] + shift)
        return float(np.average(gaps**2, weights=self._weights)) ** 0.5

    def solves_needed(self, of_small: Sequence[Moments], allowed: Floats) -> float:
        """How many it would take in all to meet the `allowed` errors."""
        errors = np.array([corrected.error for corrected in self.moments(of_small)])
        return self.solves * float(np.max(errors / (allowed + _TINY), initial=0).clip(max=1e9)) ** 2

    def reach(self, of_small: Sequence[Moments], allowed: Floats, accuracy: float) -> None:
        """Add solves until the errors are allowed, but only so many that a level stays short.

        Each solve lowers its squared energy errors to the share `accuracy`.
        """
        most = max(fitted.SOLVES_GROWTH * self.solves, fitted.SOLVES_OF_FIRST_LEVEL)
        if self.solves == 0:
            self._add(fitted.LEAST_SOLVES, of_small, accuracy)
        while (
            self.solves < most and (needed := self.solves_needed(of_small, allowed)) > self.solves
        ):
            # In small steps, it would stop whenever the scatter happens to be low.
            count = min(max(needed, 1.5 * self.solves), most) - self.solves
            self._add(round(count), of_small, accuracy)

    def _add(self, count: int, of_small: Sequence[Moments], accuracy: float) -> None:
        """Choose points among many candidates, half by their part in the variances, and solve."""
        small, comm = self.basis.small_system, self.basis.terms.system.comm
        seed = _FIRST_SEED + self.solves
        points = draw(small.factors.laws, self._directions, _CANDIDATES_PER_SOLVE * count, seed)
        candidates = joined(in_shares(comm, small.solve, points.y))
        scores = np.array(
            [
                (values - known.mean) / known.std if known.std > 0 else np.ones_like(values)
                for values, known in zip(candidates.goals, of_small, strict=True)
            ]
        )
        importance = points.weights * (1 + np.mean(scores**2, axis=0))
        offset = np.random.default_rng(seed).random()
        order = np.argsort(scores[0], kind="stable")
        rows, weights = choose(points.weights, importance, order, count, offset)

        exact = []
        with progress_bar(comm, len(rows), "correcting") as bar:
            for batch in np.array_split(rows, -(-len(rows) // fitted.PROBES)):
                coordinates = candidates.coordinates[:, batch]
                exact.append(solved_from(self.basis, points.y[batch], coordinates, accuracy).goals)
                bar.update(len(batch))
        self._exact = np.hstack([self._exact, *exact])
        self._small = np.hstack([self._small, candidates.goals[:, rows]])
        self._weights = np.append(self._weights, len(rows) * weights)

"""A problem projected on a few functions of the mesh: one dense system for each y.

The *basis* W has first the *lifts*, which carry Dirichlet values, and then the functions V that
vanish there. A solution is W c(y), with the *coordinates* c. Those of the lifts are known, and the
others solve

    V^T A(y) W c = V^T f(y),    A(y) = sum_t theta_t(y) A_t,    f(y) = sum_t theta_t(y) f_t.

The *solutions* are u and then each goal's dual solution z, whose load f is the goal's linear part,
and whose matrix is A(y)^T.
"""

import contextlib
import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..errors import SolverError
from .factors import Factors
from .pointwise import NonlinearPart

_ROUNDING = 1e-15
_NEARLY_SINGULAR = 1e-12  # which leaves a solution about three digits
_ENTRIES_AT_ONCE = 1_500_000  # of the points' matrices and factors
# What one point costs, in multiplications of a matrix product: for each entry of its matrix, to
# unpack and to factor it; for each factor; to draw each parameter; and for the calls themselves.
_COST_OF_ENTRY = 150
_COST_OF_FACTOR = 100
_COST_OF_PARAMETER = 1500
_LEAST_COST = 30_000


class SmallSolutions(NamedTuple):
    """The small system's solutions at some points."""

    #: (solutions, points, size of the basis)
    coordinates: Floats
    #: b_y(u, u), and the same of each z: (solutions, points).
    energies: Floats
    #: (goals, points)
    goals: Floats


class _Batch(NamedTuple):
    """The small system at some points."""

    #: The rows of x, and of the factors.
    centred: Floats
    thetas: Floats
    #: (points, functions, functions); and (points, functions, solutions).
    matrices: Floats
    loads: Floats
    #: What rounding may have done to an entry of each V^T A(y) V.
    roundings: Floats


def packed_size(size: int) -> int:
    """The number of entries on and below the diagonal of a square matrix."""
    return size * (size + 1) // 2


@dataclass(frozen=True, eq=False, kw_only=True)
class SmallSystem:
    """The terms of the system. It is the same on all ranks, and nothing is collective."""

    factors: Factors
    #: The symmetric part of W^T A_t W, as the rows of its lower triangle: (terms, `packed_size`).
    matrices: Floats
    #: The same of its skew part; None if it has none.
    skew_matrices: Floats | None = None
    #: If the form is not coercive, the same of the inner product that gives the energies; else
    #: None.
    inner_product: Floats | None = None
    #: W^T f_t for each solution: (solutions, terms, size).
    loads: Floats
    #: The factor of each monomial in the lifts' coordinates: (solutions, monomials, lifts).
    lifts: Floats
    #: The goals' parts that do not depend on u: (goals, terms).
    offsets: Floats
    #: By the number of each goal that is not linear, what it has beyond its load.
    nonlinear: Mapping[int, NonlinearPart] = field(default_factory=dict)

    @property
    def size(self) -> int:
        """The number of functions in the basis."""
        return self.loads.shape[2]

    @property
    def cost(self) -> int:
        """About what a point costs, in multiplications. Unlike a time, it is reproducible."""
        parameters = len(self.factors.laws)
        of_factors = len(self.factors) * (_COST_OF_FACTOR + parameters + packed_size(self.size))
        of_solve = _COST_OF_ENTRY * self.size**2 + _LEAST_COST
        of_system = (of_factors + of_solve) * (1 if self.skew_matrices is None else 2)
        pieces = [
            piece
            for part in self.nonlinear.values()
            for rule in part.rules
            for piece in rule.pieces
        ]
        return _COST_OF_PARAMETER * parameters + of_system + sum(piece.cost for piece in pieces)

    @cached_property
    def _positions(self) -> Ints:
        """Where `matrices` has each entry of the square matrix: (size, size)."""
        rows, columns = np.indices((self.size, self.size))
        larger = np.maximum(rows, columns)
        return larger * (larger + 1) // 2 + np.minimum(rows, columns)

    def _matrices(self, thetas: Floats) -> Floats:
        """W^T A(y) W for each row of factors."""
        matrices = np.take(thetas @ self.matrices, self._positions, axis=1)
        if self.skew_matrices is not None:
            signs = np.tri(self.size) - np.tri(self.size).T
            matrices += signs * np.take(thetas @ self.skew_matrices, self._positions, axis=1)
        return matrices

    def free_matrices(self, y: Floats) -> Floats:
        """V^T A(y) V for each row of y."""
        num_lifts = self.lifts.shape[2]
        return self._matrices(self.factors(self.factors.centred(y)))[:, num_lifts:, num_lifts:]

    @cached_property
    def _term_sizes(self) -> Floats:
        """The largest entry of each V^T A_t V. Rounding goes by these, as their sum may cancel."""
        num_lifts = self.lifts.shape[2]
        entries = np.unique(self._positions[num_lifts:, num_lifts:])
        parts = [part for part in (self.matrices, self.skew_matrices) if part is not None]
        return np.sum([np.abs(part[:, entries]).max(axis=1, initial=0) for part in parts], axis=0)

    def is_nearly_singular(self, y: Floats) -> Mask:
        """For each row of y, whether rounding takes nearly all digits of the solutions.

        The least singular value of V^T A(y) V, over the size of its terms, is compared with that
        of the mean problem. So the scaling of the unknowns does not matter.
        """
        num_lifts = self.lifts.shape[2]
        if self.size == num_lifts:
            return np.zeros(len(y), dtype=bool)
        at_mean = np.zeros(self.factors.width)
        thetas = self.factors(np.vstack([at_mean, self.factors.centred(y)]))
        matrices = self._matrices(thetas)[:, num_lifts:, num_lifts:]
        least = np.linalg.svd(np.nan_to_num(matrices), compute_uv=False)[:, -1]
        margins = least / (np.abs(thetas) @ self._term_sizes)
        return margins[1:] < _NEARLY_SINGULAR * margins[0]

    def solve(self, y: Floats) -> SmallSolutions:
        """The solutions and the goals at each row of y, (points, parameters).

        With a goal's linear part L and its dual solution z, which is not zero on the Dirichlet
        boundary if the goal is an outflow, Q = L(u) + (f - A u) . z + its offset + its nonlinear
        part.
        """
        return joined(list(self.in_batches(y)))

    def goals(self, y: Floats) -> Floats:
        """The goals alone, (goals, points). The latest are kept, as each goal's quantity is often
        asked at the same y."""
        key = hashlib.blake2b(np.ascontiguousarray(y)).digest(), y.shape
        if key not in self._latest_goals:
            self._latest_goals.clear()
            self._latest_goals[key] = np.hstack([part.goals for part in self.in_batches(y)])
        return self._latest_goals[key].copy()

    @cached_property
    def _latest_goals(self) -> dict[object, Floats]:
        return {}

    def in_batches(self, y: Floats) -> Iterator[SmallSolutions]:
        """The solutions for a few points at a time, in little memory however many there are."""
        return (self._solved(batch, self.size) for batch in self._batches(y))

    def with_smaller(self, size: int, y: Floats) -> tuple[SmallSolutions, SmallSolutions]:
        """The solutions; and those on the first `size` functions, which include the lifts."""
        whole, smaller = [], []
        for batch in self._batches(y):
            whole.append(self._solved(batch, self.size))
            smaller.append(self._solved(batch, size) if size < self.size else whole[-1])
        return joined(whole), joined(smaller)

    def _batches(self, y: Floats) -> Iterator[_Batch]:
        entries_of_point = self.size**2 + len(self.factors) + len(self.factors.laws)
        num_batches = len(y) * entries_of_point // _ENTRIES_AT_ONCE + 1
        for rows in np.array_split(y, num_batches):
            centred = self.factors.centred(rows)
            thetas = self.factors(centred)
            loads = (thetas @ self.loads).transpose(1, 2, 0)
            roundings = _ROUNDING * (np.abs(thetas) @ self._term_sizes)
            yield _Batch(centred, thetas, self._matrices(thetas), loads, roundings)

    def _solved(self, batch: _Batch, size: int) -> SmallSolutions:
        """Its solutions on the first `size` functions."""
        centred, thetas, roundings = batch.centred, batch.thetas, batch.roundings
        matrices, loads = batch.matrices[:, :size, :size], batch.loads[:, :size]
        num_monomials = self.lifts.shape[1]
        of_lifts = (thetas[:, :num_monomials] @ self.lifts).transpose(1, 2, 0)
        if self.skew_matrices is None:
            coordinates = _with_lifts(matrices, loads, of_lifts, roundings)
        else:
            primal = _with_lifts(matrices, loads[:, :, :1], of_lifts[:, :, :1], roundings)
            transposed = matrices.swapaxes(1, 2)
            duals = _with_lifts(transposed, loads[:, :, 1:], of_lifts[:, :, 1:], roundings)
            coordinates = np.concatenate([primal, duals], axis=2)

        images = matrices @ coordinates
        u = coordinates[:, :, 0]
        residuals = loads[:, :, 0] - images[:, :, 0]
        goals = np.einsum("pfg,pf->gp", loads[:, :, 1:], u)
        goals += np.einsum("pfg,pf->gp", coordinates[:, :, 1:], residuals)
        goals += self.offsets @ thetas.T
        for number, part in self.nonlinear.items():
            goals[number] += part(self.factors.arguments(centred, u))
        if self.inner_product is not None:
            images = self.inner_product[self._positions[:size, :size]] @ coordinates
        energies = np.einsum("pfs,pfs->sp", coordinates, images)
        return SmallSolutions(coordinates.transpose(2, 0, 1), np.abs(energies), goals)


def _with_lifts(matrices: Floats, loads: Floats, of_lifts: Floats, roundings: Floats) -> Floats:
    """The coordinates, given those of the lifts. All are (points, functions, solutions)."""
    num_lifts = of_lifts.shape[1]
    right_sides = loads[:, num_lifts:] - matrices[:, num_lifts:, :num_lifts] @ of_lifts
    of_others = _solutions(matrices[:, num_lifts:, num_lifts:], right_sides, roundings)
    return np.concatenate([of_lifts, of_others], axis=1)


def _solutions(matrices: Floats, right_sides: Floats, roundings: Floats) -> Floats:
    """Those of many systems. Far out in a tail, rounding may make a matrix singular."""
    with contextlib.suppress(np.linalg.LinAlgError):
        return np.linalg.solve(matrices, right_sides)
    shifts = roundings[:, None, None] * np.eye(matrices.shape[1])
    try:
        return np.linalg.solve(matrices + shifts, right_sides)
    except np.linalg.LinAlgError:
        raise SolverError("the problem is singular for some of its parameters") from None


def joined(parts: list[SmallSolutions]) -> SmallSolutions:
    """The solutions at the points of all parts, in their order."""
    return SmallSolutions(*(np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True)))

"""Measures how near the operator comes to losing its coercivity.

The energy of a function v, over its mean, is b_v(y) = v^T A(y) v / v^T A_0 v. The softest functions
are those whose b_v falls lowest at the ends of the parameters' ranges. They are eigenvectors of
A(y) v = b A_0 v, and a few steps of Davidson's method find them, with the solver of A_0.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .. import fitted
from ..arrays import Floats, Mask
from ..assembly.space import Space
from ..parallel import total
from ..stochastic.coupling import Laws
from ..stochastic.monomials import Monomial

#: For each parameter, y_m - E y_m.
Corner = dict[int, float]


class SoftFunctions(NamedTuple):
    """The softest functions of a mesh, for all parameters together and for some of them alone."""

    #: (functions, local unknowns), each with v^T A_0 v = 1.
    functions: Floats
    #: The parameters at which the first is softest, and its b there.
    corner: Corner
    least: float


class _Softest(NamedTuple):
    """An eigenpair: the least ratio b in a subspace, at one corner of the parameters' ranges."""

    ratio: float
    corner: Corner
    #: Its function, in the subspace's basis.
    coordinates: Floats


def softest_functions(
    space: Space,
    free: Mask,
    matrices: Mapping[Monomial, sparse.csr_array],
    solve: Callable[[Floats, Floats], None],
    law: Laws,
) -> SoftFunctions:
    """Grows a subspace by the preconditioned residuals of its softest functions. Collective.

    Args:
        space: The space X.
        free: Which of its local unknowns are free.
        matrices: This rank's contribution to each A_t.
        solve: Writes about A_0^-1 times its first argument into its second.
        law: m -> the distribution of y_m.
    """
    halo = space.halo
    ends = {m: law(m).reach() for m in sorted({m for term in matrices for m in term})}
    subspace = _Subspace(space, matrices)

    def preconditioned(loads: Floats) -> Floats:
        functions = np.empty_like(loads)
        solve(loads * free[: halo.owned], functions)
        return functions

    subspace.extend(halo.spread(preconditioned(_smooth_load(space)[None])))
    for _ in range(fitted.DAVIDSON_STEPS):
        softest = _softest_corners(subspace.reduced, ends)
        residuals = halo.collect(np.array([subspace.residual(pair) for pair in softest]))
        corrections = preconditioned(residuals)
        squares = total(halo.comm, np.einsum("kn,kn->k", residuals, corrections))
        is_open = squares > fitted.DAVIDSON_SETTLED * np.maximum(
            [abs(pair.ratio) for pair in softest], 1e-3
        )
        if not is_open.any():
            break
        subspace.extend(halo.spread(corrections[is_open]))
    softest = _softest_corners(subspace.reduced, ends)
    functions = np.array([pair.coordinates for pair in softest]) @ subspace.basis
    return SoftFunctions(functions, softest[0].corner, softest[0].ratio)


class _Subspace:
    """An A_0-orthonormal basis W, and W^T A_t W for each t. All is collective."""

    def __init__(self, space: Space, matrices: Mapping[Monomial, sparse.csr_array]) -> None:
        self._comm, self._matrices = space.halo.comm, matrices
        #: (functions, local unknowns)
        self.basis = np.zeros((0, space.halo.size))
        self.reduced = {term: np.zeros((0, 0)) for term in matrices}

    def extend(self, functions: Floats) -> None:
        """Add what these functions (some, local unknowns) have that the basis lacks."""
        mean, old = self._matrices[()], len(self.basis)
        for function in functions:
            loaded = mean @ function
            size = self._comm.allreduce(function @ loaded)
            function = function - total(self._comm, self.basis @ loaded) @ self.basis
            left = self._comm.allreduce(function @ (mean @ function))
            if left > 1e-4 * size:
                self.basis = np.vstack([self.basis, function / math.sqrt(left)])
        new = np.ascontiguousarray(self.basis[old:].T)
        shares = [self.basis @ (matrix @ new) for matrix in self._matrices.values()]
        for term, columns in zip(self._matrices, total(self._comm, shares), strict=True):
            grown = np.pad(self.reduced[term], (0, len(self.basis) - old))
            grown[:, old:] = columns
            grown[old:] = columns.T
            self.reduced[term] = grown

    def residual(self, softest: _Softest) -> Floats:
        """This rank's contribution to (A(y) - b A_0) v."""
        function = softest.coordinates @ self.basis
        result = -softest.ratio * (self._matrices[()] @ function)
        for term, matrix in self._matrices.items():
            if factor := _value(term, softest.corner):
                result += factor * (matrix @ function)
        return result


def _value(term: Monomial, corner: Corner) -> float:
    """The value of a term at a corner; parameters that the corner lacks are at their means."""
    return math.prod(corner.get(m, 0.0) for m in term)


def _softest_at(reduced: Mapping[Monomial, Floats], corner: Corner) -> _Softest:
    """The least eigenpair of the sum of t(corner) W^T A_t W, given the `reduced` matrices."""
    matrix = sum(_value(term, corner) * part for term, part in reduced.items())
    ratios, vectors = np.linalg.eigh(matrix)
    return _Softest(float(ratios[0]), corner, vectors[:, 0])


def _softest_corners(
    reduced: Mapping[Monomial, Floats], ends: Mapping[int, Floats]
) -> list[_Softest]:
    """The softest function for all parameters together, and then for each of the strongest alone.

    `reduced` has the matrices W^T A_t W, and `ends` the least and the greatest y_m - E y_m.
    """

    def softness(candidate: _Softest) -> float:
        return round(candidate.ratio, 9)  # so that rounding settles no tie

    singles = []
    for m, both_ends in ends.items():
        alone = {term: part for term, part in reduced.items() if set(term) <= {m}}
        singles.append(min((_softest_at(alone, {m: end}) for end in both_ends), key=softness))
    singles = sorted(singles, key=softness)[: fitted.SINGLE_PARAMETERS]
    if len(ends) == 1:
        return singles
    together = (_descended(reduced, ends, start) for start in singles)
    return [min(together, key=softness), *singles]


def _descended(
    reduced: Mapping[Monomial, Floats], ends: Mapping[int, Floats], softest: _Softest
) -> _Softest:
    """In turn, put each parameter at the end that is worst for the function, and soften that."""
    for _ in range(3):
        v, corner = softest.coordinates, dict(softest.corner)
        energies = {term: v @ part @ v for term, part in reduced.items()}
        for m, (low, high) in ends.items():
            corner[m] = 1.0  # the terms with m then add up to the energy's derivative in y_m
            slope = sum(_value(t, corner) * energy for t, energy in energies.items() if m in t)
            corner[m] = low if slope * (high - low) > -1e-9 else high
        if corner == softest.corner:
            break
        softest = _softest_at(reduced, corner)
    return softest


def _smooth_load(space: Space) -> Floats:
    """A smooth load without symmetries, on the owned unknowns. The partition does not change it."""
    grid, x, box = space.grid, space.positions(), space.grid.box()
    waves = 2 + 3 * np.random.default_rng(0).random((grid.dim, space.block))
    density = 1 + np.sin((x - box[0]) / np.ptp(box, axis=0) @ waves)
    return density.ravel() * space.around(grid.volumes)

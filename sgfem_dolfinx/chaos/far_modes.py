"""Adds to the quantity the first-order effect of the *far* modes, which no detail index sees.

That effect has mean zero, so it is no part of the energy errors' product. But it is far larger than
that product at a given y, and it adds to the deviation. So the last level takes in further modes of
the series, some at a time, until the rest no longer matter.

The quantity is a `Correction`: Q(u) plus terms r_k(z_n) P_k P_n, for the residual r and the dual
solution z. The length of an index k is the last parameter that it uses.
"""

import math
from collections.abc import Container
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import fitted
from ..arrays import Floats
from ..fields.spectrum import Spectra
from ..stochastic.coupling import reached
from ..stochastic.indices import Index
from ..stochastic.monomials import last
from ..stochastic.products import significant
from .operator import Operator, Pair, Terms
from .quantity import Correction, deviation_lost
from .solver import Solved


class FarModes(NamedTuple):
    """A quantity that has taken in far modes, and the errors that remain in its deviation."""

    correction: Correction
    #: The error from the modes that are still left out.
    truncation_error: float
    #: The error from a mesh on which quadrature cannot follow the modes.
    quadrature_error: float


def unseen_noise(correction: Correction, spectrum: Spectra, last: int, variance: float) -> float:
    """The deviation of what modes with this `variance` would add to the quantity. Collective.

    They are taken to act as strongly, for their variance, as the later half of the modes that the
    correction has. Those end with the parameter `last`.
    """
    first = spectrum.later_half(last).start
    tails = spectrum.tails(last)
    variance_of_modes = tails[first - 1] - tails[last]
    # The variance that those modes give the quantity: with the mean of z, and with the rest of z.
    effect = sum(value**2 for k, value in correction.leading.items() if first <= len(k) <= last)
    pairings = correction.pairings
    last_parameters = np.array([len(k) for k in correction.rows], dtype=int)[pairings.row]
    is_in_modes = (last_parameters >= first) & (last_parameters <= last)
    effect += np.sum(pairings.data[is_in_modes & (pairings.col > 0)] ** 2)
    return math.sqrt(effect * variance / variance_of_modes) if variance_of_modes > 0 else 0.0


def with_far_modes(
    correction: Correction, solved: Solved, number: int, sizes: Floats, error: float
) -> FarModes:
    """Takes in all far modes that matter beside the goal's estimated error. Collective.

    Args:
        correction: The quantity, with the terms of the detail indices.
        solved: The level and its solutions.
        number: The goal's position among the goals.
        sizes: For u and for z, by index: (2, indices). The effect of all far modes between u_nu
            and z_n is at most the root of the product of their sizes.
        error: The goal's estimated error.
    """
    system = solved.level.system
    spectrum = system.model.spectrum
    extender = _Extender(
        operator=solved.level.operator,
        number=number,
        u=system.space.halo.spread(solved.primal.values),
        z=system.space.halo.spread(solved.duals[number].values),
        heavy=_heavy_indices(sizes, error),
        known_rows=set(correction.rows),
        error=error,
    )
    # `taken` is the last parameter whose mode the correction has.
    taken = min(len(correction.laws), spectrum.last)
    least = _least_parameters(solved.level.operator, number)
    cheap_modes = max(fitted.CHEAP_FAR_MODES, fitted.CHEAP_CELL_MODES // system.grid.global_cells)
    affordable = taken + cheap_modes

    # The detail indices have skipped some terms even of the modes in view.
    correction = extender.extended(correction, range(spectrum.last_before_series + 1, taken + 1))
    quadrature_error = 0.0
    while True:
        variance_left = spectrum.tails(taken)[taken]
        noise = unseen_noise(correction, spectrum, taken, variance_left)
        truncation_error = deviation_lost(correction, noise)
        is_exhausted = taken >= spectrum.defined or variance_left == 0
        is_harmless = truncation_error <= fitted.HARMLESS_TRUNCATION * error
        is_accurate = noise <= error or (taken >= affordable and is_harmless)
        if is_exhausted or (taken >= least and is_accurate):
            return FarModes(correction, truncation_error, quadrature_error)

        step = max(int(fitted.FAR_MODES_GROWTH * taken), fitted.FAR_MODES_STEP)
        wanted = min(taken + step, spectrum.defined)
        blur = system.samples.quadrature_error_of_last_modes(wanted)  # a relative one
        is_unresolved = blur > fitted.RESOLVED_BLUR
        if is_unresolved:  # this is the last step
            wanted = min(max(wanted, least), spectrum.defined)
        extended = extender.extended(correction, range(taken + 1, wanted + 1))
        effect = math.hypot(*extended.pairings.data[correction.pairings.nnz :])  # of the new terms
        if is_unresolved:  # so what the new modes seem to do only counts as noise
            quadrature_error += deviation_lost(correction, math.hypot(noise, effect))
            return FarModes(correction, truncation_error=0.0, quadrature_error=quadrature_error)
        # New terms that are off by the share `blur` change the deviation s by blur effect^2 / s.
        deviation = extended.rough_std if extended.rough_std != 0 else 1.0
        quadrature_error += blur * effect**2 / deviation
        correction = extended
        taken = wanted


def _heavy_indices(sizes: Floats, error: float) -> int:
    """The least n >= 1 for which the products among the indices past the first n do not matter."""
    # For the last 1, 2, ... indices, the square of a bound on the effect of all their products.
    squared_bounds = np.cumsum(np.flip(sizes, axis=1), axis=1).prod(axis=0)
    matters = squared_bounds > (fitted.LIGHT_PRODUCTS * error) ** 2
    return max(int(np.count_nonzero(matters)), 1)


def _least_parameters(operator: Operator, number: int) -> int:
    """How many to take in at least, as a few modes may all miss a goal by symmetry.

    The modes of all series take turns in the numbering. `number` is the goal's position.
    """
    spectrum = operator.system.model.spectrum
    # In a load, one late mode may meet a wave of z or of u, and matter more than all before it.
    is_in_load = (
        operator.source.load.has_infinitely_many_terms
        or operator.goals[number].load.has_infinitely_many_terms
    )
    modes = fitted.LEAST_FAR_MODES_IN_LOADS if is_in_load else fitted.LEAST_FAR_MODES
    num_series = len(spectrum.series)
    return spectrum.last_before_series + modes * num_series


@dataclass(frozen=True, eq=False, kw_only=True)
class _Extender:
    """Finds the terms that modes add to one goal's quantity. All is collective."""

    operator: Operator
    #: The goal's position among the goals.
    number: int
    #: The primal solution and the goal's dual one, each (indices, local unknowns).
    u: Floats
    z: Floats
    #: The product of u_nu and z_n matters only if nu or n is among so many first indices.
    heavy: int
    #: The k whose terms the quantity had from the start.
    known_rows: Container[Index]
    #: The goal's estimated error.
    error: float

    def extended(self, correction: Correction, modes: range) -> Correction:
        """The correction with the terms of the parameters whose numbers are in `modes`."""
        pair = Pair(
            u=self.u,
            z=self.z,
            goal=self.operator.goals[self.number],
            heavy=self.heavy,
            budget=fitted.NEGLIGIBLE * self.error / modes.stop**0.5,
        )
        terms = list(self.operator.far_terms(pair, modes, self.known_rows))
        if pair.goal.load.has_infinitely_many_terms and modes:
            terms.append(self._terms_of_goal(pair, modes))
        return correction.extended(terms, self.operator.system.model, parameters=modes.stop - 1)

    def _terms_of_goal(self, pair: Pair, modes: range) -> Terms:
        """E[Q(u) P_k] for the k in these modes, if the goal Q itself holds the random field."""
        model, indices = self.operator.system.model, self.operator.indices
        goal = model.loads[1 + self.number]  # the source comes first
        monomials = [term for term in model.monomials(goal, max(modes)) if last(term) in modes]
        monomials += [(m,) for m in modes]
        reached_rows = reached(monomials, indices[: self.heavy], model.law)
        rows = [k for k in reached_rows if k not in self.known_rows]
        values = pair.goal.beyond(self.u, indices, rows, keep=False)
        kept = np.flatnonzero(significant(values, pair.budget * len(modes) ** 0.5))
        return Terms.of_polynomial({rows[i]: values[i] for i in kept}, len(indices))

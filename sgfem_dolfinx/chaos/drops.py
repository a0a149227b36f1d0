"""How far the parameters can lower the form's energies, and how B_0 then understates errors.

Each energy, over its mean, is a *ratio* b(y) with E[b] = 1; for diffusion on a cell, b = a / a_0.
The *drop* of a parameter is the most that it alone takes off b. The estimators measure with b = 1,
while errors grow like 1 / b.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .. import fitted
from ..arrays import Floats, Ints
from ..stochastic.distributions import Distribution
from ..stochastic.monomials import Monomial
from ..stochastic.reciprocal import Part, Reciprocal
from ..system.coercivity import soft_energies
from ..system.parametric_system import ParametricSystem

MODES = 8  # the strongest parameters of one ratio; the others stay at their means
_MILD = 0.99  # past this least b the factors hardly change, but rounding would spoil them
_STEPS_PER_E = 8  # of the odds of the least b, when it is rounded
_WEAKEST = -5  # drops below this power of 2, times the strongest, are left out
_reciprocal = functools.lru_cache(maxsize=1024)(Reciprocal)


class Energies(NamedTuple):
    """Some energies that must stay positive: a margin's on its cells, or the soft functions'."""

    #: The coefficient of each term, with one entry for each energy.
    terms: Mapping[Monomial, Floats]
    #: The cell of each energy; None for functions, which reach into all cells.
    cells: Ints | None


def drops_of(system: ParametricSystem, parameters: int, softening: float) -> "Drops | None":
    """The drops of the first `parameters` parameters; None if none acts on the form. Collective.

    Those of the soft functions are multiplied by their `softening`.
    """
    groups = [
        Energies(margin.means(system.samples, parameters), margin.cells)
        for margin in system.affine_margins
    ]
    groups.append(Energies(soft_energies(system, parameters), None))
    uncertain = [group for group in groups if any(len(term) == 1 for term in group.terms)]
    return Drops(system, uncertain, softening) if uncertain else None


def counted(degrees: Ints, laws: Sequence[Distribution]) -> Ints:
    """Rows of degrees, (indices, laws), with zeros for the wide laws.

    The residuals of those lie where b is large, and their many terms cancel where it is small, so
    B_0 overrates them already.
    """
    return np.where([law.is_wide for law in laws], 0, degrees)


class RoundedRatio(NamedTuple):
    """A ratio b, rounded so that many cells, levels and ranks share its moments."""

    least: float
    #: For each parameter that matters: its law, the end that lowers b, and its share in 1 - least.
    parts: tuple[Part, ...]
    #: The positions of those parameters among the ratio's strongest.
    positions: Ints

    def understatement(self, degrees: Ints) -> Floats:
        """For the polynomials P with these rows of degrees in the strongest parameters, the factor
        by which an indicator is too small: for the mean E[P^2 / b], for the deviation
        Cov(P^2 / b, 1 / b) / std(1 / b), whichever is larger."""
        if not self.parts:
            return np.ones(len(degrees))
        degrees = counted(degrees[:, self.positions], [law for law, _, _ in self.parts])
        highest = 2 ** int(degrees.max(initial=0)).bit_length() - 1  # rounded up, for the cache
        moments = _reciprocal(self.least, self.parts, highest)
        (mean,), (square,) = moments(np.zeros((1, len(self.parts)), dtype=int))
        over_b, over_b_squared = moments(degrees)
        deviation = math.sqrt(max(square - mean**2, 1e-7))
        return np.maximum(over_b, np.abs(over_b_squared - over_b * mean) / deviation)

    def mesh_understatement(self, fine_drops: Floats) -> Floats:
        """The same for spatial indicators, if b belongs to a soft function that carries u and z.

        The solutions then grow like 1 / b. Fine functions have a ratio c of their own, which falls
        by `fine_drops`; we take c = alpha b + beta. The residuals are like c / b, so an indicator
        sees E[c^2 / b^2], while the error is c / b^2. The result is the larger of that error's mean
        and its Cov(., 1 / b) / std(1 / b), over what is seen.
        """
        if not self.parts:
            return np.ones_like(fine_drops)
        first, second, third = _reciprocal(self.least, self.parts, 0).moments()
        alpha = np.minimum(fine_drops / (1 - self.least), 1)
        beta = 1 - alpha
        variance = max(second - first**2, 1e-7)
        of_mean = alpha * first + beta * second
        of_deviation = (alpha * variance + beta * (third - first * second)) / math.sqrt(variance)
        indicated = alpha**2 + 2 * alpha * beta * first + beta**2 * second
        return np.maximum(of_mean, of_deviation) / indicated


class Drops:
    """The drop of each parameter, for each of this rank's energies.

    Products of parameters are left out: each factor's own drop stands for them.
    """

    def __init__(self, system: ParametricSystem, groups: list[Energies], softening: float) -> None:
        count = max(term[0] for group in groups for term in group.terms if len(term) == 1)
        self._comm = system.comm
        self._num_cells = system.grid.num_cells
        self.laws = system.model.distributions(count)[:count]
        ends = np.cumsum([0, *(len(group.terms[()]) for group in groups)])
        #: (parameters, energies); negative where it is the upper end of y_m that lowers b.
        self.signed: Floats = np.zeros((count, ends[-1]))
        #: For each group, its cells and its part of `signed`.
        self._groups: list[tuple[Ints | None, Floats]] = []
        for group, signed in zip(groups, np.hsplit(self.signed, ends[1:-1]), strict=True):
            self._fill(signed, group.terms)
            if group.cells is None:
                _deepen(signed, softening)
            self._groups.append((group.cells, signed))

    def _fill(self, signed: Floats, terms: Mapping[Monomial, Floats]) -> None:
        """Writes the signed drops of energies with these terms, where their mean is positive."""
        mean = np.where(terms[()] > 0, terms[()], np.inf)
        for term, values in terms.items():
            if len(term) == 1:
                (m,) = term
                low, high = self.laws[m - 1].reach()
                signed[m - 1] = np.where(values > 0, -low, high) * (values / mean)

    def rounded(self, signed: Floats) -> tuple[Ints, list[RoundedRatio], Ints]:
        """Rounds the ratios with some columns of signed drops.

        Returns each one's strongest parameters, counted from 0, as (columns, `MODES` at most); the
        few distinct ratios; and which of those each column has.
        """
        strongest = np.argsort(-np.round(np.abs(signed), 9), axis=0, kind="stable")[:MODES]
        signed = np.take_along_axis(signed, strongest, axis=0)
        sizes = np.abs(signed)
        least = np.minimum(_positive(1 - sizes.sum(axis=0)), _MILD)
        odds = np.round(_STEPS_PER_E * np.log(least / (1 - least)))
        powers = np.round(np.log2(np.maximum(sizes, 1e-300) / np.maximum(sizes[0], 1e-200)))
        laws = np.array([self.laws.index(law) for law in self.laws])[strongest]
        parts = np.where(powers > _WEAKEST, [laws, np.sign(-signed), powers], 0)
        rows = np.vstack([odds, *parts]).T.astype(int)
        keys, which = np.unique(rows, axis=0, return_inverse=True)
        ratios = [self._ratio(key[0], *key[1:].reshape(3, -1)) for key in keys]
        return strongest.T, ratios, which.ravel()

    def _ratio(self, odds: int, laws: Ints, sides: Ints, powers: Ints) -> RoundedRatio:
        """The ratio with these rounded odds of its least value. For each strong parameter: its
        law's position, the end that lowers b (0 if it is left out), and log2 of its drop."""
        positions = np.flatnonzero(sides)
        sizes = 2.0 ** powers[positions]
        parts = zip(
            [self.laws[number] for number in laws[positions]],
            sides[positions].tolist(),
            sizes / sizes.sum(),
            strict=True,
        )
        return RoundedRatio(1 / (1 + math.exp(-odds / _STEPS_PER_E)), tuple(parts), positions)

    def by_cell(self, mild: float) -> Floats:
        """For each cell, the largest factor by which its spatial indicators are too small.

        A ratio whose least value is above `mild` counts as 1.
        """
        factors, fine_drops = np.ones(self._num_cells), np.zeros(self._num_cells)
        for cells, signed in self._groups:  # the soft functions come last
            totals = np.abs(signed).sum(axis=0)
            is_deep = 1 - totals < mild
            _, ratios, which = self.rounded(signed[:, is_deep])
            by_ratio = [r.understatement(np.zeros((1, MODES), dtype=int))[0] for r in ratios]
            if cells is None:
                factors = np.maximum(factors, max(by_ratio, default=1))
                for ratio in ratios:
                    factors = np.maximum(factors, ratio.mesh_understatement(fine_drops))
            else:
                deep = cells[is_deep]
                factors[deep] = np.maximum(factors[deep], np.array(by_ratio)[which])
                fine_drops[cells] = np.maximum(fine_drops[cells], totals)
        return factors

    @functools.cached_property
    def worst(self) -> Floats:
        """(parameters, parameters): column m has the signed drops of the ratio, on any rank, in
        which the drop of parameter m is largest beside the least value. Collective."""
        count = len(self.signed)
        scores, columns = np.zeros(count), np.zeros((count, count))
        if self.signed.size:
            least = _positive(1 - np.abs(self.signed).sum(axis=0))
            for m, drops in enumerate(self.signed):
                scores[m], columns[m] = _best(np.abs(drops) / least, self.signed)
        all_scores = np.array(self._comm.allgather(scores))
        all_columns = np.array(self._comm.allgather(columns))
        return np.array([_best(all_scores[:, m], all_columns[:, m].T)[1] for m in range(count)]).T


def _best(scores: Floats, columns: Floats) -> tuple[float, Floats]:
    """The highest score, and its column. Ties, as on symmetric meshes, are settled by the columns'
    values, so that neither the numbering nor the partition matters."""
    tied = np.flatnonzero(scores >= scores.max() * (1 - 1e-7))
    if scores.max() == 0:
        tied = tied[:1]
    irrational_weights = np.sqrt(np.arange(2, len(columns) + 2))
    return scores.max(), columns[:, tied[np.argmax(irrational_weights @ columns[:, tied])]]


def _positive(least: Floats) -> Floats:
    """A parameter that no index uses yet may bring b to zero. Marking it brings the refusal, and
    until then a small least value stands in."""
    return np.where(least > 1e-11, least, fitted.STAND_IN_LEAST_B)


def _deepen(signed: Floats, factor: float) -> None:
    """Multiplies columns of drops by the factor, in place, but a positive b stays positive."""
    totals = np.maximum(np.abs(signed).sum(axis=0), 1e-300)
    deepest = 1 - fitted.LEAST_LEFT * (1 - totals)
    signed *= np.clip(deepest / totals, 1, factor)

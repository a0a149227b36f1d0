"""How much softer than at the mean the problem is at given parameters. All is collective.

A *ratio* is a `Margin` at y over the same at the mean. The form b_y is at least about the least
ratio times the mean form b_0.
"""

import math
from collections.abc import Iterator, Sequence

from mpi4py import MPI

import numpy as np

from .. import fitted
from ..arrays import Floats
from ..assembly.assemblers import InputValues
from ..parallel import total
from ..stochastic.monomials import Monomial
from ..surrogates.factors import Factors
from ..system.margins import Margin
from ..system.parametric_system import ParametricSystem
from ..system.provider import System

_ROWS_AT_ONCE = 2048
_DIGITS = 12  # cells whose ratios agree to so many digits count once
_ROUNDING = 10.0**-_DIGITS


def cell_ratios(system: ParametricSystem, inputs: InputValues, margins: Sequence[Margin]) -> Floats:
    """On each cell, the least positive ratio of these margins for these inputs; or else 1.

    A cell counts with its softest sample. Those may overshoot, so that of its mean sets a floor.
    """
    least = np.full(system.grid.num_cells, np.inf)
    samples, mean = system.samples, system.samples.mean
    for margin in margins:
        of_means = _ratios(margin.at(samples, inputs), margin.at(samples, mean))
        of_samples = _ratios(margin.samples_at(inputs), margin.samples_at(mean)).min(axis=0)
        ratios = np.clip(of_samples, fitted.SOFTEST_SAMPLE * of_means, of_means)
        least[margin.cells] = np.minimum(least[margin.cells], ratios)
    return np.where(np.isfinite(least), least, 1.0)


def _ratios(at_point: Floats, at_mean: Floats) -> Floats:
    """Infinite unless both are positive."""
    counts = (at_mean > 0) & (at_point > 0)
    return np.divide(at_point, at_mean, out=np.full(at_point.shape, np.inf), where=counts)


class SoftCells:
    """The cells that the affine inputs can make far softer than they are at the mean.

    A coarse mesh may hide that from the goal: an inclusion without a node inside cannot grow hot.
    So the pool and the probes seek such parameters, whatever the goal does there.
    """

    def __init__(self, system: System, factors: Factors) -> None:
        self._comm = system.comm
        self._factors = factors
        column_of = {monomial: column for column, monomial in enumerate(factors.monomials)}
        ends = [law.reach() for law in system.model.distributions(factors.width)]
        rows = [np.zeros((0, len(column_of)))]
        for by_term in _affine_margins(system, factors.width):
            terms = [term for term in by_term if term in column_of]
            at_mean = np.where(by_term[()] > 0, by_term[()], np.inf)
            slopes = {term: by_term[term] / at_mean for term in terms}
            worst = sum(_least(slopes[term], [ends[m - 1] for m in term]) for term in terms)
            is_soft = (by_term[()] > 0) & (worst < fitted.SOFT_RATIO)
            ratios = np.column_stack([slopes[term][is_soft] for term in terms])
            distinct = _distinct_rows(ratios)
            rows.append(np.zeros((len(distinct), len(column_of))))
            rows[-1][:, [column_of[term] for term in terms]] = distinct
        #: The coefficient of each monomial in the ratio, (this rank's distinct cells, monomials).
        self._ratios = np.vstack(rows)

    def least_ratios(self, y: Floats) -> Floats:
        """The least ratio at each row of y, but at most `fitted.SOFT_RATIO`."""
        thetas = self._factors.of_monomials(self._factors.centred(y))
        least = np.full(len(y), fitted.SOFT_RATIO)
        for start in range(0, len(self._ratios), _ROWS_AT_ONCE):
            ratios = self._ratios[start : start + _ROWS_AT_ONCE] @ thetas.T
            least = np.minimum(least, ratios.min(axis=0))
        return total(self._comm, without_rounding(least), MPI.MIN)


def without_rounding(ratios: Floats) -> Floats:
    """Zero for each that is positive only by rounding, as the full matrix may find it so."""
    return np.where((ratios > 0) & (ratios < _ROUNDING), 0.0, ratios)


def _distinct_rows(ratios: Floats) -> Floats:
    """One of each set of rows that agree. They keep all their digits, which a zero needs."""
    sizes = np.abs(ratios).max(axis=0, initial=np.finfo(float).tiny)
    _, first = np.unique((ratios / sizes).round(_DIGITS), axis=0, return_index=True)
    return ratios[first]


def _affine_margins(system: System, parameters: int) -> Iterator[dict[Monomial, Floats]]:
    """`Margin.means` of each that must stay positive. A script's own space has no margins."""
    if isinstance(system, ParametricSystem):
        for margin in system.affine_margins:
            yield margin.means(system.samples, parameters)


def _least(slopes: Floats, ends: Sequence[Floats]) -> Floats:
    """The least of each slope times a product of numbers, each between its two `ends`."""
    if len(ends) > 1:
        return -np.abs(slopes) * math.prod(np.abs(pair).max() for pair in ends)
    low, high = ends[0] if ends else (1, 1)
    return np.minimum(low * slopes, high * slopes)

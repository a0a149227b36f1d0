"""Guards against: the long tail of a log-normal problem's quantity. For log a = t y, the degree n
adds t^2n / n! to the mean and (2 t^2)^n / n! to the square's mean. So one more degree shows little
of the error at first, and the deviation settles far later than the mean.

Acts: for log-normal fields, with t^2 the largest variance of log a.
Adds: the degrees past the detail indices, by those two series: to their indicators, and as a
multiple of the norm of the correction Q(e). And on all other parts of the estimate, the factor
std(a) / E[a] by which they move the deviation, once that passes 1.

The *candidates* are the detail indices, and e is the error of u that they estimate.
"""

import math
from typing import NamedTuple

import numpy as np

from ... import fitted
from ...arrays import Floats, Ints
from ...estimation.residuals import Indicators
from ...parallel import total
from ..residuals import ChaosResiduals

# The least squared error of a solution, as a share of its energy and in itself. A quantity that
# holds the field has high degrees even if u and z are exact, and its error needs factors to raise.
_ROUNDING = 1e-18
_TINY = 1e-140


class _Raised(NamedTuple):
    """Squared energy errors, with the degrees past the detail indices."""

    #: (solutions, candidates)
    indices: Floats
    #: Those that CG left, (solutions,).
    algebraic: Floats


def added(r: ChaosResiduals, so_far: Indicators) -> Indicators | None:
    """What this safeguard adds to the estimate `so_far`; None without such a field. Collective."""
    variance = r.system.model.log_variance
    if not variance:
        return None
    plain = r.index_errors.squares
    degrees = np.array([sum(k) for k in r.detail_indices.candidates])
    with_later_degrees = 1 + _tail_ratio(variance, degrees)
    factors = np.maximum(with_later_degrees / fitted.TAIL_ALLOWANCE, 1)
    raised = _Raised(indices=plain * factors, algebraic=so_far.algebraic * factors.max(initial=1))
    if r.dual is None:
        return Indicators(
            indices=raised.indices - plain, algebraic=raised.algebraic - so_far.algebraic
        )

    raised = _covering(_past_correction(r, variance, degrees), raised, r, so_far)
    relative_deviation = math.sqrt(math.expm1(variance))  # std(a) / E[a]
    rise = max(relative_deviation - 1, 0)
    of_other_safeguards = so_far.indices - plain
    return Indicators(
        indices=raised.indices - plain + rise * of_other_safeguards,
        algebraic=raised.algebraic - so_far.algebraic,
        details=rise * so_far.details,
        edges=rise * so_far.edges,
        floor=rise * so_far.floor,
        goal_by_edge=rise * so_far.goal_by_edge,
        rates=rise * so_far.rates,
    )


def _covering(tail: Floats, raised: _Raised, r: ChaosResiduals, so_far: Indicators) -> _Raised:
    """`raised`, with so much more that the goal's estimate covers the quantity's tail. Collective.

    `tail` has the squared error of the quantity by candidate. With the energy errors mu of u and
    zeta of z, both squares grow by one factor, until

        mu zeta >= sqrt(sum of `tail`) / `TAIL_ALLOWANCE` + mu_space zeta_space.
    """
    assert r.dual is not None
    spatial = total(r.comm, so_far.details.sum(axis=1))
    if not tail.any():
        return raised
    energies = np.array([r.primal.energies.sum(), r.dual.energies.sum()])
    least = _ROUNDING * energies + _TINY
    squared_errors = spatial + raised.indices.sum(axis=1) + least  # mu^2 and zeta^2
    needed = math.sqrt(tail.sum()) / fitted.TAIL_ALLOWANCE + np.sqrt(spatial).prod()
    growth = max(needed / np.sqrt(squared_errors).prod() - 1, 0)

    # The correction also holds what CG left of u, which more indices would not lower.
    primal = r.solutions.index(r.primal)
    of_solver = so_far.algebraic[primal]
    of_candidates = r.index_errors.squares[primal].sum()
    solver_share = of_solver / (of_solver + of_candidates + least[primal])
    for_candidates = (1 - solver_share) * growth * squared_errors
    return _Raised(
        indices=raised.indices + np.outer(for_candidates, tail / tail.sum()),
        algebraic=raised.algebraic + solver_share * growth * squared_errors,
    )


def _past_correction(r: ChaosResiduals, variance: float, degrees: Ints) -> Floats:
    """The squared error that the correction Q(e) leaves, shared among the candidates.

    A candidate of degree n has Var Q(e) times the square of `_tail_ratio`(2 t^2, n), times its
    share. The shares go by its squared term in Q(e), times (1 + t^2)^n.
    """
    indices, coefficients = r.index_errors.terms
    squares = np.bincount(coefficients.row, coefficients.data**2, len(indices))
    square_of = dict(zip(indices, squares, strict=True))
    square_of.pop((), None)  # the mean is no part of the variance
    of_candidates = np.array([square_of.get(k, 0.0) for k in r.detail_indices.candidates])
    weights = of_candidates * (1 + variance) ** degrees
    ratios = np.maximum(_tail_ratio(2 * variance, degrees), fitted.LEAST_TAIL)
    weighted = sum(square_of.values()) * ratios**2 * weights
    return weighted / weights.sum() if weights.any() else weighted


def _tail_ratio(x: float, degrees: Ints) -> Floats:
    """For each degree n, the sum of x^j / j! over j > n, divided by x^n / n!."""
    from scipy import special

    return special.hyp1f1(1, degrees + 1, x) - 1

"""Guards against: laws with a long, thin tail. Polynomials of high degree are huge there, and the
corrected quantity Q~ = Q(u) + sum r_k(z_n) P_k P_n multiplies two of them: E|Q - Q~| stays small,
but Q~ gets a false variance. We call a product P_k P_n with a large norm *wild*.

Acts: if that would raise the deviation by more than `fitted.THIN_TAILS_ALLOWED` times the
parametric estimate.
Adds: that rise, over the same factor. Or, if it costs less, it takes the wild products out of the
correction, and adds what they would have corrected.

A wide log-normal parameter of the form has its residuals where z is tiny and z_h is not, so its
products are always taken out.
"""

from typing import NamedTuple

import numpy as np

from ... import fitted
from ...arrays import Floats, Mask
from ...estimation.residuals import Indicators
from ...stochastic.indices import factors
from ...stochastic.products import product_norms
from ..quantity import Correction, deviation_lost
from ..residuals import ChaosResiduals


class _Cost(NamedTuple):
    """The error of the goal from keeping the wild products, or from dropping them."""

    error: float
    #: The weights by which it is spread over the candidates, and on the linear solver.
    of_candidates: Floats
    of_solver: float


def added(r: ChaosResiduals, so_far: Indicators) -> Indicators | None:
    """The indicators that pay for the cheaper way, and the products to drop, if any."""
    correction = r.correction
    if correction is None:
        return None
    is_wild = _wild_products(r, correction)
    if not is_wild.any():
        return None
    parametric_error = np.sqrt(so_far.indices.sum(axis=1)).prod()
    must_drop = bool(r.system.model.wide_parameters)
    keeping = _cost_of_keeping(r, correction, is_wild)
    if keeping.error <= parametric_error and not must_drop:
        return None
    dropping = _cost_of_dropping(r, correction, is_wild)
    if must_drop or dropping.error < keeping.error:
        cost = dropping
        is_dropped = is_wild
    else:
        cost = keeping
        is_dropped = np.zeros_like(is_wild)

    squares = so_far.squares(r.comm) + so_far.algebraic  # mu^2 and zeta^2
    if cost.error <= parametric_error or not squares.all():
        return Indicators(harmful=is_dropped)
    weights = cost.of_candidates
    if cost.of_solver == 0 and not weights.any():
        weights = np.sqrt(r.index_errors.primal_squares * r.index_errors.dual_squares)
    # Both squares grow by one share, so that mu zeta grows by what the estimate lacks of the cost.
    growth = (cost.error - parametric_error) / np.sqrt(squares).prod()
    per_weight = growth * squares / (weights.sum() + cost.of_solver)
    return Indicators(
        indices=np.outer(per_weight, weights),
        algebraic=per_weight * cost.of_solver,
        harmful=is_dropped,
    )


def _has_detail_row(r: ChaosResiduals, correction: Correction) -> Mask:
    """For each product, whether k is a detail index. For the others, r_k is what CG left."""
    return correction.pairings.row >= len(r.operator.indices)


def _wild_products(r: ChaosResiduals, correction: Correction) -> Mask:
    """For each product: whether its norm is large, or its detail index uses a wide parameter."""
    is_wild = correction.norms > fitted.TAME_NORM
    wide = r.system.model.wide_parameters
    if wide:
        uses_wide = np.array([any(m in wide for m, _ in factors(k)) for k in correction.rows])
        is_wild |= uses_wide[correction.pairings.row] & _has_detail_row(r, correction)
    return is_wild


def _cost_of_keeping(r: ChaosResiduals, correction: Correction, is_wild: Mask) -> _Cost:
    """The rise of the deviation by the products of u's and z's errors, over the allowed factor."""
    assert r.dual is not None
    of_candidates = _product_errors(r)
    # CG's errors may lie on the wildest product; and they show in the terms of the present indices.
    at_worst = r.primal.algebraic_error * r.dual.algebraic_error * correction.norms.max()
    term_norms = correction.pairings.data * correction.norms
    in_terms = np.linalg.norm(term_norms[is_wild & ~_has_detail_row(r, correction)])
    of_solver = max(at_worst, in_terms)
    noise = fitted.MIXED_PRODUCTS * (of_candidates.sum() + of_solver)
    error = deviation_lost(correction, noise) / fitted.THIN_TAILS_ALLOWED
    return _Cost(error, of_candidates, of_solver)


def _cost_of_dropping(r: ChaosResiduals, correction: Correction, is_wild: Mask) -> _Cost:
    """The root of the sum of r_k(z_n)^2 over the wild products."""
    pairings = correction.pairings
    squares = np.bincount(
        pairings.row[is_wild], weights=pairings.data[is_wild] ** 2, minlength=len(correction.rows)
    )
    by_index = dict(zip(correction.rows, squares, strict=True))
    return _Cost(
        error=squares.sum() ** 0.5,
        of_candidates=np.array([by_index.get(k, 0.0) for k in r.detail_indices.candidates]),
        of_solver=squares[: len(r.operator.indices)].sum(),  # the present indices come first
    )


def _product_errors(r: ChaosResiduals) -> Floats:
    """mu_k zeta_k |P_k^2| for each candidate k: the L2 norm of the product of the errors there.

    The two solutions' errors may lie on different indices j and k, as they do if a load has the
    mean zero. If the largest mu_j zeta_k |P_j P_k| passes the sum, j and k make up the difference.
    """
    candidates, law = r.detail_indices.candidates, r.system.model.law
    mu = np.sqrt(r.index_errors.primal_squares)
    zeta = np.sqrt(r.index_errors.dual_squares)
    positions = np.arange(len(candidates))
    norms = product_norms(candidates, candidates, (positions, positions), law)
    errors = mu * zeta * norms

    leading_primal = np.argsort(-(mu**2) * norms, kind="stable")[: fitted.THIN_TAILS_LEADING]
    leading_dual = np.argsort(-(zeta**2) * norms, kind="stable")[: fitted.THIN_TAILS_LEADING]
    j, k = (grid.ravel() for grid in np.meshgrid(leading_primal, leading_dual))  # all their pairs
    pair_norms = product_norms(candidates, candidates, (j, k), law)
    pair_errors = np.where(pair_norms > fitted.TAME_NORM, mu[j] * zeta[k] * pair_norms, 0)
    lacking = pair_errors.max(initial=0) - errors.sum()
    if lacking > 0:
        worst = pair_errors.argmax()
        errors[j[worst]] += lacking / 2
        errors[k[worst]] += lacking / 2
    return errors

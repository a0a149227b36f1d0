"""The paper's parametric indicators, and the terms by which the detail indices correct a quantity.

For a candidate k, a detail index, the residual of a solution u with the load L is

    r_k = E[L P_k] - sum_t sum_nu G_t[k, nu] A_t u_nu.

Its squared indicator is r_k^T A_0^-1 r_k. Pairing the primal and the dual residual in that way
gives the goal's signed error. The quantity gains r_k(z_n) P_k P_n, for the primal residual and each
coefficient z_n of the dual solution. All is collective.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .. import fitted
from ..arrays import Floats
from ..linalg.kronecker import by_unknown, residual
from ..parallel import total
from ..stochastic.coupling import Coupling
from ..stochastic.indices import Index, table_of
from ..stochastic.products import product_norms, significant
from .operator import IndexErrors, Operator, Terms

# A batch has so many residual vectors, which the kernels take in one pass; or more on a small mesh,
# up to so many numbers.
_VECTORS_AT_ONCE = 24
_NUMBERS_AT_ONCE = 500_000

#: The position of u among the solutions. Those of the goals' z follow.
_PRIMAL = 0


class _Batch(NamedTuple):
    """The residuals r_k of some consecutive candidates."""

    #: Their positions among all candidates.
    positions: slice
    #: This rank's contribution: (solutions, these candidates, local unknowns).
    residuals: Floats


def affine_index_errors(
    operator: Operator, local: list[Floats], candidates: Sequence[Index]
) -> list[IndexErrors]:
    """One record for each goal; without a goal, one for u.

    Args:
        operator: The affine operator whose solutions these are.
        local: u and then each goal's z, each (indices, local unknowns).
        candidates: The detail indices.
    """
    system, indices = operator.system, operator.indices
    duals = range(_PRIMAL + 1, len(local))
    no_terms = sparse.coo_array((0, len(indices)))
    norms = _largest_product_norms(operator, candidates)
    # A goal that holds a random field gives Q(u) itself a coefficient of P_k: (candidates,).
    of_goal = {
        dual: goal.beyond(local[_PRIMAL], indices, candidates)
        for dual, goal in zip(duals, operator.goals, strict=True)
    }

    products_by_batch = [np.zeros((len(local), len(local), 0))]
    terms_by_batch = {dual: [no_terms] for dual in duals}
    squared_errors = np.zeros(len(local))  # of each solution, in the batches so far
    # Each solution's residual is a multiple of that of one of the distinct solutions.
    multiples = system.source_multiples
    distinct = [position for position in range(len(local)) if position not in multiples]
    factors = np.eye(len(local))[:, distinct]
    factors[list(multiples), _PRIMAL] = list(multiples.values())
    for positions, residuals in _batches(operator, local, distinct, candidates):
        pairings = {dual: total(system.comm, residuals[_PRIMAL] @ local[dual].T) for dual in duals}
        of_distinct = system.mean_solver.products(residuals)
        products = np.einsum("ia,jb,abk->ijk", factors, factors, of_distinct)
        products_by_batch.append(products)
        # Each batch may drop its share of the terms that are negligible beside mu zeta so far.
        squared_errors += np.abs(np.einsum("iik->i", products))
        share = residuals.shape[1] / len(candidates)
        errors = np.sqrt(squared_errors * share**0.5)
        for dual, coefficients in pairings.items():
            coefficients[:, 0] += of_goal[dual][positions]  # the column of P_0 = 1
            budget = fitted.NEGLIGIBLE * errors[_PRIMAL] * errors[dual]
            coefficients[~significant(coefficients * norms, budget)] = 0
            terms_by_batch[dual].append(sparse.coo_array(coefficients))

    # r_k^T A_0^-1 s_k, for the residuals r and s of any two solutions: (solutions, solutions, k).
    products = np.concatenate(products_by_batch, axis=2)
    squares = np.maximum(np.einsum("iik->ik", products), 0)
    if not duals:
        signed = products[_PRIMAL, _PRIMAL].sum()
        return [IndexErrors(squares, signed, Terms(candidates, no_terms))]
    return [
        IndexErrors(
            squares=squares[[_PRIMAL, dual]],
            signed=products[_PRIMAL, dual].sum(),
            terms=Terms(candidates, sparse.coo_array(sparse.vstack(terms_by_batch[dual]))),
        )
        for dual in duals
    ]


def _largest_product_norms(operator: Operator, candidates: Sequence[Index]) -> Floats:
    """For each index n, about the largest norm of P_k P_n over the candidates k.

    It is taken for a k that has the candidates' highest degree in every parameter.
    """
    indices = operator.indices
    highest = tuple(table_of(candidates).highest[1:].tolist())  # parameters count from 1
    with_each_index = (np.zeros(len(indices), dtype=int), np.arange(len(indices)))
    return product_norms([highest], indices, with_each_index, operator.system.model.law)


def _batches(
    operator: Operator, local: list[Floats], chosen: list[int], candidates: Sequence[Index]
) -> Iterator[_Batch]:
    """The `chosen` solutions' residuals, for so few candidates at a time that they fit."""
    system, indices = operator.system, operator.indices
    solutions = [by_unknown(local[position]) for position in chosen]
    loads = [operator.loads[position] for position in chosen]
    stiffness = system.stiffness(max(map(len, [*candidates, *indices])))
    vectors = max(_VECTORS_AT_ONCE, _NUMBERS_AT_ONCE // max(system.num_free, 1))
    # A batch may always take half as much memory as the solutions do.
    batch_size = max(vectors // len(chosen), len(indices) // 2, 1)
    for start in range(0, len(candidates), batch_size):
        positions = slice(start, start + batch_size)
        rows = candidates[positions]
        coupling = Coupling(rows, indices, system.model.law, list(stiffness))
        residuals = np.empty((len(chosen), len(rows), system.space.halo.size))
        for load, solution, out in zip(loads, solutions, residuals, strict=True):
            residual(coupling, stiffness.values(), solution, out)
            load.add_to(out, rows)
        yield _Batch(positions, residuals)

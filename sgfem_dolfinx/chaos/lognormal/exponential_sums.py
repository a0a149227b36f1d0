"""The chaos expansion of S(y) = sum_c w_c exp(t_c . y - |t_c|^2 / 2), for standard normal y.

Each point c has a weight w_c, and a vector t_c with a value for each mode. Then

    the coefficient of the Hermite index k is    sum_c w_c t_c^k / sqrt(k!),
    the variance of S is                         sum_c sum_d w_c w_d (exp(t_c . t_d) - 1).

So what any set of terms leaves out is known, and the largest terms are sought degree by degree.
Nothing here is collective.
"""

import math
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ... import fitted
from ...arrays import Floats, Ints
from ...stochastic.products import significant

# Limits of the search; what they leave out is counted in `MissingTerms.deviation_left`.
_MOST_PARENTS = 1_000  # indices of one degree that are raised to the next
_HIGHEST_DEGREE = 60
_MOST_TERMS = 8_000  # of one degree, and also in the result
_POINTS_AT_ONCE = 512
_ROUNDING = 1e-13  # of the variance that S would have if nothing cancelled

#: An index, as the rising positions of its modes in t, each as often as its degree. So (0, 0, 2)
#: has the degree 2 in the first mode, and 1 in the third.
Powers = tuple[int, ...]


class MissingTerms(NamedTuple):
    """The terms of S that were not known."""

    #: The coefficients of the largest.
    kept: dict[Powers, float]
    #: The standard deviation of all others together.
    deviation_left: float


class _Parents(NamedTuple):
    """Indices k of one total degree."""

    indices: list[Powers]
    #: w_c t_c^k / sqrt(k!), as (indices, points). A row's sum is the coefficient of k.
    summands: Floats


class _Children(NamedTuple):
    """The indices k + e_m of the next degree. Each array has an entry for each."""

    #: The position of k among the parents, and that of the mode m in t.
    parent: Ints
    mode: Ints
    #: sqrt(k!) / sqrt((k + e_m)!)
    scales: Floats
    coefficients: Floats
    #: What the size of the coefficient would be if no summands cancelled.
    bounds: Floats


def missing_terms(
    weights: Floats, t: Floats, known: Collection[Powers], budget: float
) -> MissingTerms:
    """The largest terms of S that are not `known`, and the deviation of all that are still missing.

    Args:
        weights: w, as (points,).
        t: (modes, points)
        known: The indices whose terms the caller has.
        budget: The deviation of the terms that may be dropped.
    """
    known_variance = sum(_coefficient(weights, t, k) ** 2 for k in known if k != ())
    missing_variance = _variance(weights, t) - known_variance
    norms = np.abs(weights) * np.exp(np.sum(t**2, axis=0) / 2)
    rounding = _ROUNDING * np.sum(norms) ** 2

    terms = _search(weights, t, known, missing_variance, enough=budget**2 + rounding)
    coefficients = np.array(list(terms.values()))
    sizes = np.abs(coefficients)
    least_size = np.sort(sizes)[-_MOST_TERMS:].min(initial=np.inf)
    is_kept = significant(coefficients, max(budget, rounding**0.5)) & (sizes >= least_size)
    kept = {k: terms[k] for k, keep in zip(terms, is_kept, strict=True) if keep}
    variance_left = missing_variance - np.sum(coefficients[is_kept] ** 2) - rounding
    return MissingTerms(kept, deviation_left=math.sqrt(max(variance_left, 0)))


def _search(
    weights: Floats, t: Floats, known: Collection[Powers], missing_variance: float, enough: float
) -> dict[Powers, float]:
    """Terms that are not `known`, by rising degree, until the missing variance is only `enough`."""
    terms: dict[Powers, float] = {}
    parents = _Parents(indices=[()], summands=weights[None])
    for _ in range(_HIGHEST_DEGREE):
        if missing_variance <= enough:
            break
        children = _children(parents, t)
        largest = np.argsort(-np.abs(children.coefficients))[:_MOST_TERMS]
        for child in largest.tolist():
            index = _index_of(child, children, parents)
            if index not in known:
                terms[index] = float(children.coefficients[child])
                missing_variance -= children.coefficients[child] ** 2
        parents = _next_parents(children, parents, t)
    return terms


def _children(parents: _Parents, t: Floats) -> _Children:
    """Raises each parent in its last mode and in all later ones, so that no index comes twice."""
    last_modes = [max(k, default=0) for k in parents.indices]
    last_degrees = np.array([k.count(m) for k, m in zip(parents.indices, last_modes, strict=True)])
    last = np.array(last_modes)
    parent, mode = np.nonzero(np.arange(len(t)) >= last[:, None])
    new_degrees = np.where(mode == last[parent], last_degrees[parent] + 1, 1)
    scales = new_degrees**-0.5
    return _Children(
        parent=parent,
        mode=mode,
        scales=scales,
        coefficients=(parents.summands @ t.T)[parent, mode] * scales,
        bounds=(np.abs(parents.summands) @ np.abs(t).T)[parent, mode] * scales,
    )


def _next_parents(children: _Children, parents: _Parents, t: Floats) -> _Parents:
    """The most promising children. A term may cancel where its own children do not."""
    promise = np.maximum(np.abs(children.coefficients), fitted.CANCELLED_TERM * children.bounds)
    best = np.argsort(-promise, kind="stable")[:_MOST_PARENTS]
    indices = [_index_of(child, children, parents) for child in best.tolist()]
    of_parents = parents.summands[children.parent[best]]
    return _Parents(indices, of_parents * t[children.mode[best]] * children.scales[best, None])


def _index_of(child: int, children: _Children, parents: _Parents) -> Powers:
    """The index of the child at this position."""
    return (*parents.indices[children.parent[child]], int(children.mode[child]))


def _variance(weights: Floats, t: Floats) -> float:
    """The variance of S."""
    batches = np.array_split(np.arange(len(weights)), len(weights) // _POINTS_AT_ONCE + 1)
    return sum(weights[batch] @ np.expm1(t[:, batch].T @ t) @ weights for batch in batches)


def _coefficient(weights: Floats, t: Floats, k: Powers) -> float:
    """The coefficient of the index k in S."""
    log_factorial = sum(math.lgamma(degree + 1) for degree in Counter(k).values())
    t_to_the_k = t[list(k)].prod(axis=0)
    return float((math.exp(-log_factorial / 2) * weights) @ t_to_the_k)

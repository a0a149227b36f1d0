"""Gauss rules of a distribution, from its recurrence.

The nodes are the eigenvalues of the Jacobi matrix, which is tridiagonal with `alpha` on its
diagonal and `beta` beside it.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from .distributions import Distribution


def gauss_rule(law: Distribution, size: int) -> tuple[Floats, Floats]:
    """Nodes y_i and weights 1 / sum_n P_n(y_i)^2; fewer than `size` if the recurrence ends."""
    from scipy.linalg import eigvalsh_tridiagonal

    size = _available(law, size)
    nodes = law.of_root(eigvalsh_tridiagonal(law.alpha[:size], law.beta[: size - 1]))
    with np.errstate(all="ignore"):  # unlike the eigenvectors, this is right for tiny weights too
        return nodes, np.nan_to_num(1 / np.sum(law.polynomials(nodes, size - 1) ** 2, axis=0))


def _available(law: Distribution, size: int) -> int:
    """`size`, or the number of polynomials that the law has if that is smaller."""
    return min(size, len(law.beta), int(np.count_nonzero(law.beta)) + 1)


class EndRule(NamedTuple):
    """A quadrature rule with nodes y_i and weights w_i, seen from one end of a law's range."""

    #: |y_i - end| / |E y - end|, (nodes,).
    distances: Floats
    #: sqrt(w_i) P_n(y_i), (degrees, nodes), with the sign that makes P_n positive at that end.
    polynomials: Floats


@functools.lru_cache(maxsize=32)
def radau_rule(law: Distribution, side: int, size: int) -> EndRule:
    """A Gauss-Radau rule of `size` nodes, with one at the lower (`side` = -1) or upper (1) end."""
    from scipy.linalg import eigh_tridiagonal

    size = _available(law, size)
    low, high = law.support if law.is_bounded() else law.mean() + law.reach()
    end = high if side > 0 else low
    if law.spec["name"] == "lognormal":
        return _lognormal_rule(law, side, end, size)
    # The Jacobi matrix of the distance from that end.
    diagonal = side * (end - law.alpha[:size])
    off_diagonal = law.beta[: size - 1]
    mean_distance = diagonal[0]
    # It gets the eigenvalue 0 if we lower its last entry until the last pivot of L D L^T vanishes.
    pivot = diagonal[0]
    for n in range(1, size - 1):
        pivot = diagonal[n] - off_diagonal[n - 1] ** 2 / pivot if pivot > 0 else 0
    # A law with atoms may have a node at the end already, or no more polynomials.
    if law.beta[size - 1] != 0 and pivot > 0:
        diagonal[-1] = min(diagonal[-1], off_diagonal[-1] ** 2 / pivot)
    nodes, vectors = eigh_tridiagonal(diagonal / mean_distance, off_diagonal / mean_distance)
    signs = (-1.0) ** np.arange(size)
    return EndRule(distances=np.maximum(nodes, 0), polynomials=vectors * signs[:, None])


def _lognormal_rule(law: Distribution, side: int, end: float, size: int) -> EndRule:
    """The trapezoidal rule in the normal z; Gauss nodes would span too many orders of magnitude."""
    step = 0.125
    z = np.arange(-16, 36, step)
    y = law.at_normal(z)
    root_weights = np.exp(-(z**2) / 4) * (step / (2 * np.pi) ** 0.5) ** 0.5
    polynomials = law.polynomials(y, min(size, 48) - 1) * root_weights
    signs = float(side) ** np.arange(len(polynomials))
    distances = np.maximum((end - y) / (end - law.mean()), 0)
    return EndRule(distances=distances, polynomials=polynomials * signs[:, None])

"""Gauss rules of a distribution, from its recurrence."""

import functools

import numpy as np

from ..arrays import Floats
from .distributions import Distribution


def gauss_rule(law: Distribution, size: int) -> tuple[Floats, Floats]:
    """Nodes and weights; fewer than `size` if the recurrence ends earlier."""
    from scipy.linalg import eigvalsh_tridiagonal

    size = _available(law, size)
    nodes = law.of_root(eigvalsh_tridiagonal(law.alpha[:size], law.beta[: size - 1]))
    with np.errstate(all="ignore"):  # unlike the eigenvectors, this is right for tiny weights too
        return nodes, np.nan_to_num(1 / np.sum(law.polynomials(nodes, size - 1) ** 2, axis=0))


def _available(law: Distribution, size: int) -> int:
    return min(size, len(law.beta), int(np.count_nonzero(law.beta)) + 1)


@functools.lru_cache(maxsize=32)
def radau_rule(law: Distribution, side: int, size: int) -> tuple[Floats, Floats]:
    """A Gauss-Radau rule with its fixed node at the lower (-1) or the upper (1) end.

    Returns the nodes' distances from that end over the mean's, and by n the roots of the weights
    times P_n, with the sign that makes P_n positive at that end.
    """
    from scipy.linalg import eigh_tridiagonal

    size = _available(law, size)
    end = law.support[side > 0] if law.is_bounded() else law.mean() + law.reach()[int(side > 0)]
    if law.spec["name"] == "lognormal":  # its nodes would span too many orders of magnitude
        z = np.arange(-16, 36, 0.125)
        y, roots = law.at_normal(z), np.exp(-(z**2) / 4) * (0.125 / (2 * np.pi) ** 0.5) ** 0.5
        values = law.polynomials(y, min(size, 48) - 1) * roots
        distances = np.maximum((end - y) / (end - law.mean()), 0)
        return distances, values * float(side) ** np.arange(len(values))[:, None]
    alpha, beta = side * (end - law.alpha[:size]), law.beta[: size - 1]
    scale, pivot = alpha[0], alpha[0]
    for n in range(1, size - 1):
        pivot = alpha[n] - beta[n - 1] ** 2 / pivot if pivot > 0 else 0
    # A law with atoms may have a node at the end already, or no more polynomials.
    if law.beta[size - 1] and pivot > 0 and beta[-1] ** 2 / pivot < alpha[-1]:
        alpha[-1] = beta[-1] ** 2 / pivot
    nodes, vectors = eigh_tridiagonal(alpha / scale, beta / scale)
    return np.maximum(nodes, 0), vectors * (-1.0) ** np.arange(size)[:, None]

"""The leading modes of a covariance matrix, given by its product with a vector."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import InputError

_TIE = 1e-4
_ROUNDING = 1e-9  # of the largest eigenvalue


class Modes(NamedTuple):
    """Leading modes of a kernel."""

    #: sqrt(lambda_m) phi_m at the lattice's nodes.
    table: Floats
    #: The lambda_m.
    values: Floats
    #: The integral of kernel(x, x), which is the sum of all lambda_m.
    trace: float
    #: kernel(x, x) at the lattice's nodes; one number if it is the same at all.
    diagonal: Floats | float


def leading_modes(
    product: Callable, diagonal: Floats | float, weights: Floats, count: int
) -> Modes:
    """At most `count` modes, for nodes with these quadrature `weights`."""
    from scipy.sparse import linalg

    root, n = np.sqrt(weights), len(weights)
    operator = linalg.LinearOperator((n, n), lambda v: root * product(root * v.ravel()), dtype="d")
    generator = np.random.default_rng(0)
    # A few more than wanted, so that a multiple eigenvalue at the cut is found whole.
    values, vectors = linalg.eigsh(operator, count + 6, v0=generator.standard_normal(n), tol=1e-11)
    has_negative_variance = np.min(diagonal) < -1e-8 * np.max(diagonal)
    if has_negative_variance or values.min() < -1e-8 * np.abs(values).max() or values.max() <= 0:
        raise InputError("the kernel is not positive semidefinite, so it is no covariance")
    order = np.argsort(-values)[: np.count_nonzero(values > _ROUNDING * values.max())]
    values = values[order]
    table = np.array([product(root * v) for v in vectors[:, order].T]) / np.sqrt(values)[:, None]
    _settle(table, values, root, generator)
    return Modes(table[:count], values[:count], float(np.sum(weights * diagonal)), diagonal)


def further_modes(product: Callable, weights: Floats, known: Modes, count: int) -> Modes:
    """The `known` modes and more, at most `count` in all, by a randomised Nyström method.

    The new ones are only near the eigenfunctions, but the covariance that all leave out is still
    positive, and its trace is exact. That takes a fraction of the time.
    """
    from scipy import linalg

    root, generator = np.sqrt(weights), np.random.default_rng(count)

    def rest(vectors: Floats) -> Floats:
        loads = root * vectors
        return np.array([product(load) for load in loads]) - loads @ known.table.T @ known.table

    basis = generator.standard_normal((count - len(known.table) + 20, len(root)))
    for _ in range(2):
        basis = linalg.qr((root * rest(basis)).T, mode="economic")[0].T
    images, least = rest(basis), _ROUNDING * known.values[0]
    values, vectors = np.linalg.eigh(root * basis @ images.T)
    factor = (vectors[:, values > least] / np.sqrt(values[values > least])).T @ images
    values, vectors = np.linalg.eigh(weights * factor @ factor.T)
    values, table = values[::-1], vectors[:, ::-1].T @ factor
    _settle(table, values, root, generator)
    table, values = np.vstack([known.table, table]), np.append(known.values, values)
    return known._replace(table=table[:count], values=values[:count])


def _settle(table: Floats, values: Floats, root: Floats, generator: np.random.Generator) -> None:
    """Signs, and the basis of a multiple eigenvalue, must not be left to rounding. A rotation
    among modes leaves their covariance as it is."""
    for group in np.split(table, np.flatnonzero(values[1:] < (1 - _TIE) * values[:-1]) + 1):
        probes = root * generator.standard_normal((len(group), len(root)))
        turn, triangle = np.linalg.qr(group @ probes.T)
        group[:] = (turn * np.sign(np.diag(triangle))).T @ group

"""The leading modes of a covariance kernel on a set of nodes. Nothing here is collective.

With the matrix C_ij = kernel(x_i, x_j) and the diagonal matrix W of the nodes' quadrature weights,
Nyström's method solves C W phi = lambda phi, with phi^T W phi = 1. Its symmetric form is

    W^(1/2) C W^(1/2) v = lambda v,   v = W^(1/2) phi.

A *mode* is sqrt(lambda) phi, so that the products of all modes sum to C.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .. import fitted
from ..arrays import Floats
from ..errors import InputError

#: Eigenvalues below this fraction of the largest are rounding, and their modes are dropped.
_ROUNDING = 1e-9
#: A negative eigenvalue or variance beyond this fraction of the largest is no rounding.
_NEGATIVE = 1e-8
#: The relative accuracy of the Lanczos iteration, well below `_ROUNDING`.
_LANCZOS_TOLERANCE = 1e-11


class CovarianceMatrix(NamedTuple):
    """The matrix C, which need not be stored."""

    #: v -> C v.
    product: Callable[[Floats], Floats]
    #: kernel(x, x) at the nodes; one number if it is the same at all.
    diagonal: Floats | float
    #: The values at the nodes from which kernel(x, x) is interpolated, if those are other ones.
    for_interpolation: Floats | None = None
    #: An eigenvalue of this size may be rounding, even if none is much larger.
    rounding: float = 0.0


class Modes(NamedTuple):
    """Leading modes of a kernel, by falling eigenvalue."""

    #: sqrt(lambda_m) phi_m at the nodes: (modes, nodes).
    table: Floats
    #: The lambda_m.
    eigenvalues: Floats
    #: The integral of kernel(x, x), which is the sum of all lambda_m.
    trace: float
    #: The values at the nodes from which kernel(x, x) is interpolated; or its one value.
    diagonal: Floats | float


def leading_modes(matrix: CovarianceMatrix, weights: Floats, count: int) -> Modes:
    """At most `count` modes, by the Lanczos method, for nodes with these quadrature `weights`."""
    from scipy.sparse import linalg

    root_weights = np.sqrt(weights)
    num_nodes = len(weights)

    def symmetric_product(vector: Floats) -> Floats:
        return root_weights * matrix.product(root_weights * vector.ravel())

    generator = np.random.default_rng(0)
    eigenvalues, vectors = linalg.eigsh(
        linalg.LinearOperator((num_nodes, num_nodes), symmetric_product, dtype="d"),
        k=count + fitted.KL_SPARE_EIGENVALUES,
        v0=generator.standard_normal(num_nodes),
        tol=_LANCZOS_TOLERANCE,
    )
    _check_semidefinite(eigenvalues + matrix.rounding, matrix.diagonal)
    least = max(_ROUNDING * eigenvalues.max(), matrix.rounding)
    order = np.argsort(-eigenvalues)[: max(np.count_nonzero(eigenvalues > least), 1)]
    eigenvalues = eigenvalues[order]
    # sqrt(lambda) phi = C W^(1/2) v / sqrt(lambda) holds at nodes of weight 0 too.
    images = np.array([matrix.product(root_weights * vector) for vector in vectors[:, order].T])
    table = images / np.sqrt(eigenvalues)[:, None]
    _make_reproducible(table, eigenvalues, root_weights, generator)
    return Modes(
        table=table[:count],
        eigenvalues=eigenvalues[:count],
        trace=float(np.sum(weights * matrix.diagonal)),
        diagonal=matrix.diagonal if matrix.for_interpolation is None else matrix.for_interpolation,
    )


def _check_semidefinite(eigenvalues: Floats, diagonal: Floats | float) -> None:
    has_negative_variance = np.min(diagonal) < -_NEGATIVE * np.max(diagonal)
    has_negative_eigenvalue = eigenvalues.min() < -_NEGATIVE * np.abs(eigenvalues).max()
    if has_negative_variance or has_negative_eigenvalue or eigenvalues.max() <= 0:
        raise InputError("the kernel is not positive semidefinite, so it is no covariance")


def further_modes(matrix: CovarianceMatrix, weights: Floats, known: Modes, count: int) -> Modes:
    """The `known` modes and further ones, at most `count` in all, by a randomised Nyström method.

    Let R be C less the covariance of the known modes. A few power steps on random vectors give
    orthonormal columns Q that nearly span the leading eigenvectors of W^(1/2) R W^(1/2). With
    Y = R W^(1/2) Q, the new modes are the exact ones of Y (Q^T W^(1/2) Y)^-1 Y^T.

    They are only near the eigenfunctions of C, but the covariance that all leave out is still
    positive, and its trace is exact. That takes a fraction of the time.
    """
    from scipy import linalg

    root_weights = np.sqrt(weights)
    generator = np.random.default_rng(count)

    def remainder_times(vectors: Floats) -> Floats:
        """R W^(1/2) v for each row v of an array (vectors, nodes)."""
        weighted = root_weights * vectors
        of_whole_kernel = np.array([matrix.product(row) for row in weighted])
        return of_whole_kernel - weighted @ known.table.T @ known.table

    num_vectors = count - len(known.table) + fitted.KL_OVERSAMPLING
    basis = generator.standard_normal((num_vectors, len(weights)))  # Q^T
    for _ in range(fitted.KL_POWER_STEPS):
        columns, _ = linalg.qr((root_weights * remainder_times(basis)).T, mode="economic")
        basis = columns.T
    images = remainder_times(basis)  # Y^T

    # Write that approximation of R as factor^T factor.
    ritz_values, ritz_vectors = np.linalg.eigh(root_weights * basis @ images.T)
    is_significant = ritz_values > max(_ROUNDING * known.eigenvalues.max(), matrix.rounding)
    factor = (ritz_vectors[:, is_significant] / np.sqrt(ritz_values[is_significant])).T @ images

    # Rotate the factor's rows until they are orthogonal in W; then they are modes.
    rising_eigenvalues, rotation = np.linalg.eigh(weights * factor @ factor.T)
    new_eigenvalues = rising_eigenvalues[::-1]
    new_table = rotation[:, ::-1].T @ factor
    _make_reproducible(new_table, new_eigenvalues, root_weights, generator)
    return known._replace(
        table=np.vstack([known.table, new_table])[:count],
        eigenvalues=np.append(known.eigenvalues, new_eigenvalues)[:count],
    )


def _make_reproducible(
    table: Floats, eigenvalues: Floats, root_weights: Floats, generator: np.random.Generator
) -> None:
    """Fix in place the modes' signs, and the basis of each multiple eigenvalue.

    Rounding would otherwise choose them. The modes of one eigenvalue are rotated until their
    products with fixed random vectors form a triangle with a positive diagonal. A rotation among
    modes leaves their covariance as it is.
    """
    is_below_previous = eigenvalues[1:] < (1 - fitted.KL_EIGENVALUE_TIE) * eigenvalues[:-1]
    for tied_modes in np.split(table, np.flatnonzero(is_below_previous) + 1):
        probes = root_weights * generator.standard_normal((len(tied_modes), len(root_weights)))
        rotation, triangle = np.linalg.qr(tied_modes @ probes.T)
        tied_modes[:] = (rotation * np.sign(np.diag(triangle))).T @ tied_modes

"""The three-term recurrences of orthonormal polynomials, as two arrays of length `TERMS`:

y P_n = beta[n] P_(n+1) + alpha[n] P_n + beta[n-1] P_(n-1),    P_0 = 1.
"""

from collections import deque

import numpy as np

from ..arrays import Floats

MAX_DEGREE = 200
#: The quantity multiplies two polynomials, one of a degree more.
TERMS = 2 * MAX_DEGREE + 2


def single_polynomial(degree: int, size: int) -> Floats:
    """The first `size` coefficients of P_degree itself: a unit vector."""
    return np.eye(1, size, degree).ravel()


def times(coefficients: Floats, alpha: Floats, beta: Floats) -> Floats:
    """The coefficients of y p(y) in P_0, P_1, ..., given those of the polynomial p."""
    result = alpha * coefficients
    result[1:] += beta[:-1] * coefficients[:-1]
    result[:-1] += beta[:-1] * coefficients[1:]
    return result


def jacobi(a: float, b: float) -> tuple[Floats, Floats]:
    """The recurrence of the density (1 + y)^(a - 1) (1 - y)^(b - 1)."""
    n = np.arange(1, TERMS)
    s = 2 * n + a + b
    alpha = (a - b) * (a + b - 2) / ((s - 2) * s)
    squares = 4 * (n + 1) * (n + a) * (n + b) * (n + a + b - 1) / (s**2 * (s + 1) * (s - 1))
    variance = 4 * a * b / ((a + b) ** 2 * (a + b + 1))
    return np.append((a - b) / (a + b), alpha), np.sqrt(np.append(variance, squares))


def stieltjes_wigert(log_std: float) -> tuple[Floats, Floats]:
    """The recurrence of the log-normal law with the median 1."""
    n = np.arange(TERMS)
    v = log_std**2
    alpha = np.exp(v * (n - 0.5)) * (np.exp(v * (n + 1)) + np.expm1(v * n))
    return alpha, np.exp(v * (3 * n + 1) / 2) * np.sqrt(np.expm1(v * (n + 1)))


def lanczos(y: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The recurrence of the discrete measure with these `weights` at the points `y`.

    This is Lanczos's method for the matrix diag(y), whose vectors are sqrt(weights) P_n(y). If the
    points run out, the remaining beta are zero.
    """
    centre = (y.max() + y.min()) / 2
    rounding = 1e-12 * (np.ptp(y) / 2)
    centred = y - centre
    # Only a measure with few points loses its orthogonality within these terms.
    num_remembered = TERMS if len(y) < 5 * TERMS else 2
    current = np.sqrt(weights / weights.sum())
    remembered = deque([current], maxlen=num_remembered)
    alpha = np.full(TERMS, centred @ current**2)
    beta = np.zeros(TERMS)
    for n in range(TERMS):
        following = centred * current
        alpha[n] = following @ current
        earlier = np.array(remembered)
        for _ in range(2):  # Gram-Schmidt twice, against rounding
            following -= (earlier @ following) @ earlier
        length = np.linalg.norm(following)
        if length <= rounding:
            break
        beta[n] = length
        current = following / length
        remembered.append(current)
    # Rounding must not give a symmetric law diagonal entries, each of which costs a matrix.
    alpha[np.abs(alpha) < rounding] = 0
    return alpha + centre, beta


def gauss_panels(edges: Floats) -> tuple[Floats, Floats]:
    """Gauss nodes (panels, 12) between consecutive `edges`, and the weights for a length of 2."""
    t, weights = np.polynomial.legendre.leggauss(12)
    return edges[:-1, None] + np.diff(edges)[:, None] * (t + 1) / 2, weights

"""The three-term recurrences (alpha, beta) of orthonormal polynomials."""

import numpy as np

from ..arrays import Floats

MAX_DEGREE = 200
#: The quantity multiplies two polynomials, one of a degree more.
TERMS = 2 * MAX_DEGREE + 2


def times(coefficients: Floats, alpha: Floats, beta: Floats) -> Floats:
    """The coefficients of a polynomial after multiplying it by its variable."""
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
    n, v = np.arange(TERMS), log_std**2
    alpha = np.exp(v * (n - 0.5)) * (np.exp(v * (n + 1)) + np.expm1(v * n))
    return alpha, np.exp(v * (3 * n + 1) / 2) * np.sqrt(np.expm1(v * (n + 1)))


def lanczos(y: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The recurrence of a discrete measure."""
    centre, radius = (y.max() + y.min()) / 2, np.ptp(y) / 2
    t = y - centre
    # Only a measure with few points loses its orthogonality within these terms.
    memory = TERMS if len(y) < 5 * TERMS else 2
    basis = [np.sqrt(weights / weights.sum())]
    alpha, beta = np.full(TERMS, t @ basis[0] ** 2), np.zeros(TERMS)
    for n in range(TERMS):
        vector, earlier = t * basis[-1], np.array(basis)
        alpha[n] = vector @ basis[-1]
        for _ in range(2):
            vector -= (earlier @ vector) @ earlier
        if (length := np.linalg.norm(vector)) <= 1e-12 * radius:
            break
        beta[n], basis = length, [*basis, vector / length][-memory:]
    # Rounding must not give a symmetric law diagonal entries, each of which costs a matrix.
    alpha[np.abs(alpha) < 1e-12 * radius] = 0
    return alpha + centre, beta


def gauss_panels(edges: Floats) -> tuple[Floats, Floats]:
    """Gauss nodes (panels, 12), and the weights on a panel of length 2."""
    t, weights = np.polynomial.legendre.leggauss(12)
    return edges[:-1, None] + np.diff(edges)[:, None] * (t + 1) / 2, weights

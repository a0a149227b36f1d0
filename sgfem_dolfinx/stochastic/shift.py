"""The shift of Hermite polynomials, P_n(y + t) = the sum of L(t)[n, k] P_k(y), as a sweep.

On a set that holds the predecessors of its members, E[exp(t . y) P_n P_k] = E[exp(t . y)] L L^T and
L(t)^-1 = L(-t). In each parameter L is a scaled Pascal matrix, and so a product of bidiagonal ones.
"""

from collections.abc import Container, Sequence

import numpy as np

from .indices import Index, factors, shifted

#: v[target] += factor * t[mode] * v[source], with modes counted from 0. `step` in kernels.c.
STEP = np.dtype([("target", "i4"), ("source", "i4"), ("mode", "i4"), ("factor", "f8")], align=True)


def shift_steps(indices: Sequence[Index], modes: Container[int]) -> np.ndarray:
    """The steps that apply L in place, if t_m is zero but for the m in `modes`."""
    place = {nu: i for i, nu in enumerate(indices)}
    links = [
        (i, place[shifted(nu, m, -1)], m - 1, n)
        for i, nu in enumerate(indices)
        for m, n in factors(nu)
        if m in modes
    ]
    table = np.array(links, dtype=np.int64).reshape(-1, 4)
    counts = table[:, 3]
    target, source, mode, degree = np.repeat(table, counts, axis=0).T
    rounds = np.arange(len(degree)) - np.repeat(np.cumsum(counts) - counts, counts)
    steps = np.zeros(len(degree), STEP)
    steps["target"], steps["source"], steps["mode"], steps["factor"] = (
        target,
        source,
        mode,
        degree**-0.5,
    )
    return steps[np.lexsort((-degree, rounds, mode))]


def transposed(steps: np.ndarray) -> np.ndarray:
    """The steps of the transposed matrix."""
    result = steps[::-1].copy()
    result["target"], result["source"] = steps["source"][::-1], steps["target"][::-1]
    return result


def inverted(steps: np.ndarray) -> np.ndarray:
    """The steps of the inverse."""
    result = steps.copy()
    result["factor"] *= -1
    return result

"""The shift of Hermite polynomials, P_n(y + t) = the sum of L(t)[n, k] P_k(y), as a sweep.

On a set that holds the predecessors of its members, E[exp(t . y) P_n P_k] = E[exp(t . y)] L L^T and
L(t)^-1 = L(-t). In each parameter L is a scaled Pascal matrix, and so a product of bidiagonal ones.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ...arrays import Floats
from ...fields.coefficient import Coefficient
from ...stochastic.indices import Index, table_of

#: v[target] += factor * t[mode] * v[source], with modes counted from 0. `step` in kernels.c.
STEP = np.dtype([("target", "i4"), ("source", "i4"), ("mode", "i4"), ("factor", "f8")], align=True)


def steps_of(field: Coefficient, indices: Sequence[Index]) -> np.ndarray:
    """The steps of L on these indices, for the modes of a log-normal field."""
    terms = field.terms(max(map(len, indices)))
    return shift_steps(indices, {m for term in terms for m in term})


def shift_steps(indices: Sequence[Index], modes: Collection[int]) -> np.ndarray:
    """The steps that apply L in place, if t_m is zero but for the m in `modes`."""
    own = table_of(indices)
    links = np.column_stack([own.rows, own.find(own.lowered), own.parameters - 1, own.degrees])
    table = links[np.isin(own.parameters, list(modes))]
    assert np.all(table[:, 1] >= 0), "a predecessor is missing"
    counts = table[:, 3]
    target, source, mode, degree = np.repeat(table, counts, axis=0).T
    rounds = np.arange(len(degree)) - np.repeat(np.cumsum(counts) - counts, counts)
    steps = np.zeros(len(degree), STEP)
    steps["target"], steps["source"] = target, source
    steps["mode"], steps["factor"] = mode, degree**-0.5
    return steps[np.lexsort((-degree, rounds, mode))]


def run_steps(steps: np.ndarray, t: Mapping[int, Floats], rows: Floats) -> None:
    """Apply the steps in place, where no kernel does; t[mode] has the shape of a row."""
    for target, source, mode, factor in steps.tolist():
        rows[target] += factor * t[mode] * rows[source]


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

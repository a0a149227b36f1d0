"""The shift L of Hermite polynomials, P_n(y + t) = sum_k L(t)[n, k] P_k(y), as a list of steps.

The P_n are orthonormal for standard normal y, and t has the modes of log a at one point in space.

The *predecessors* of an index n are the n - e_m. On a set that holds those of all its members,

    E[exp(t . y) P_n P_k] = E[exp(t . y)] (L L^T)[n, k]    and    L(t)^-1 = L(-t).

In each parameter L is a scaled Pascal matrix, and so a product of bidiagonal ones. It thus applies
in place to an array with one row for each index, by *steps* that add a multiple of one row to
another. A list of steps is a *sweep*. It does not depend on t, so one serves all points.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ...arrays import Floats
from ...fields.coefficient import Coefficient
from ...stochastic.indices import Index, table_of

#: rows[target] += factor * t[mode] * rows[source], with modes counted from 0. `step` in kernels.c.
STEP = np.dtype([("target", "i4"), ("source", "i4"), ("mode", "i4"), ("factor", "f8")], align=True)

#: An array of `STEP`s, in the order in which they apply.
Steps = np.ndarray


def steps_of(field: Coefficient, indices: Sequence[Index]) -> Steps:
    """The steps of L on these indices, for the modes of a log-normal field."""
    parameters = max(map(len, indices))
    modes = {m for term in field.terms(parameters) for m in term}
    return shift_steps(indices, modes)


def shift_steps(indices: Sequence[Index], modes: Collection[int]) -> Steps:
    """The steps that apply L in place, if t_m is zero but for the m in `modes`, counted from 1.

    The parameters take turns. In the rounds r = 0, 1, ... of parameter m, each index n with a
    degree n_m > r takes one step, the highest degrees first:

        rows[n] += t_m / sqrt(n_m) * rows[n - e_m].
    """
    table = table_of(indices)  # it has an entry for each degree n_m that is not zero
    entries = np.flatnonzero(np.isin(table.parameters, list(modes)))
    predecessors = table.find(table.lowered)
    assert np.all(predecessors[entries] >= 0), "a predecessor is missing"

    # An entry of degree n_m takes n_m steps, one in each round.
    counts = table.degrees[entries]
    entry_of_step = np.repeat(entries, counts)
    first_steps = np.cumsum(counts) - counts
    rounds = np.arange(len(entry_of_step)) - np.repeat(first_steps, counts)
    degrees = table.degrees[entry_of_step]

    steps = np.zeros(len(entry_of_step), STEP)
    steps["target"] = table.rows[entry_of_step]
    steps["source"] = predecessors[entry_of_step]
    steps["mode"] = table.parameters[entry_of_step] - 1
    steps["factor"] = degrees**-0.5
    by_mode_round_and_falling_degree = np.lexsort((-degrees, rounds, steps["mode"]))
    return steps[by_mode_round_and_falling_degree]


def run_steps(steps: Steps, t: Mapping[int, Floats], rows: Floats) -> None:
    """Apply the steps to `rows` in place, with NumPy. Each t[mode] has the shape of a row."""
    for target, source, mode, factor in steps.tolist():
        rows[target] += factor * t[mode] * rows[source]


def transposed(steps: Steps) -> Steps:
    """The steps of the transposed matrix: in reverse order, each from its target to its source."""
    backward = steps[::-1]
    result = backward.copy()
    result["target"] = backward["source"]
    result["source"] = backward["target"]
    return result


def inverted(steps: Steps) -> Steps:
    """The steps of L^-1 = L(-t), given those of L."""
    result = steps.copy()
    result["factor"] *= -1
    return result

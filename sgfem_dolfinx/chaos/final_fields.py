"""The solutions that a finished run hands out.

The quantity is corrected by residuals, so it has the effect of parameters that no index uses. The
solutions do not. So they get the terms that the goals' variance needs, each from its residual.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import LimitError
from ..parallel import total
from ..stochastic.indices import Index, IndexSet
from ..stochastic.products import significant
from ..system.load_expansion import LoadExpansion
from .memory import check_memory
from .operator import Operator
from .quantity import Correction
from .solver import Solved

_LEFT_OUT = 0.2  # of a goal's deviation, as independent noise; that lowers it by 2%
_ROUNDING = 1e-10  # of its mean
_STEPS, _SOLVED = 8, 0.02  # of steepest descent, and the share of the residual that may be left


class Fields(NamedTuple):
    """Solutions on an index set that starts with their level's."""

    indices: IndexSet
    #: The primal solution and each dual one, each (indices, owned unknowns).
    values: list[Floats]
    #: What to tell the user if some terms did not fit.
    warnings: Sequence[str] = ()


def final_fields(solved: Solved, corrections: Sequence[Correction]) -> Fields:
    """The level's solutions, with the terms that these goals need. Collective."""
    level, system = solved.level, solved.level.system
    shares: dict[Index, float] = {}
    for correction in corrections:
        for index, share in _missing(correction, level.indices).items():
            shares[index] = max(shares.get(index, 0.0), share)
    wanted = sorted(shares, key=lambda index: (-round(shares[index], 6), len(index), index))
    indices, warnings = level.indices, list[str]()
    while wanted:
        try:
            larger = level.operator.admissible(system.model, level.indices | wanted)
            check_memory(system.model, level.variant, larger, system.grid)
        except LimitError as error:
            warnings.append(
                "the solution's own deviation lacks some terms that matter to the goal, as "
                f"{error}; the goal's statistics have them all"
            )
            wanted = wanted[: len(wanted) // 2]
        else:
            indices = larger
            break
    if len(indices) == len(level.indices):
        return Fields(indices, solved.fields, warnings[:1])
    operator = level.with_indices(indices).operator
    pairs = zip(operator.loads, solved.fields, strict=True)
    return Fields(
        indices, [_extended(operator, load, known) for load, known in pairs], warnings[:1]
    )


def _missing(correction: Correction, present: IndexSet) -> dict[Index, float]:
    """The fewest indices that hold nearly all the variance that the `present` ones lack, each with
    its share of the deviation."""
    pairings, rows = correction.pairings, correction.rows
    squares = np.bincount(pairings.row, (pairings.data * correction.norms) ** 2, len(rows))
    deviation = max(correction.rough_std, float(np.sqrt(squares.sum())))
    if deviation <= _ROUNDING * abs(correction.plain.mean()):
        return {}
    sizes = np.where([index in present for index in rows], 0.0, np.sqrt(squares)) / deviation
    return {
        rows[i]: float(sizes[i]) for i in np.flatnonzero(significant(sizes, _LEFT_OUT)).tolist()
    }


def _extended(operator: Operator, load: LoadExpansion, known: Floats) -> Floats:
    """A solution with its `known` first rows, and the others solved for by steepest descent."""
    system, new = operator.system, slice(len(known), None)
    free = system.free[: system.space.halo.owned]
    values = np.zeros((len(operator.indices), len(free)))
    values[: len(known)] = known

    def residual_of(candidate: Floats) -> Floats:
        residual = operator.residual(load, candidate) * free
        residual[: len(known)] = 0
        return residual

    residual, step = residual_of(values), np.empty_like(values)
    first = system.comm.allreduce(np.vdot(residual, residual))
    for _ in range(_STEPS):
        if system.comm.allreduce(np.vdot(residual, residual)) <= _SOLVED**2 * first:
            break
        operator.precondition(residual, step)
        step[: len(known)] = 0
        image = residual - residual_of(values + step)
        gain, energy = total(system.comm, [np.vdot(step, residual), np.vdot(step, image)])
        if energy <= 0:  # the residual was rounding
            break
        values[new] += gain / energy * step[new]
        residual -= gain / energy * image
    return values

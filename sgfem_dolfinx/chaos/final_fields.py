"""The solutions that a finished run hands out.

The quantity is corrected by residuals, so it has the effect of parameters that no index uses. The
solutions do not. So they get the further indices that the goals' variance needs. The coefficients
of those come from the residual, while the level's own coefficients stay as they are.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import fitted
from ..arrays import Floats
from ..errors import LimitError
from ..parallel import total
from ..stochastic.indices import Index, IndexSet
from ..stochastic.products import significant
from ..system.load_expansion import LoadExpansion
from .level import ChaosLevel
from .memory import check_memory
from .operator import Operator
from .quantity import Correction
from .solver import Solved

_ROUNDING = 1e-10  # a goal's deviation below this share of its mean is no real one


class Fields(NamedTuple):
    """Solutions on an index set that starts with their level's."""

    indices: IndexSet
    #: The primal solution and each dual one, each (indices, owned unknowns).
    values: list[Floats]
    #: What to tell the user if some terms did not fit.
    warnings: Sequence[str] = ()


def final_fields(solved: Solved, corrections: Sequence[Correction]) -> Fields:
    """The level's solutions, with the further indices that these quantities need. Collective."""
    level = solved.level
    indices, warnings = _as_many_as_fit(level, _wanted_indices(corrections, level.indices))
    if len(indices) == len(level.indices):
        return Fields(indices, solved.fields, warnings)
    operator = level.with_indices(indices).operator
    values = [
        _extended(operator, load, known)
        for load, known in zip(operator.loads, solved.fields, strict=True)
    ]
    return Fields(indices, values, warnings)


def _wanted_indices(corrections: Sequence[Correction], present: IndexSet) -> list[Index]:
    """The indices that any of the quantities misses, the most important first."""
    shares: dict[Index, float] = {}
    for correction in corrections:
        for index, share in _missing(correction, present).items():
            shares[index] = max(shares.get(index, 0.0), share)
    # Rounding must not settle ties.
    return sorted(shares, key=lambda index: (-round(shares[index], 6), len(index), index))


def _missing(correction: Correction, present: IndexSet) -> dict[Index, float]:
    """The fewest indices that hold nearly all of a quantity's variance that the `present` lack.

    Each index k comes with the norm of its terms r_k(z_n) P_k P_n, as a share of the deviation.
    """
    pairings, rows = correction.pairings, correction.rows
    squared_terms = (pairings.data * correction.norms) ** 2
    variances = np.bincount(pairings.row, weights=squared_terms, minlength=len(rows))
    deviation = max(correction.rough_std, float(np.sqrt(variances.sum())))
    if deviation <= _ROUNDING * abs(correction.plain.mean()):
        return {}
    is_present = [index in present for index in rows]
    shares = np.where(is_present, 0.0, np.sqrt(variances)) / deviation
    needed = np.flatnonzero(significant(shares, fitted.LEFT_OUT_OF_FIELDS))
    return {rows[i]: float(shares[i]) for i in needed.tolist()}


def _as_many_as_fit(level: ChaosLevel, wanted: list[Index]) -> tuple[IndexSet, list[str]]:
    """The level's indices with the `wanted` ones, and any warning for the user. Collective.

    While memory or another limit forbids so many, the later half of them is given up.
    """
    model = level.system.model
    warnings: list[str] = []
    while wanted:
        try:
            indices = level.operator.admissible(model, level.indices | wanted)
            check_memory(model, level.variant, indices, level.system.grid)
        except LimitError as error:
            if not warnings:
                warnings.append(
                    "the solution's own deviation lacks some terms that matter to the goal, as "
                    f"{error}; the goal's statistics have them all"
                )
            wanted = wanted[: len(wanted) // 2]
        else:
            return indices, warnings
    return level.indices, warnings


def _extended(operator: Operator, load: LoadExpansion, known: Floats) -> Floats:
    """The solution for a load, (indices, owned unknowns), whose first rows are `known`. Collective.

    The new rows come from preconditioned steepest descent. With the residual r on those rows and
    the direction d = P^-1 r, each step adds d r(d) / B(d, d).
    """
    system, comm = operator.system, operator.system.comm
    known_rows = slice(len(known))
    new_rows = slice(len(known), None)
    is_free = system.free[: system.space.halo.owned]
    values = np.zeros((len(operator.indices), len(is_free)))
    values[known_rows] = known

    def residual_of(solution: Floats) -> Floats:
        residual = np.where(is_free, operator.residual(load, solution), 0.0)
        residual[known_rows] = 0
        return residual

    def squared_norm(residual: Floats) -> float:
        return comm.allreduce(np.vdot(residual, residual))

    residual = residual_of(values)
    small_enough = fitted.FIELDS_RESIDUAL**2 * squared_norm(residual)
    direction = np.empty_like(values)
    for _ in range(fitted.FIELDS_STEPS):
        if squared_norm(residual) <= small_enough:
            break
        operator.precondition(residual, direction)
        direction[known_rows] = 0
        image = residual - residual_of(values + direction)  # B(d, .)
        slope, energy = total(comm, [np.vdot(direction, residual), np.vdot(direction, image)])
        if energy <= 0:  # the residual was rounding
            break
        step_length = slope / energy
        values[new_rows] += step_length * direction[new_rows]
        residual -= step_length * image
    return values

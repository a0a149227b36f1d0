"""Guards against: callables of a script's `data` that the forms' polynomials do not yet follow.

Acts: on the cells where a `Fit` misses its callable.
Adds: the change of each cell's residuals, and of its share in the goal, when the fit moves by what
it misses. Where the data's extremes soften a cell by a factor, as at a jump of a coefficient, the
squared energy errors take that factor too: layers in series conduct like the softest.
Constants: none.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...data.fitted import Fit, FittedData
from ...estimation.residuals import Indicators
from ...parallel import collective, largest
from ...system.parametric_system import ParametricSystem
from ..residuals import ChaosLevelResiduals, ChaosResiduals
from .data_changes import STEP, DataChanges, cell_unknowns


class _CellErrors(NamedTuple):
    #: The squared energy errors, (solutions, cells).
    squares: Floats
    #: The goals' errors, (goals, cells).
    goals: Floats


def added(r: ChaosResiduals, so_far: Indicators) -> Indicators | None:
    errors, grid = r.level.once(_cell_errors), r.system.grid
    if errors is None:
        return None

    def on_edges(by_cell: Floats) -> Floats:
        return grid.sum_on_edges(by_cell[:, None] / grid.cell_edges.shape[1])

    own = [r.level.solutions.index(s) for s in r.solutions]
    edges = np.array([on_edges(errors.squares[solution]) for solution in own])
    if len(own) == 1:
        return Indicators(edges=edges)
    return Indicators(edges=edges, data=on_edges(errors.goals[own[1] - 1]))


def _cell_errors(level: ChaosLevelResiduals) -> _CellErrors | None:
    """Summed over the callables, whose errors must not cancel; None if all fits are exact."""
    system, parts = level.system, []
    for key in system.grid.data:
        if isinstance(key, FittedData):
            fit = _fit(system, key)
            if largest(system.comm, fit.moved - fit.values):
                parts.append(_errors_of(level, key, fit))
    if not parts:
        return None
    return _CellErrors(
        squares=np.sum([part.squares for part in parts], axis=0),
        goals=np.sum([part.goals for part in parts], axis=0),
    )


def _fit(system: ParametricSystem, data: FittedData) -> Fit:
    def compute(_: list, cells: Ints) -> list[Floats]:
        fit = data.fit(system.grid, cells)
        return [fit.moved, fit.least, fit.most]

    keys = [(data, "moved"), (data, "least"), (data, "most")]
    with collective(system.comm):
        moved, least, most = system.cache.get(keys, compute)
    return Fit(values=system.grid.data[data], moved=moved, least=least, most=most)


def _errors_of(level: ChaosLevelResiduals, key: FittedData, fit: Fit) -> _CellErrors:
    space = level.system.space
    diagonal = space.halo.summed(level.system.mean.diagonal())
    unknowns = cell_unknowns(space)
    changes = DataChanges(level.solved, [key], is_in_forms_only=True)
    present = changes.balance({})
    moved = changes.balance({key: fit.values + STEP * (fit.moved - fit.values)})
    residuals = (moved.residuals - present.residuals) / STEP
    squares = np.sum(residuals**2 / np.abs(diagonal[unknowns]), axis=(1, 3))
    goals = np.linalg.norm(moved.goals - present.goals, axis=1) / STEP
    softening = np.ones(len(unknowns))
    if largest(level.system.comm, fit.most - fit.least):
        stiffness = changes.stiffness({})
        for extreme in (fit.least, fit.most):
            softer = changes.stiffness({key: extreme})
            is_softer = (softer > 0) & (softer * softening < stiffness)
            softening[is_softer] = stiffness[is_softer] / softer[is_softer]
    return _CellErrors(squares=squares * softening, goals=goals)

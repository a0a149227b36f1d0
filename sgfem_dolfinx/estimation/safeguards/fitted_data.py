"""Guards against: callables of a script's `data` that the forms' polynomials do not yet follow. The
forms see such a callable by its *fit*, a polynomial on each cell.

Acts: on the cells where a fit misses its callable.
Adds: the change of each cell's residuals, and of its part of the goal, when the fit moves by what
it misses. Where the data's extremes soften a cell by a factor, as at a jump of a coefficient, the
squared energy errors take that factor too: layers in series conduct like the softest.
"""

from typing import NamedTuple

import numpy as np

from ... import fitted
from ...arrays import Floats, Ints
from ...data.fitted import Fit, FittedData
from ...parallel import collective, largest
from ...system.parametric_system import ParametricSystem
from ..residuals import Indicators, LevelResiduals, Residuals
from ..script_data.data_changes import DataChanges


class _CellErrors(NamedTuple):
    """What the misses of fits cause on this rank's cells."""

    #: The squared energy errors, (solutions, cells).
    squares: Floats
    #: The goals' errors, (goals, cells).
    goals: Floats


def added(r: Residuals, so_far: Indicators) -> Indicators | None:
    """What this safeguard adds to the estimate; None if all fits are exact. Collective."""
    errors = r.level.once(_cell_errors)
    if errors is None:
        return None
    grid = r.system.grid
    rows = [r.level.solutions.index(solution) for solution in r.solutions]
    edges = np.array([grid.spread_to_edges(errors.squares[row]) for row in rows])
    if r.dual is None:
        return Indicators(edges=edges)
    _, dual_row = rows
    return Indicators(edges=edges, goal_by_edge=grid.spread_to_edges(errors.goals[dual_row - 1]))


def _cell_errors(level: LevelResiduals) -> _CellErrors | None:
    """The sum of all callables' errors, which must not cancel; None if all fits are exact."""
    system = level.system
    by_callable = []
    for data in system.grid.data:
        if isinstance(data, FittedData):
            fit = _fit(system, data)
            if largest(system.comm, fit.moved - fit.values) != 0:
                by_callable.append(_errors_of(level, data, fit))
    if not by_callable:
        return None
    return _CellErrors(
        squares=np.sum([errors.squares for errors in by_callable], axis=0),
        goals=np.sum([errors.goals for errors in by_callable], axis=0),
    )


def _fit(system: ParametricSystem, data: FittedData) -> Fit:
    """The fit of a callable on all cells. A cell keeps its own until it is split. Collective."""

    def compute(_keys: list[tuple[FittedData, str]], cells: Ints) -> list[Floats]:
        fit = data.fit(system.grid, cells)
        return [fit.moved, fit.least, fit.most]

    keys = [(data, "moved"), (data, "least"), (data, "most")]
    with collective(system.comm):
        moved, least, most = system.cache.get(keys, compute)
    return Fit(values=system.grid.data[data], moved=moved, least=least, most=most)


def _errors_of(level: LevelResiduals, data: FittedData, fit: Fit) -> _CellErrors:
    """The errors that one callable causes, to first order in what its fit misses. Collective.

    If that miss changes a cell's residuals by dr, the cell's squared energy error is the sum of
    dr_i^2 / A_0[i, i] over its unknowns i and the columns, times its `_softening`. Its error of a
    goal is the root mean square of the goal's change.
    """
    system = level.system
    space = system.space
    # `fit.moved` is the fit plus a polynomial that is as large as what it misses. Only forms hold
    # a fit, so the inputs need not be sampled again.
    diagonal = space.halo.summed(system.mean.diagonal())
    columns = level.few_columns()
    changes = DataChanges(columns, [data], is_in_forms_only=True)
    before = changes.balance({})
    after = changes.balance({data: fit.values + fitted.DATA_STEP * (fit.moved - fit.values)})
    dr = (after.residuals - before.residuals) / fitted.DATA_STEP
    by_column = np.sum(dr**2 / np.abs(diagonal[space.cell_unknowns()]), axis=3)
    squares = np.einsum("sk,skc->sc", columns.energy_weights, by_column)
    goals = np.sqrt(columns.goal_weights @ (after.goals - before.goals) ** 2) / fitted.DATA_STEP
    if largest(system.comm, fit.most - fit.least) != 0:  # some cell does not resolve the data
        squares = squares * _softening(changes, data, fit)
    return _CellErrors(squares=squares, goals=goals)


def _softening(changes: DataChanges, data: FittedData, fit: Fit) -> Floats:
    """For each cell, the factor >= 1 by which either extreme of the data lowers its stiffness."""
    stiffness = changes.stiffness({})
    factors = np.ones(len(stiffness))
    for extreme in (fit.least, fit.most):
        at_extreme = changes.stiffness({data: extreme})
        is_softer = (at_extreme > 0) & (at_extreme * factors < stiffness)
        factors[is_softer] = stiffness[is_softer] / at_extreme[is_softer]
    return factors

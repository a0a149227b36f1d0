"""Solve, estimate, mark and refine, until there is a reason to stop."""

import math
import time
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..errors import LimitError, SolverError
from ..estimation.estimate import EXTRA_PARAMETERS, Estimate, estimate, parts_of
from ..galerkin.discretization import Discretization, discretization_of, stage_of
from ..galerkin.solver import solve, solved_of
from ..results.checkpoints.fingerprint import Fingerprint
from ..results.history import History, Level
from ..results.record import Record
from .marking import drivers, mark, refine
from .settings import Settings
from .stopping import Verdict, error_of, shortfall, verdict_on


def levels(
    discretization: Discretization, settings: Settings, earlier: list[Level], prints: Fingerprint
) -> Generator[Record, None, None]:
    """The record of each level after the `earlier` ones; the last one's is final. Collective."""
    rows, record = list(earlier), None
    comm = stage_of(discretization).blocks.comm
    try:
        while True:
            start = time.perf_counter()
            try:
                found = _solved(discretization, settings)
            except (SolverError, LimitError) as error:
                if record is None:
                    raise
                status = "limit" if isinstance(error, LimitError) else "solver failed"
                message = f"stopped at level {len(rows)}: {error}"
                yield replace(record, status=status, message=message)
                return
            indicators, parts = _cell_indicators(found), drivers(found, settings.drive)
            verdict, step = verdict_on(found, settings, rows), "stop"
            if verdict is None:
                verdict, step, discretization = _advance(found, settings)
            seconds = comm.bcast(time.perf_counter() - start)
            rows.append(_row(found, settings, len(rows), step, seconds))
            solution, solved = found.solution, solved_of(found.solution)
            record = Record(
                *(verdict or ("running", "running")),
                History(rows, comm),
                settings.plain(),
                (parts[0] if len(parts) == 1 else found).safeguards,
                solved.stage.blocks.space,
                solved.stage.indices,
                solution.primal.distributions,
                solved.fields,
                solution.quantity,
                indicators,
                solved.stage.expected_errors,
                prints,
            )
            del found, solution, solved, parts  # they hold the last level's cell integrals
            yield record
            if verdict is not None:
                return
    finally:
        stage_of(discretization).blocks.release()


def _solved(discretization: Discretization, settings: Settings) -> Estimate:
    extra, estimator = settings.extra_parameters, settings.estimator
    solution = solve(discretization, solver_tolerance=settings.solver_tolerance)
    found = estimate(solution, extra_parameters=extra or EXTRA_PARAMETERS, estimator=estimator)
    problem, stage = discretization.problem, stage_of(discretization)
    if stage.expected_errors and any(p.algebraic > 0.3 * p.total for p in parts_of(found)):
        # The error fell so far that the solver's share, set by the last level, stands out.
        again = replace(stage, guesses=solved_of(solution).fields, expected_errors=())
        return _solved(discretization_of(problem, again), settings)
    unseen = problem.num_parameters != max(map(len, found.detail_indices), default=0)
    if extra is None and unseen and error_of(found, settings) <= (settings.tol or math.inf):
        found = estimate(solution, estimator=estimator)  # the wider look is for a last level only
    return found


def _advance(found: Estimate, settings: Settings) -> tuple[Verdict | None, str, Discretization]:
    """The step and the next discretization; or why there is none, with the present one."""
    current = found.solution.discretization
    short = shortfall(found, settings)
    keys = ("theta_space", "theta_param", "marking", "drive")
    marking = mark(found, **{key: getattr(settings, key) for key in keys})
    if marking.step is None:
        return ("stalled", f"stalled {short}: nothing that has an error is marked"), "stop", current
    try:
        following = refine(marking)
    except LimitError as error:
        return ("limit", f"stopped {short}: {error}"), "stop", current
    if following.dofs > settings.max_dofs:
        reason = f"stopped at max_dofs = {settings.max_dofs:,}, {short}"
        return ("limit", f"{reason}: the next level would have {following.dofs:,}"), "stop", current
    return None, marking.step, following


def _row(found: Estimate, settings: Settings, level: int, step: str, seconds: float) -> Level:
    solution, dual = found.solution, found.dual
    discretization = solution.discretization
    return Level(
        level=level,
        cells=discretization.cells,
        indices=len(discretization.indices),
        dofs=discretization.dofs,
        goal=solution.goal_value,
        energy=solution.energy_norm,
        mu_space=found.primal.space,
        mu_param=found.primal.param,
        zeta_space=None if dual is None else dual.space,
        zeta_param=None if dual is None else dual.param,
        estimate=error_of(found, settings),
        step=step,
        seconds=seconds,
        corrected_goal=found.corrected_goal_value,
        iterations=max(solution.iterations),
    )


def _cell_indicators(found: Estimate) -> Floats:
    grid = solved_of(found.solution).stage.blocks.grid
    by_edge = np.array([part.edge_indicators for part in parts_of(found)])
    shares = grid.edges.spread(by_edge / grid.sum_on_edges(np.ones(1)))
    return np.column_stack([row[grid.cell_edges.T].sum(axis=0) for row in shares])

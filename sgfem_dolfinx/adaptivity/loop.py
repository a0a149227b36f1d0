"""Solve, estimate, mark and refine, until there is a reason to stop."""

import math
import time
from collections.abc import Generator, Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..errors import LimitError, SolverError
from ..galerkin.discretization import Discretization
from ..galerkin.solver import solve
from .estimators import EXTRA_PARAMETERS, Estimate, estimate
from .fingerprint import Fingerprint
from .history import History, Level
from .marking import drivers, mark, refine
from .result import Result
from .settings import Settings

_PATIENCE = 30  # levels without a smaller estimate

Verdict = tuple[str, str]


def levels(
    discretization: Discretization,
    settings: Settings,
    earlier: Sequence[Level],
    fingerprint: Fingerprint,
) -> Generator[Result, None, None]:
    """The result of each level after the `earlier` ones; the last one's is final. Collective."""
    rows, result = list(earlier), None
    comm = discretization._blocks.grid.comm
    try:
        while True:
            start = time.perf_counter()
            try:
                found = _solved(discretization, settings)
            except (SolverError, LimitError) as error:
                if result is None:
                    raise
                status = "limit" if isinstance(error, LimitError) else "solver failed"
                yield replace(
                    result, status=status, message=f"stopped at level {len(rows)}: {error}"
                )
                return
            indicators, expected = _cell_indicators(found), discretization._expected_errors
            verdict, step = _verdict(found, settings, rows), "stop"
            if verdict is None:
                verdict, step, discretization = _advance(found, settings)
            rows.append(
                _row(found, settings, len(rows), step, comm.bcast(time.perf_counter() - start))
            )
            solution = found.solution
            result = Result(
                *(verdict or ("running", "running")),
                History(rows, comm),
                solution.primal,
                solution.dual,
                solution.quantity,
                settings.plain(),
                indicators,
                expected,
                fingerprint,
            )
            del found, solution  # they hold the last level's cell integrals
            yield result
            if verdict is not None:
                return
    finally:
        discretization._blocks.release()


def _error(found: Estimate, settings: Settings) -> float:
    parts = drivers(found, settings.drive)
    return found.error_estimate if len(parts) == 2 else parts[0].total


def _solved(discretization: Discretization, settings: Settings) -> Estimate:
    extra, estimator = settings.extra_parameters, settings.estimator
    solution = solve(discretization, solver_tolerance=settings.solver_tolerance)
    found = estimate(solution, extra_parameters=extra or EXTRA_PARAMETERS, estimator=estimator)
    if discretization._expected_errors and any(p.algebraic > 0.3 * p.total for p in found._parts):
        # The error fell so far that the solver's share, set by the last level, stands out.
        again = Discretization._of(
            discretization._blocks, discretization.indices, solution._fields, ()
        )
        return _solved(again, settings)
    problem, active = discretization.problem, discretization.indices.num_parameters
    unseen = problem._in_view(active + EXTRA_PARAMETERS) != problem.num_parameters
    if extra is None and unseen and _error(found, settings) <= (settings.tol or math.inf):
        found = estimate(solution, estimator=estimator)  # the wider look is for a last level only
    return found


def _verdict(found: Estimate, settings: Settings, rows: Sequence[Level]) -> Verdict | None:
    error, tol = _error(found, settings), settings.tol
    if not math.isfinite(error):
        return (
            "solver failed",
            "stopped: the estimate is not finite; scale the data to sizes nearer 1",
        )
    if tol is None:
        return "solved", "solved once, with no tolerance to meet"
    if error <= tol:
        return "converged", f"converged: the estimate {error:.3g} meets the tolerance {tol:g}"
    short = f"with the estimate {error:.3g} above the tolerance {tol:g}"
    if len(rows) + 1 >= settings.max_levels:
        return "limit", f"stopped at max_levels = {settings.max_levels}, {short}"
    parts = drivers(found, settings.drive)
    # The last gains of new indices are cheap to take; those of a finer mesh are not.
    for name, theta, share in (
        ("space", settings.theta_space, 0.999),
        ("param", settings.theta_param, 0.95),
    ):
        floor = math.prod(getattr(part, name) for part in parts)
        if theta == 0 and floor > max(tol, share * error):
            return (
                "stalled",
                f"stalled {short}: theta_{name} = 0 leaves {floor:.3g} of it untouched",
            )
    if math.prod(math.hypot(p.space, p.param) for p in parts) + found.data_error < error / 2:
        return "stalled", f"stalled {short}: it is mostly rounding or the linear solver's error"
    estimates = [*(row.estimate for row in rows), error]
    if len(estimates) > _PATIENCE and min(estimates[-_PATIENCE:]) >= min(estimates[:-_PATIENCE]):
        return "stalled", f"stalled {short}: it has not fallen in {_PATIENCE} levels"
    return None


def _advance(found: Estimate, settings: Settings) -> tuple[Verdict | None, str, Discretization]:
    """The step and the next discretization; or why there is none, with the present one."""
    current = found.solution.discretization
    short = f"with the estimate {_error(found, settings):.3g} above the tolerance {settings.tol:g}"
    marking = mark(
        found,
        theta_space=settings.theta_space,
        theta_param=settings.theta_param,
        marking=settings.marking,
        drive=settings.drive,
    )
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
        estimate=_error(found, settings),
        step=step,
        seconds=seconds,
        corrected_goal=found.corrected_goal_value,
        iterations=max(solution.iterations),
    )


def _cell_indicators(found: Estimate) -> Floats:
    grid = found.solution.discretization._blocks.grid
    shares = np.array([part.edge_indicators for part in found._parts]) / grid.sum_on_edges(
        np.ones(1)
    )
    return np.column_stack(
        [row[grid.cell_edges.T].sum(axis=0) for row in grid.edges.spread(shares)]
    )

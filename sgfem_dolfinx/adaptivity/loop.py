"""Solve, estimate, mark and refine, until there is a reason to stop."""

import time
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..errors import LimitError, SolverError
from ..estimation.estimate import Estimate, completed, estimate, parts_of
from ..galerkin.discretization import Discretization, discretization_of, stage_of
from ..galerkin.solver import solve, solved_of
from ..parallel import announce
from ..results.checkpoints.fingerprint import Fingerprint
from ..results.history import History, Level
from ..results.record import Record
from .marking import mark, refine
from .settings import Settings
from .stopping import Standing, Verdict


def levels(
    discretization: Discretization, settings: Settings, earlier: list[Level], prints: Fingerprint
) -> Generator[Record, None, None]:
    """The record of each level after the `earlier` ones; the last one's is final. Collective."""
    rows, record = list(earlier), None
    sizes: list[dict[str, float]] = []
    comm = stage_of(discretization).blocks.comm
    try:
        while True:
            start = time.perf_counter()
            try:
                standing = Standing(_solved(discretization, settings), settings)
            except (SolverError, LimitError) as error:
                if record is None:
                    raise
                status = "limit" if isinstance(error, LimitError) else "solver failed"
                message = f"stopped at level {len(rows)}: {error}"
                yield replace(record, status=status, message=message)
                return
            if verdict := standing.verdict(rows, sizes):
                standing = Standing(completed(standing.found), settings)
                verdict = standing.verdict(rows, sizes) if standing.evidence.lost else verdict
            indicators, step = _cell_indicators(standing.found), "stop"
            if verdict is None:
                verdict, step, discretization = _advance(standing)
            rows.append(_row(standing, len(rows), step, comm.bcast(time.perf_counter() - start)))
            sizes.append(standing.sizes)
            record = _record(standing, verdict, History(rows, comm), indicators, prints)
            del standing  # it holds the last level's cell integrals
            yield record
            if verdict is not None:
                return
    finally:
        stage_of(discretization).blocks.release()


def _solved(discretization: Discretization, settings: Settings) -> Estimate:
    extra, stage = settings.extra_parameters, stage_of(discretization)
    solution = solve(discretization, solver_tolerance=settings.solver_tolerance)
    found = estimate(solution, extra_parameters=extra, estimator=settings.estimator)
    if stage.expected_errors and any(p.algebraic > 0.3 * p.total for p in parts_of(found)):
        # The error fell so far that the solver's share, set by the last level, stands out.
        again = replace(stage, guesses=solved_of(solution).fields, expected_errors=())
        return _solved(discretization_of(discretization.problem, again), settings)
    return found


def _advance(standing: Standing) -> tuple[Verdict | None, str, Discretization]:
    """The step and the next discretization; or why there is none, with the present one."""
    found, settings, short = standing.found, standing.settings, standing.shortfall
    current = found.solution.discretization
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


def _row(standing: Standing, level: int, step: str, seconds: float) -> Level:
    found = standing.found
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
        estimate=standing.error,
        step=step,
        seconds=seconds,
        corrected_goal=found.corrected_goal_value,
        iterations=max(solution.iterations),
    )


def _record(
    standing: Standing,
    verdict: Verdict | None,
    history: History,
    cells: Floats,
    prints: Fingerprint,
) -> Record:
    stage, evidence = standing.solved.stage, standing.evidence
    blocks, model = stage.blocks, stage.blocks.model
    notes = list(model.grid.warnings)
    for warning in standing.warnings() if verdict else ():
        announce(blocks.comm, warning, notes)
    status, message = verdict or ("running", "running")
    return Record(
        status=status,
        message=message,
        history=history,
        settings=standing.settings.plain(),
        safeguards=standing.safeguards,
        unseen_error=standing.rise(evidence.view.ignored),
        warnings=notes,
        space=blocks.space,
        indices=stage.indices,
        distributions=standing.found.solution.primal.distributions,
        required=model.in_view(0),
        fields=standing.solved.fields,
        quantity=lambda: evidence.quantity,
        cell_indicators=cells,
        expected_errors=stage.expected_errors,
        fingerprint=prints,
    )


def _cell_indicators(found: Estimate) -> Floats:
    grid = solved_of(found.solution).stage.blocks.grid
    by_edge = np.array([part.edge_indicators for part in parts_of(found)])
    shares = grid.edges.spread(by_edge / grid.sum_on_edges(np.ones(1)))
    return np.column_stack([row[grid.cell_edges.T].sum(axis=0) for row in shares])

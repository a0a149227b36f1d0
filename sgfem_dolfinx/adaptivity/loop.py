"""Solve, estimate, mark and refine, until there is a reason to stop. All is collective."""

import functools
import time
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import LimitError, SolverError
from ..model.own_model import OwnModel
from ..parallel import announce, one_thread_per_rank
from ..results.history import History, Level
from ..results.kept_level import Fingerprinter, KeptLevel
from ..results.record import Outcome, Record
from ..system.parametric_system import ParametricSystem
from .goal_warnings import coarse_mesh_warning, warnings_for
from .method import GoalEstimate, Method, SolvedLevel
from .progress import Progress
from .self_check import measured_factor
from .settings import Settings
from .stepping import next_step
from .stopping import RUNNING, Verdict, overall, verdict


@dataclass
class _GoalHistory:
    """One goal over the levels of a run. A run without a goal has one, whose name is empty."""

    name: str
    #: By keyword, those that this goal has.
    tolerances: Mapping[str, float]
    rows: list[Level]
    #: `Progress.scales` of each level, since the run began or resumed.
    scales: list[Mapping[str, float]] = field(default_factory=list)


@dataclass
class _Assessment:
    """One goal on the present level."""

    history: _GoalHistory
    progress: Progress
    #: Why it needs no further level, or can get none; None while it does.
    verdict: Verdict | None
    #: The estimate that holds the mesh's error. A run that keeps its mesh has one only at its end.
    of_mesh: GoalEstimate | None = None


class Plan(NamedTuple):
    """How a run goes from one level to the next."""

    #: Whether it may leave the paper's steps; see `stepping`.
    is_bold: bool
    #: Takes the next level and the goals that still need it, and may give it to another method.
    handover: Callable[[Method, Sequence[Progress]], Method]


def levels(
    method: Method,
    settings: Settings,
    plan: Plan,
    earlier_rows: Sequence[Sequence[Level]],
    fingerprint: Fingerprinter,
) -> Generator[Record, None, None]:
    """Yields the record of each level; the last one says why the run has ended.

    Args:
        method: The first level, ready to solve.
        settings: Those of the run.
        plan: How it steps.
        earlier_rows: For each goal the levels before, if the run resumes; else empty.
        fingerprint: That of the problem, for the records.
    """
    histories = _histories(method.system.model.goals, settings, earlier_rows)
    record = None
    try:
        while record is None or record.status == "running":
            try:
                record, method = _level(method, histories, settings, plan, fingerprint)
            except (SolverError, LimitError) as error:
                if record is None:
                    raise
                status = "limit" if isinstance(error, LimitError) else "solver failed"
                level = len(record.history)
                record = record.ended(status, f"stopped at level {level}: {error}")
            yield record
    finally:
        method.system.release()


@one_thread_per_rank()
def _level(
    method: Method,
    histories: Sequence[_GoalHistory],
    settings: Settings,
    plan: Plan,
    fingerprint: Fingerprinter,
) -> tuple[Record, Method]:
    """Solves, estimates and marks one level, and appends it to the `histories`.

    Returns its record, and the next level; if the run ends here, this level again.
    """
    start = time.perf_counter()
    solved = method.solve(settings)
    goals = _assessed(solved.estimate(with_mesh=settings.refine), histories, settings)
    step, following = "stop", method
    if any(goal.verdict is None for goal in goals):
        step, following = _next_level(method, solved, goals, settings, plan)
    if settings.refine:
        for goal in goals:
            goal.of_mesh = goal.progress.estimate
    elif step == "stop" and isinstance(method.system, ParametricSystem):
        for goal, estimate in zip(goals, solved.estimate(with_mesh=True), strict=True):
            goal.of_mesh = estimate
    seconds = method.system.comm.bcast(time.perf_counter() - start)
    _add_rows(goals, solved, step, seconds)
    return _record(solved, goals, settings, fingerprint), following


def _histories(
    goals: Sequence[str], settings: Settings, earlier_rows: Sequence[Sequence[Level]]
) -> list[_GoalHistory]:
    names = goals or [""]
    rows = earlier_rows or [[] for _ in names]
    by_goal = zip(names, settings.tolerances_by_goal(goals), rows, strict=True)
    return [_GoalHistory(name, tolerances, list(rows)) for name, tolerances, rows in by_goal]


def _assessed(
    estimates: Sequence[GoalEstimate], histories: Sequence[_GoalHistory], settings: Settings
) -> list[_Assessment]:
    """Holds each goal's estimate against its tolerances.

    If all goals would stop here, their estimates are completed, and judged again if they grew.
    """

    def progress_of(estimate: GoalEstimate, history: _GoalHistory) -> Progress:
        return Progress(estimate, history.tolerances, settings.drive, history.rows)

    goals = []
    for estimate, history in zip(estimates, histories, strict=True):
        if estimate.dual is not None and settings.drive == "goal":
            estimate = estimate.raised(measured_factor(history.rows))
        progress = progress_of(estimate, history)
        goals.append(_Assessment(history, progress, verdict(progress, settings, history.scales)))
    if any(goal.verdict is None for goal in goals):
        return goals
    for goal in goals:
        estimate = goal.progress.estimate
        goal.progress = progress_of(estimate.completed(), goal.history)
        if goal.progress.estimate.error > estimate.error:
            goal.verdict = verdict(goal.progress, settings, goal.history.scales)
    return goals


def _next_level(
    present: Method,
    solved: SolvedLevel,
    goals: Sequence[_Assessment],
    settings: Settings,
    plan: Plan,
) -> tuple[str, Method]:
    """Marks for the goals that have no verdict, and returns the step's kind and its level.

    If there is none, those goals get a verdict that says why, and it returns ("stop", `present`).
    """
    unmet = [goal for goal in goals if goal.verdict is None]

    def stop(status: str, opening: str, reason: str) -> tuple[str, Method]:
        for goal in unmet:
            goal.verdict = Verdict(status, f"{opening} {goal.progress.shortfall}: {reason}")
        return "stop", present

    progress = [goal.progress for goal in unmet]
    step = next_step(solved, progress, settings, plan.is_bold)
    if step.kind is None:
        return stop("stalled", "stalled", "nothing that has an error is marked")
    try:
        if step.kind == "param":
            following = solved.enriched(step.candidates)
        else:
            following = solved.refined(step.bisected, step.candidates & (step.kind == "both"))
        following = plan.handover(following, progress)
    except LimitError as error:
        return stop("limit", "stopped", str(error))
    if following.dofs > settings.max_dofs and following.dofs != progress[0].estimate.dofs:
        opening = f"stopped at max_dofs = {settings.max_dofs:,},"
        return stop("limit", opening, f"the next level would have {following.dofs:,}")
    return step.kind, following


def _add_rows(goals: Sequence[_Assessment], solved: SolvedLevel, step: str, seconds: float) -> None:
    """Appends this level to each goal's history. `step` is the one that follows it."""
    for goal in goals:
        estimate, dual = goal.progress.estimate, goal.progress.estimate.dual
        mu_space = zeta_space = None
        corrected_goal = estimate.corrected_value
        if goal.of_mesh is not None:
            mu_space = goal.of_mesh.primal.space
            zeta_space = None if goal.of_mesh.dual is None else goal.of_mesh.dual.space
            corrected_goal = goal.of_mesh.corrected_value
        row = Level(
            level=len(goal.history.rows),
            cells=estimate.system.space.global_cells,
            indices=estimate.basis_size,
            dofs=estimate.dofs,
            goal=estimate.value,
            energy=estimate.primal.norm,
            mu_space=mu_space,
            mu_param=estimate.primal.param,
            zeta_space=zeta_space,
            zeta_param=None if dual is None else dual.param,
            estimate=goal.progress.error,
            step=step,
            seconds=seconds,
            corrected_goal=corrected_goal,
            iterations=solved.iterations,
            method=estimate.method,
        )
        goal.history.rows.append(row)
        goal.history.scales.append(goal.progress.scales)


def _record(
    solved: SolvedLevel,
    goals: Sequence[_Assessment],
    settings: Settings,
    fingerprint: Fingerprinter,
) -> Record:
    """All that is kept of a level. If it is the last, its warnings are issued."""
    estimates = [goal.progress.estimate for goal in goals]
    system = estimates[0].system
    is_last = all(goal.verdict is not None for goal in goals)
    warnings = list(system.model.warnings)
    if is_last and isinstance(system.model, OwnModel):
        unknown = (
            f"the mesh is kept as it is, and its error is not estimated: {system.model.reason}"
        )
        announce(system.comm, unknown, warnings)
    if is_last:
        for goal in goals:
            prefix = f"{goal.history.name}: " if len(goals) > 1 else ""
            for warning in _warnings(goal, settings):
                announce(system.comm, prefix + warning, warnings)
    solutions = solved.solutions(estimates, is_last)
    for warning in solutions.warnings:
        announce(system.comm, warning, warnings)
    verdicts, outcomes = {}, {}
    for goal, quantity in zip(goals, solutions.quantities, strict=True):
        name = goal.history.name
        verdicts[name] = goal.verdict if is_last and goal.verdict else RUNNING
        outcomes[name] = Outcome(
            status=verdicts[name].status,
            message=verdicts[name].message,
            history=History(goal.history.rows, system.comm),
            safeguards=goal.progress.safeguards,
            unseen_error=goal.progress.estimate.ignored_error(goal.progress.target),
            mesh_error=None if goal.of_mesh is None else goal.of_mesh.mesh_error,
            quantity=functools.cache(quantity),
        )
    status, message = overall(verdicts)
    prints = functools.partial(fingerprint, solutions.stored.num_parameters)
    return Record(
        status=status,
        message=message,
        outcomes=outcomes,
        settings=settings.plain(),
        warnings=warnings,
        level=KeptLevel(system.space, prints),
        solutions=solutions.stored,
        names=solutions.names,
        named=system.model.derived.named,
        required=system.model.required,
        cell_indicators=_cell_indicators(
            [goal.of_mesh or goal.progress.estimate for goal in goals]
        ),
    )


def _warnings(goal: _Assessment, settings: Settings) -> list[str]:
    """Those for one goal, at the end of a run."""
    warnings = warnings_for(goal.progress)
    if not settings.refine and goal.of_mesh is not None:
        coarse_mesh = coarse_mesh_warning(goal.progress, goal.of_mesh.mesh_error)
        warnings += [] if coarse_mesh is None else [coarse_mesh]
    return warnings


def _cell_indicators(estimates: Sequence[GoalEstimate]) -> Floats:
    """The squared indicators of u, for the first goal, and of each z: (cells, solutions).

    A script's own space has none.
    """
    system = estimates[0].system
    if not isinstance(system, ParametricSystem):
        return np.zeros((0, 0))
    duals = [estimate.dual for estimate in estimates if estimate.dual is not None]
    by_edge = np.array([solution.edge_indicators for solution in [estimates[0].primal, *duals]])
    return np.ascontiguousarray(system.grid.edge_shares(by_edge).T)

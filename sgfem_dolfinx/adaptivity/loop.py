"""Solve, estimate, mark and refine, until there is a reason to stop."""

import functools
import time
from collections.abc import Generator, Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..chaos.discretization import Discretization, discretization_of, stage_of
from ..chaos.estimate import (
    Estimate,
    Evidence,
    completed,
    estimate,
    parts_of,
    raised,
    together,
)
from ..chaos.final_fields import Fields, final_fields
from ..chaos.script_data.interpolated_data import interpolation_warnings
from ..chaos.solver import solve, solved_of
from ..errors import LimitError, SolverError
from ..parallel import announce
from ..results.checkpoints.fingerprint import Fingerprint
from ..results.history import History, Level
from ..results.kept_level import KeptLevel
from ..results.record import Outcome, Record
from ..stochastic.expansion import Expansion
from .marking import mark, refine
from .self_check import measured_factor
from .settings import Settings
from .stopping import Standing, Verdict, overall

_RUNNING = ("running", "running")


class _Track:
    """One goal's levels; or those of a run without a goal, whose name is empty."""

    def __init__(self, name: str, settings: Settings, rows: Sequence[Level]) -> None:
        self.name, self.settings, self.rows = name, settings, list(rows)
        self.sizes: list[dict[str, float]] = []

    def checked(self, estimate: Estimate) -> Estimate:
        """The next level's estimate, raised if the goal has moved too far for the earlier ones."""
        if estimate.dual is None or self.settings.drive != "goal":
            return estimate
        return raised(estimate, measured_factor(self.rows))


def levels(
    discretization: Discretization,
    settings: Settings,
    earlier: Sequence[Sequence[Level]],
    prints: Fingerprint,
) -> Generator[Record, None, None]:
    """The record of each level after each goal's `earlier` ones; the last is final. Collective."""
    system, record = stage_of(discretization).system, None
    comm, names = system.comm, system.model.goals or [""]
    tracks = list(
        map(_Track, names, settings.by_goal(system.model.goals), earlier or [()] * len(names))
    )
    del system
    try:
        while True:
            start = time.perf_counter()
            try:
                standings, verdicts = _judged(_solved(discretization, settings), tracks)
            except (SolverError, LimitError) as error:
                if record is None:
                    raise
                status = "limit" if isinstance(error, LimitError) else "solver failed"
                yield record.ended(status, f"stopped at level {len(tracks[0].rows)}: {error}")
                return
            indicators, step = _cell_indicators([each.found for each in standings]), "stop"
            if not all(verdicts):
                step, discretization = _advance(standings, verdicts, tracks)
            seconds = comm.bcast(time.perf_counter() - start)
            for track, standing in zip(tracks, standings, strict=True):
                track.rows.append(_row(standing, len(track.rows), step, seconds))
                track.sizes.append(standing.sizes)
            record = _record(standings, verdicts, tracks, settings, indicators, prints)
            del standings, standing  # they hold the last level's cell integrals
            yield record
            if step == "stop":
                return
    finally:
        stage_of(discretization).system.release()


def _solved(discretization: Discretization, settings: Settings) -> list[Estimate]:
    extra, stage = settings.extra_parameters, stage_of(discretization)
    solution = solve(discretization, solver_tolerance=settings.solver_tolerance)
    whole = estimate(solution, extra_parameters=extra, estimator=settings.estimator)
    found = list(whole.goals.values()) or [whole]
    parts = [part for each in found for part in parts_of(each)]
    if stage.expected_errors and any(part.algebraic > 0.3 * part.total for part in parts):
        # The error fell so far that the solver's share, set by the last level, stands out.
        again = replace(stage, guesses=solved_of(solution).fields, expected_errors=())
        return _solved(discretization_of(discretization.problem, again), settings)
    return found


def _judged(
    found: list[Estimate], tracks: list[_Track]
) -> tuple[list[Standing], list[Verdict | None]]:
    """Each goal's standing, and why it needs no further level, or None."""
    found = [track.checked(each) for each, track in zip(found, tracks, strict=True)]
    standings = [Standing(each, track.settings) for each, track in zip(found, tracks, strict=True)]
    verdicts = [own.verdict(t.rows, t.sizes) for own, t in zip(standings, tracks, strict=True)]
    for i, track in enumerate(tracks if all(verdicts) else ()):
        standings[i] = Standing(completed(found[i]), track.settings)
        if standings[i].evidence.lost:
            verdicts[i] = standings[i].verdict(track.rows, track.sizes)
    return standings, verdicts


def _advance(
    standings: list[Standing], verdicts: list[Verdict | None], tracks: list[_Track]
) -> tuple[str, Discretization]:
    """The step and the next discretization; or the present one, with `verdicts` that say why."""
    found, settings = together([each.found for each in standings]), tracks[0].settings
    unmet = [i for i, verdict in enumerate(verdicts) if verdict is None]
    keys = {
        key: getattr(settings, key) for key in ("theta_space", "theta_param", "marking", "drive")
    }
    if len(tracks) > 1:  # a tolerance that is a share of nothing yet must not hide the others
        sizes = (max(standings[i].tolerance, 1e-6 * standings[i].error, 1e-140) for i in unmet)
        keys["tolerances"] = {tracks[i].name: size for i, size in zip(unmet, sizes, strict=True)}
    marking = mark(found, **keys)
    status, start, reason = "stalled", "stalled", "nothing that has an error is marked"
    if marking.step is not None:
        try:
            if (following := refine(marking)).dofs <= settings.max_dofs:
                return marking.step, following
            start = f"stopped at max_dofs = {settings.max_dofs:,},"
            status, reason = "limit", f"the next level would have {following.dofs:,}"
        except LimitError as error:
            status, start, reason = "limit", "stopped", str(error)
    for i in unmet:
        verdicts[i] = status, f"{start} {standings[i].shortfall}: {reason}"
    return "stop", found.solution.discretization


def _row(standing: Standing, level: int, step: str, seconds: float) -> Level:
    found = standing.found
    solution, dual = found.solution, found.dual
    discretization = solution.discretization
    return Level(
        level=level,
        cells=discretization.cells,
        indices=len(discretization.indices),
        dofs=discretization.dofs,
        goal=found.goal_value,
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
    standings: list[Standing],
    verdicts: list[Verdict | None],
    tracks: list[_Track],
    settings: Settings,
    cells: Floats,
    prints: Fingerprint,
) -> Record:
    solved, view = standings[0].solved, standings[0].evidence.view
    stage, system, model = solved.stage, solved.stage.system, solved.stage.system.model
    notes, outcomes = list(model.grid.warnings), {}
    ends = (
        [verdict or _RUNNING for verdict in verdicts] if all(verdicts) else [_RUNNING] * len(tracks)
    )
    # With the same parameters, one seed samples all quantities together.
    corrections = [each.evidence.correction for each in standings if each.evidence.correction]
    count = max((len(each.laws) for each in corrections), default=stage.indices.num_parameters)
    for standing, track, end in zip(standings, tracks, ends, strict=True):
        for warning in standing.warnings(track.rows[:-1]) if all(verdicts) else ():
            announce(system.comm, f"{track.name}: " * (len(tracks) > 1) + warning, notes)
        quantity = functools.partial(
            _quantity, standing.evidence, model.distributions(count), model.names(count)
        )
        history, unseen = History(track.rows, system.comm), standing.rise(view.ignored)
        outcomes[track.name] = Outcome(
            *end, history, standing.safeguards, unseen, functools.cache(quantity)
        )
    fields = Fields(stage.indices, solved.fields)
    if all(verdicts):
        warnings = stage.operator.warnings(view.parameters if view.counted else None)
        warnings += interpolation_warnings([standing.found for standing in standings])
        if settings.theta_param > 0:
            fields = final_fields(solved, corrections)
        for warning in [*warnings, *fields.warnings]:
            announce(system.comm, warning, notes)
    parameters = fields.indices.num_parameters
    return Record(
        *overall(dict(zip(outcomes, ends, strict=True))),
        outcomes=outcomes,
        settings=settings.plain(),
        warnings=notes,
        level=KeptLevel(system.space, functools.partial(prints, parameters)),
        indices=fields.indices,
        distributions=model.distributions(parameters),
        names=model.names(count),
        required=model.in_view(0),
        fields=fields.values,
        cell_indicators=cells,
        expected_errors=stage.expected_errors,
    )


def _quantity(evidence: Evidence, laws: list, names: list[str]) -> Expansion | None:
    if (own := evidence.quantity) is None or evidence.correction is None:
        return None
    required = evidence.correction.required
    return Expansion(own.indices, own.coefficients, laws, required, own.error_estimate, names)


def _cell_indicators(found: list[Estimate]) -> Floats:
    grid = solved_of(found[0].solution).stage.system.grid
    parts = [found[0].primal, *(each.dual for each in found if each.dual)]
    by_edge = np.array([part.edge_indicators for part in parts])
    return np.ascontiguousarray(grid.edge_shares(by_edge).T)

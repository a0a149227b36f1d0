"""The rivals' entries: scrambled Sobol points and Dakota, each on the best of some meshes."""

import functools
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from .cache import cached
from .cases import Case
from .dakota_replay import replay
from .dakota_runs import Run, run_dakota
from .meshes import cells
from .points import sobol_points
from .solver import Sampler, solving_seconds
from .timing import Entry, timed
from .truth import mesh_errors, truth_of

_MOST_TIMED_SOLVES, _MOST_TIMED_CELLS = 1024, 300_000  # the latter summed over the solves
_FIRST_CAP, MOST_DAKOTA_SOLVES = 128, 8192
_STAYS = 3  # Dakota is followed until it has so many times the solves that made it right


def _entry(
    case: Case, mesh: Mesh, nodes: np.ndarray, solves: int, errors: np.ndarray, remark: str = ""
) -> Entry:
    # All solves on a mesh cost the same, so the first ones stand for the rest.
    nodes = nodes[: np.clip(_MOST_TIMED_CELLS // cells(mesh), 8, _MOST_TIMED_SOLVES)]
    repeat = partial(solving_seconds, mesh, case.equation, nodes, solves)
    return timed(repeat, errors, f"{solves:,} solves on {cells(mesh):,} cells{remark}", repeats=3)


def _best(case: Case, entries: Sequence[Entry]) -> Entry:
    right = [entry for entry in entries if case.is_right(entry.error)]
    return min(right) if right else min(entries, key=lambda entry: np.abs(entry.error).max())


def sobol(case: Case, meshes: Sequence[Mesh]) -> Entry:
    """Its errors are the RMS over the scrambles."""
    entries = []
    for mesh in meshes:
        errors = truth_of(case).sobol_errors + mesh_errors(case, mesh)
        rms = np.sqrt(np.mean(errors**2, axis=1))
        power = next((p for p, own in enumerate(rms) if case.is_right(own)), len(rms) - 1)
        entries.append(_entry(case, mesh, sobol_points(case.laws, power, 0), 2**power, rms[power]))
    return _best(case, entries)


def dakota(case: Case, meshes: Sequence[Mesh]) -> Entry:
    """Its errors are those of a run that Dakota itself ends after the chosen refinement."""
    entries, least_work = [], np.inf
    for mesh in sorted(meshes, key=cells):
        # Twice the work of a coarser mesh cannot be faster.
        worthwhile = int(min(2 * least_work / cells(mesh), MOST_DAKOTA_SOLVES))
        if worthwhile <= 2 * len(case.laws):  # its first refinement takes more
            break
        run = cached(_stopped_dakota, case, mesh, worthwhile)
        errors, solves = truth_of(case).errors(run.statistics), len(run.nodes)
        remark = f", to refinement {len(run.trials)}; {1e3 * run.own_seconds:,.0f} ms of its own"
        entries.append(_entry(case, mesh, run.nodes, solves, errors, remark))
        if case.is_right(errors):
            least_work = min(least_work, solves * cells(mesh))
    return _best(case, entries)


def _stopped_dakota(case: Case, mesh: Mesh, worthwhile: int) -> Run:
    with closing(Sampler(mesh, case.equation)) as sampler:
        return stopped_dakota(case.laws, sampler, truth_of(case).errors, case.accuracy, worthwhile)


def stopped_dakota(
    laws: Sequence[Any],
    solve: Callable[[np.ndarray], float],
    errors: Callable[[np.ndarray], np.ndarray],
    accuracy: float,
    worthwhile: int,
) -> Run:
    """The run up to the first refinement from which it stays right, or else up to the last.

    `errors` takes a mean and a deviation. If it is not right within `worthwhile` solves, it ends.
    """
    solved = functools.cache(lambda node: float(solve(np.array(node))))

    def goal(y: np.ndarray) -> float:
        return solved(tuple(y.round(10).tolist()))

    cap = min(_FIRST_CAP, worthwhile)
    while True:
        trials = run_dakota(laws, goal, cap, cap).trials
        steps = [errors(found) for found in replay(laws, goal, trials)]
        wrong = [k for k, of_step in enumerate(steps) if np.abs(of_step).max() > accuracy]
        first = max(wrong, default=-1) + 1
        run = run_dakota(laws, goal, min(first + 1, len(steps)), np.inf)
        needed = _STAYS * len(run.nodes) if first < len(steps) else worthwhile
        if cap >= min(needed, MOST_DAKOTA_SOLVES):
            break
        cap = min(needed, 4 * cap, MOST_DAKOTA_SOLVES)
    replayed = steps[len(run.trials) - 1]
    assert np.allclose(errors(run.statistics), replayed, atol=1e-5), "the replay is not Dakota's"
    return run

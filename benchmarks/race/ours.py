"""Our entries: the adaptive run stopped as soon as it is right, and stopped by its estimate."""

import time
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

import sgfem_dolfinx as sg

from .cases import Case
from .meshes import cells
from .timing import Entry
from .truth import truth_of


def _run(case: Case, **settings: Any) -> tuple[float, np.ndarray, sg.Result]:
    problem = case.problem()  # anew, so that no run profits from what an earlier one left in it
    start = time.perf_counter()
    result = sg.adapt(problem, std_rtol=case.accuracy, **settings)
    statistics = np.array([result.quantity.mean(), result.quantity.std()])
    return time.perf_counter() - start, statistics, result


def _entry(case: Case, **settings: Any) -> Entry:
    seconds, statistics, result = _run(case, **settings)
    truth, last = truth_of(case), result.history[-1]
    basis = "indices" if result.method == "chaos" else "functions"
    how = (
        f"{len(result.history)} levels, to {last.cells:,} cells and {last.indices:,} {basis}; "
        f"estimate {result.error_estimate / truth.statistics[1]:.2%}"
    )
    return Entry(seconds, truth.errors(statistics), how, lambda: _run(case, **settings)[0])


def ours(case: Case) -> tuple[Entry, Entry, list[Mesh]]:
    """The entries (a) and (b), and the run's meshes. If (b) is not right, (a) is the same."""
    meshes: list[Mesh] = []
    # This run also warms the cache of forms.
    _run(case, callback=lambda result: meshes.append(result.primal.mesh))
    earliest = whole = _entry(case)
    for levels in range(len(meshes) - 1, 0, -1):
        shorter = _entry(case, max_levels=levels)
        if not (case.is_right(earliest.error) and case.is_right(shorter.error)):
            break
        earliest = shorter
    return earliest, whole, list({cells(mesh): mesh for mesh in meshes}.values())

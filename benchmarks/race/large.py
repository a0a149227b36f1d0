"""The race on meshes of real size: `python -m benchmarks.race.large [--publish] [problem ...]`.

Both sides take the mesh as given, so a result is *right* if its mean and its deviation are within
0.3% of the true deviation on that mesh, or 1% for `lognormal`.

We run `adapt(problem, std_rtol=accuracy, refine=False)`, which stops by its own estimate, and then
estimates the mesh's error too. The rivals are those of the small race, stopped as soon as they are
right. Their solver factors each matrix with one analysis; or it runs CG or GMRES with one factor of
the mean's, to the loosest tolerance that adds a tenth of the accuracy. The faster one counts.

Thousands of solves of that size would take hours. So a run of ours that is five times tighter gives
the truth, and stands in for the solver while the rivals' numbers of solves are found. It is checked
against that solver. Their time is that of the set-up and of eight real solves, scaled up.
"""

import argparse
import statistics
import time
import warnings
from contextlib import closing
from functools import partial
from typing import NamedTuple

import numpy as np

import sgfem_dolfinx as sg

from ..pages import publish, table
from .cache import remembered
from .large_cases import LARGE_CASES, LargeCase
from .picture import draw
from .points import SCRAMBLES, sobol_points
from .report import shown
from .samplers import MOST_DAKOTA_SOLVES, stopped_dakota
from .solver import timed_solves
from .timing import Entry, timed_in_turns

_TIGHTER, _MOST_SOBOL_POWER, _TIMED_SOLVES, _ROUNDS = 5, 14, 8, 3
_KRYLOV_TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)


class Study(NamedTuple):
    """What a rival needs to be right."""

    #: Its variables at each solve.
    nodes: np.ndarray
    #: Of the mean and the deviation, as shares of the true deviation.
    errors: np.ndarray


class Findings(NamedTuple):
    """All of a problem that is no time."""

    #: The mean and the deviation.
    truth: np.ndarray
    studies: dict[str, Study]
    #: The loosest tolerance for CG or GMRES that will do.
    krylov_tolerance: float


def _findings(case: LargeCase) -> Findings:
    tolerance = case.accuracy / _TIGHTER
    tight = sg.adapt(case.problem(), std_rtol=tolerance, method="reduced", refine=False)
    assert tight.converged, tight.message
    truth = np.array([tight.quantity.mean(), tight.quantity.std()])

    def surrogate(nodes: np.ndarray) -> np.ndarray:
        return tight.quantity(case.parameters(nodes))

    def errors(found: np.ndarray) -> np.ndarray:
        return (found - truth) / truth[1]

    def gap(values: np.ndarray, others: np.ndarray) -> float:
        return float(np.sqrt(np.mean((values - others) ** 2)) / truth[1])

    nodes = sobol_points(case.laws, 3, seed=0)
    exact = _goals(case, None, nodes)
    assert gap(exact, surrogate(nodes)) < case.accuracy / 2, "the rivals solve another problem"
    krylov_tolerance = next(
        rtol
        for rtol in _KRYLOV_TOLERANCES
        if gap(exact, _goals(case, rtol, nodes)) < case.accuracy / 10
    )
    for power in range(_MOST_SOBOL_POWER + 1):
        runs = [surrogate(sobol_points(case.laws, power, seed)) for seed in range(SCRAMBLES)]
        by_scramble = [errors(np.array([run.mean(), run.std()])) for run in runs]
        of_sobol = np.sqrt(np.mean(np.square(by_scramble), axis=0))
        if of_sobol.max() <= case.accuracy:
            break
    run = stopped_dakota(case.laws, surrogate, errors, case.accuracy, MOST_DAKOTA_SOLVES)
    studies = {
        "Sobol": Study(sobol_points(case.laws, power, seed=0), of_sobol),
        "Dakota": Study(run.nodes, errors(run.statistics)),
    }
    return Findings(truth, studies, krylov_tolerance)


def _goals(case: LargeCase, rtol: float | None, nodes: np.ndarray) -> np.ndarray:
    with closing(case.sampler(rtol)) as sampler:
        return np.array([sampler(y) for y in case.parameters(nodes)])


def findings(case: LargeCase) -> Findings:
    truth, studies, tolerance = remembered(f"large-{case.name}", lambda: _plain(_findings(case)))
    return Findings(truth, {name: Study(*study) for name, study in studies.items()}, tolerance)


def _plain(found: Findings) -> tuple:
    """Without this file's classes, which a pickle would look for in the running script."""
    studies = {name: tuple(study) for name, study in found.studies.items()}
    return found.truth, studies, found.krylov_tolerance


def _run(case: LargeCase) -> tuple[float, sg.Result]:
    problem = case.problem()
    start = time.perf_counter()
    result = sg.adapt(problem, std_rtol=case.accuracy, refine=False)
    result.quantity.std()
    return time.perf_counter() - start, result


def _rival(case: LargeCase, study: Study, krylov_tolerance: float) -> Entry:
    solves = len(study.nodes)
    rows = np.unique(np.linspace(0, solves - 1, _TIMED_SOLVES).astype(int))
    y = case.parameters(study.nodes[rows])
    entries = []
    for rtol, how in ((None, "factorised"), (krylov_tolerance, "iterated")):
        repeat = partial(timed_solves, partial(case.sampler, rtol), y, solves)
        entries.append(Entry(repeat(), study.errors, f"{solves:,} solves, {how}", repeat))
    return min(entries, key=lambda entry: entry.seconds)


def race(case: LargeCase) -> dict[str, Entry]:
    """Ours, Sobol's and Dakota's."""
    truth, studies, krylov_tolerance = findings(case)
    seconds, result = _run(case)  # this one also compiles
    errors = (np.array([result.goal_value, result.quantity.std()]) - truth) / truth[1]
    last = result.history[-1]
    how = f"{last.dofs // last.indices:,}"
    entries = {"ours": Entry(seconds, errors, how, lambda: _run(case)[0])}
    entries |= {name: _rival(case, study, krylov_tolerance) for name, study in studies.items()}
    return timed_in_turns(entries, _ROUNDS)


def _row(case: LargeCase, entries: dict[str, Entry]) -> tuple[list[str], float]:
    """A problem's row of the table, and the better rival's time over ours."""

    def is_right(entry: Entry) -> bool:
        return bool(np.abs(entry.error).max() <= case.accuracy)

    def cell(entry: Entry, remark: str) -> str:
        return f"{entry.seconds:,.1f} s ({remark}{'' if is_right(entry) else ', **not right**'})"

    ours, *rivals = entries.values()
    ratio = min(entry.seconds for entry in list(filter(is_right, rivals)) or rivals) / ours.seconds
    of_ours = cell(ours, f"off by {np.abs(ours.error).max():.2%}")
    of_rivals = [cell(entry, entry.how) for entry in rivals]
    return [f"`{case.name}`", ours.how, of_ours, *of_rivals, shown(ratio)], ratio


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.race.large")
    parser.add_argument("problems", nargs="*", choices=[[], *LARGE_CASES])
    parser.add_argument("--publish", action="store_true", help="write into the manual")
    arguments = parser.parse_args()
    if arguments.publish and arguments.problems:
        parser.error("--publish is for the whole race, so that no problem is left out")
    warnings.filterwarnings("ignore", "the modes that num_modes cuts off")
    rows, ratios, seconds = [], [], {}
    for name in arguments.problems or LARGE_CASES:
        case = LARGE_CASES[name]()
        entries = race(case)
        row, ratio = _row(case, entries)
        print(*row, sep=" | ", flush=True)
        rows.append(row)
        ratios.append(ratio)
        seconds[name] = {side: entry.seconds for side, entry in entries.items()}
    rows.append(["geometric mean", *[""] * 4, shown(statistics.geometric_mean(ratios))])
    heading = ["Problem", "Unknowns", "Ours", "Sobol", "Dakota", "The better rival's time / ours"]
    if arguments.publish:
        publish("performance.md", "large race", table(heading, rows))
        draw(seconds)
    else:
        print(table(heading, rows))


if __name__ == "__main__":
    main()

"""`make benchmark`: speed, memory and scaling. Name sections as arguments to run only those.

All tables are printed. Those that answer a user's question also go into the manual.
"""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import sgfem_dolfinx as sg
from sgfem_dolfinx.results.checkpoints.autosave import Autosave

from . import block
from .pages import machine, publish, show, table
from .paper import CONFIGURATIONS
from .phases import phases
from .references import true_goal
from .unit import unit_seconds

PAGE = "performance.md"
LOGNORMAL = str(Path(__file__).with_name("lognormal.toml"))
LARGE = ("l-shape", "adapt.tol=2.2e-6")
LARGE_3D = (
    "cube",
    "space.degree=1",
    "space.indices={parameters=4, total_degree=2}",
    "adapt.tol=4e-5",
)


def _processes(module: str, arguments: Sequence[str], ranks: int, repeats: int) -> list[dict]:
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, "-m", f"benchmarks.{module}", *arguments]
    return [json.loads(subprocess.check_output(command)) for _ in range(repeats)]


def _measure(*arguments: str, ranks: int = 1, repeats: int = 9) -> dict[str, Any]:
    """The median of several fresh processes, each timed in the unit that it measured itself."""
    runs = _processes("one_run", arguments, ranks, repeats)
    assert all(run["status"] == "converged" for run in runs)
    units = sorted(run["seconds"] / run["unit"] for run in runs)
    median = sorted(runs, key=lambda run: run["seconds"])[repeats // 2]
    return {**median, "units": units[repeats // 2], "range": f"{units[0]:.1f} to {units[-1]:.1f}"}


def _phase_table(runs: dict[str, dict[str, float]]) -> str:
    rows = [
        [phase, *(f"{run[phase] / sum(run.values()):.0%}" for run in runs.values())]
        for phase in next(iter(runs.values()))
    ]
    return table(["Phase", *runs], rows)


def runs() -> None:
    """The paper's three examples, and `l-shape` ten times as large on 1 and 2 ranks."""
    small = {name: _measure(name) for name in ("l-shape", "slit", "square")}
    rows = []
    for name, run in small.items():
        assert next(c for c in CONFIGURATIONS if c.example == name).holds(run["dofs"], run["goal"])
        sizes = [run["levels"], f"{run['dofs']:,}", f"{run['seconds']:.1f}"]
        costs = [f"{run['units']:.1f}", run["range"], f"{run['bytes'] / 1e6:.0f} MB"]
        rows.append([f"`{name}`", *sizes, *costs])
    heading = ["Example", "Levels", "Unknowns", "Seconds", "Units", "Range", "Memory"]
    publish(PAGE, "machine", machine())
    publish(PAGE, "examples", table(heading, rows))
    one, two = (_measure(*LARGE, ranks=ranks, repeats=3) for ranks in (1, 2))
    cube = _measure(*LARGE_3D, ranks=2, repeats=1)
    large = {"Large": one, "Large, 2 ranks": two, "`cube`, P1, 2 ranks": cube}
    rows = [
        [
            name,
            f"{run['dofs']:,}",
            f"{run['seconds']:.1f}",
            f"{1e6 * run['seconds'] / run['total_dofs']:.2f}",
            f"{run['bytes'] / 1e9:.2f} GB",
            f"{run['imbalance']:.0%}",
        ]
        for name, run in {"`l-shape`": small["l-shape"], **large}.items()
    ]
    heading = ["Run", "Unknowns", "Seconds", "µs per unknown", "Memory", "Cells out of balance"]
    publish(PAGE, "scale", table(heading, rows))
    shown = {f"`{name}`": run for name, run in small.items()} | large
    show(_phase_table({name: run["phases"] for name, run in shown.items()}))


def solid() -> None:
    """The elastic block, in turns with plain solves on its final mesh."""
    problem, rounds = block.problem(), []
    sg.adapt(problem, rtol=block.RTOL, max_levels=3)  # compiles
    with phases() as by_phase:
        for _ in range(5):
            start = time.perf_counter()
            result = sg.adapt(problem, rtol=block.RTOL)
            seconds = time.perf_counter() - start
            plain = statistics.median(block.plain_seconds(result.primal.mesh) for _ in range(5))
            rounds.append([seconds, plain, seconds / plain])
    assert result.converged
    seconds, plain, ratio = map(statistics.median, zip(*rounds, strict=True))
    last, share = result.history[-1], by_phase["spatial estimate"] / by_phase.total()
    sizes = [len(result.history), f"{last.cells:,}", last.indices, f"{last.dofs:,}"]
    costs = [f"{seconds:.1f}", f"{plain:.2f} s", f"{ratio:.0f}", f"{share:.0%}"]
    heading = ["Levels", "Cells", "Indices", "Unknowns", "Seconds", "A plain solve"]
    heading += ["In plain solves", "Spatial estimate"]
    publish(PAGE, "solid", table(heading, [[*sizes, *costs]]))


def indices() -> None:
    """One level on 8,192 triangles with 100 parameters, with 100 and with 1,000 indices."""
    rows = []
    for count in (100, 1000):
        runs = _processes("many_indices", [str(count)], ranks=1, repeats=3)
        run = sorted(runs, key=lambda run: run["seconds"])[1]
        sizes = [f"{count:,}", run["active"], f"{run['dofs']:,}", f"{run['seconds']:.1f}"]
        costs = [1e6 * run["seconds"] / run["dofs"], run["bytes"] / run["dofs"]]
        rows.append([*sizes, f"{costs[0]:.1f}", f"{costs[1]:.0f}"])
    heading = ["Indices", "Active parameters", "Unknowns", "Seconds"]
    show(table([*heading, "µs per unknown", "Bytes per unknown"], rows))


def materials() -> None:
    """The same uncertain materials as named parameters and in a script."""
    rows = []
    for count, squares in ((4, 200), (50, 200), (200, 40)):
        row = [count, f"{2 * squares**2:,}"]
        for kind in ("named", "script"):
            # The first run may compile.
            runs = _processes("materials", [kind, str(count), str(squares)], ranks=1, repeats=4)[1:]
            run = sorted(runs, key=lambda run: run["seconds"])[1]
            row += [f"{run['seconds']:.1f} s, {run['bytes'] / 1e6:.0f} MB"]
        rows.append(row)
    show(table(["Materials", "Cells", "Named", "In a script"], rows))
    runs = _processes("materials", ["two-levels", "4", "500"], ranks=1, repeats=4)[1:]
    (plain,) = _processes("materials", ["plain", "4", "500"], ranks=1, repeats=1)
    solves = statistics.median(run["seconds"] / run["plain"] for run in runs)
    memory = runs[-1]["bytes"] / plain["bytes"]
    sentence = (
        f"Two levels of the script with four materials, from 500,000 cells, take {solves:.1f} "
        f"plain solves on that mesh, and {memory:.1f} times the memory of one."
    )
    publish(PAGE, "two levels", sentence)


def iterations() -> None:
    """CG from zero to rounding on uniform meshes, with 10 indices."""
    rows = []
    for domain, sizes in (("unit_square", (8, 32, 128, 512)), ("unit_cube", (8, 16, 24, 48, 72))):
        for n in sizes:
            mesh = getattr(sg.domains, domain)(h=1 / n)
            problem = sg.Problem(mesh, sg.fields.fourier(1, 0.547, 2), 1)
            level = sg.Discretization(problem, sg.IndexSet.total_degree(3, 2))
            (count,) = sg.solve(level).iterations
            solver = type(level._level.system.mean_solver).__name__
            rows.append([f"{mesh.topology.dim}D", f"{level.cells:,}", solver, count])
            level._level.system.release()
    show(table(["", "Cells", "Solver of A_0", "CG iterations"], rows))


def _on_given_mesh(*arguments: str, method: str = "reduced", ranks: int = 1) -> dict[str, Any]:
    """One run of `given_mesh.py`, with its cost in plain solves."""
    (run,) = _processes("given_mesh", [method, *arguments], ranks, repeats=1)
    return {**run, "solves": run["seconds"] / run["plain"]}


def _medians(runs: Sequence[dict[str, Any]]) -> dict[str, Any]:
    return {key: statistics.median(run[key] for run in runs) for key in runs[0]}


def reduced() -> None:
    """The reduced method on given meshes, on 1 and 2 ranks, and with multigrid."""
    rows = []
    for case, size in (("lognormal", "160"), ("cookies", "3"), ("bracket", "8"), ("plume", "160")):
        rounds = []
        for _ in range(5):  # in turns, as the machine's speed drifts
            alone, together = (_on_given_mesh(case, size, ranks=ranks) for ranks in (1, 2))
            rounds.append({**alone, "speed-up": alone["seconds"] / together["seconds"]})
        one = _medians(rounds)
        (plain,) = _processes("given_mesh", ["plain", case, size], ranks=1, repeats=1)
        sizes = [f"`{case}`", f"{one['unknowns']:,}", one["basis"]]
        errors = [f"{one['estimate']:.0e}", f"{one['mesh_error']:.0e}"]
        time_and_memory = [
            f"{one['seconds']:.1f}",
            f"{one['solves']:.1f}",
            f"{one['bytes'] / 1e6:.0f} MB, {one['bytes'] / plain['bytes']:.1f} times",
            f"{one['speed-up']:.2f}",
        ]
        rows.append([*sizes, *errors, *time_and_memory])
    heading = ["Problem", "Unknowns", "Basis", "Estimate", "Mesh's error", "Seconds"]
    heading += ["In plain solves", "Memory", "Speed-up on 2 ranks"]
    publish(PAGE, "reduced", table(heading, rows))


def reduced_scale() -> None:
    """Its log-normal problem with ten times the unknowns, and with multigrid."""
    rows = []
    for solver, arguments in (
        ("Cholesky", ["160"]),
        ("Cholesky", ["506"]),
        ("multigrid", ["160", "multigrid"]),
    ):
        run = _medians([_on_given_mesh("lognormal", *arguments) for _ in range(3)])
        costs = [f"{run['seconds']:.1f}", f"{run['solves']:.1f}", f"{run['bytes'] / 1e9:.1f} GB"]
        rows.append([f"{run['unknowns']:,}", solver, run["basis"], *costs])
    heading = ["Unknowns", "Solver of A_0", "Basis", "Seconds", "In plain solves", "Memory"]
    publish(PAGE, "reduced scale", table(heading, rows))


def methods() -> None:
    """The large `cookies`, which is affine, under each choice of method."""
    rows = []
    for method in ("auto", "chaos"):
        repeats = 1 if method == "chaos" else 3  # it takes minutes
        run = _medians([_on_given_mesh("cookies", "3", method=method) for _ in range(repeats)])
        rows.append([f"`{method}`", run["basis"], f"{run['seconds']:.0f}", f"{run['solves']:.0f}"])
    heading = ["`method`", "Basis or indices", "Seconds", "In plain solves"]
    publish(PAGE, "methods", table(heading, rows))


def lognormal() -> None:
    """An adaptive run with a log-normal field, under each method."""
    rows = []
    for method in ("reduced", "chaos"):
        run = _measure(LOGNORMAL, f"adapt.method={method}", repeats=7)
        sizes = [run["levels"], f"{run['indices']:,}", f"{run['dofs']:,}", f"{run['seconds']:.1f}"]
        costs = [f"{run['units']:.0f}", run["range"], f"{run['bytes'] / 1e6:.0f} MB"]
        rows.append([f"`{method}`", *sizes, *costs])
    heading = ["Method", "Levels", "Basis or indices", "Unknowns", "Seconds", "Units", "Range"]
    show(table([*heading, "Memory"], rows))


def _median_seconds(task: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        task()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def overheads() -> None:
    """Start-up, checkpoints, and sampling the quantity."""

    def process(*arguments: str) -> float:
        command = [sys.executable, *arguments]
        return _median_seconds(lambda: subprocess.run(command, capture_output=True), 9)

    bare = process("-c", "from mpi4py import MPI; import dolfinx")
    first = process("-m", "sgfem_dolfinx", "run", "l-shape", "--set", "adapt.max_levels=1")
    extra = (first - bare) / statistics.median(unit_seconds() for _ in range(9))
    problem, settings = sg.read_problem("l-shape")
    saves, save = [], Autosave.save

    def timed_save(*arguments: Any) -> None:
        saves.append(_median_seconds(lambda: save(*arguments), 1))

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(Autosave, "save", timed_save):
        start = time.perf_counter()
        result = sg.adapt(problem, checkpoint=Path(folder, "run"), **settings)
        share = sum(saves) / (time.perf_counter() - start)
    sampling = _median_seconds(lambda: result.quantity.sample(1_000_000), 3)
    rows = [
        [
            "Warm start-up to the first level, beyond importing DOLFINx",
            f"{first - bare:.2f} s, {extra:.1f} units",
        ],
        [f"{len(saves)} checkpoints of `l-shape`", f"{share:.1%} of the run"],
        ["A million samples of its quantity", f"{sampling:.2f} s"],
    ]
    show(table(["What", "Cost"], rows))


def sampling() -> None:
    """The race against sparse grids and scrambled Sobol points."""
    from . import rivals

    reference = true_goal("l-shape")
    own, others = rivals.ours(reference), rivals.rivals(reference)
    entries = rivals.timed_in_turns(own | others)
    ours, theirs = (min(entries[name] for name in side) for side in (own, others))
    with phases() as by_phase:
        rivals.timed_in_turns({"ours": ours})
    rows = [
        [name, f"{entry.seconds * 1e3:.0f}", f"{entry.error:.1e}", entry.how]
        for name, entry in entries.items()
    ]
    ratio = theirs.seconds / ours.seconds
    verdict = (
        f"The better rival takes {ratio:.2f} times our time. The true value is taken as "
        f"{reference:.8f}."
    )
    parts = [table(["Method", "ms", "True error", "How"], rows), verdict]
    show("\n\n".join([*parts, _phase_table({"Share of our runs": by_phase})]))


if __name__ == "__main__":
    everything = [runs, solid, indices, materials, iterations, reduced, reduced_scale]
    everything += [methods, lognormal, overheads, sampling]
    sections = {section.__name__: section for section in everything}
    for chosen in sys.argv[1:] or sections:
        sections[chosen]()

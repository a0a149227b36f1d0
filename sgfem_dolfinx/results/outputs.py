"""The output folder of a run: its summary, tables, pictures and files for ParaView."""

import functools
import io
import json
import math
import platform
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy
from petsc4py import PETSc

from .. import plots
from ..errors import InputError, plain_name
from ..parallel import on_root
from ..version import __version__
from .checkpoints.contents import CHECKPOINT_NAME
from .folders import check_writable
from .result import Result
from .statistics import Requests
from .writing import write_file

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SUMMARY_VERSION = 3
_PICTURES = ("convergence", "mesh", "mean", "std", "indices", "density", "sobol")
_FILES = ["summary.json", "history.csv", *(f"{name}.png" for name in _PICTURES)]
_PRODUCTS = [*_FILES, CHECKPOINT_NAME, "paraview"]


def versions() -> dict[str, str]:
    """The versions of the package and of what it stands on, by name."""
    first_line = MPI.Get_library_version().strip("\0").splitlines()[0]
    mpi, _, _ = first_line.partition(",")
    return {
        "sgfem-dolfinx": __version__,
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": " ".join(mpi.split()),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
    }


def check(folder: Path, resume: bool, overwrite: bool) -> None:
    """Make sure, before any work, that the results can go here and that none are lost."""
    check_writable(folder)
    earlier = [name for name in _PRODUCTS if (folder / name).exists()]
    if earlier and resume and CHECKPOINT_NAME not in earlier:
        raise InputError(f"{folder} holds results, but no {CHECKPOINT_NAME} to resume from")
    if earlier and not (resume or overwrite):
        raise InputError(
            f"{folder} holds the results of an earlier run ({earlier[0]}); "
            "pass --resume to continue it, --overwrite to replace it, or another folder"
        )


def clear(folder: Path, keep: Collection[Path] = ()) -> None:
    """Remove all but the checkpoint and `keep`, so that nothing stale stands beside new results."""
    paths: set[Path] = set()
    if folder / "paraview" not in keep:
        paths.update(folder.glob("paraview/solution*"))
    for name in _FILES:
        stem, suffix = name.split(".")
        paths.add(folder / name)
        paths.update(folder.glob(f"{stem}.goal[0-9]*-*.{suffix}"))
    for path in paths.difference(keep):
        try:
            path.unlink(missing_ok=True)
        except OSError as error:
            raise InputError(f"cannot remove the earlier {path}: {error.strerror}") from None


def _goal_summary(result: Result) -> dict[str, Any]:
    """One goal's part of the summary, with empty places for what `add_to_goal` may add."""
    quantity = result.quantity
    by_input = {} if quantity is None else quantity.sobol()
    return {
        "converged": result.converged,
        "status": result.status,
        "message": result.message,
        "goal_value": result.goal_value,
        "corrected_goal_value": result.corrected_goal_value,
        "error_estimate": _if_finite(result.error_estimate),
        "mesh_error": _if_finite(result.mesh_error),
        "safeguards": result.safeguards,
        "unseen_error": result.unseen_error,
        "goal_variance": None if quantity is None else quantity.variance(),
        "sobol_first": None if quantity is None else quantity.sobol_first().tolist(),
        "sobol_total": None if quantity is None else quantity.sobol_total().tolist(),
        "sobol": {label: index._asdict() for label, index in by_input.items()},
        "quantiles": [],
        "exceedance": [],
        "exceedance_range": [],
        "verification": None,
    }


def _if_finite(value: float | None) -> float | None:
    """JSON has no infinity."""
    return value if value is not None and math.isfinite(value) else None


def add_to_goal(content: dict[str, Any], name: str, entries: dict[str, Any]) -> None:
    """Put entries into a goal's part of the summary; the first goal's also stand at the top."""
    content["goals"][name].update(entries)
    if name == next(iter(content["goals"])):
        content.update(entries)


def summary(result: Result, document: dict[str, Any], ranks: int) -> dict[str, Any]:
    """The content of `summary.json`, without the statistics that a problem file asks for."""
    last = result.history[-1]
    width = result.indices.num_parameters
    padded_indices = [list(index) + [0] * (width - len(index)) for index in result.indices]
    # A quantity may have more parameters than the solution.
    names = result.primal.names if result.quantity is None else result.quantity.names
    return {
        "format_version": SUMMARY_VERSION,
        "method": result.method,
        **_goal_summary(result),
        "energy_norm": result.energy_norm,
        "parameters": list(names),
        "goals": {name: _goal_summary(goal) for name, goal in result.goals.items()},
        "warnings": list(result.warnings),
        "levels": len(result.history),
        "cells": last.cells,
        "dofs": last.dofs,
        "total_dofs": sum(row.dofs for row in result.history),
        "indices": padded_indices,
        "seconds": sum(row.seconds for row in result.history),
        "ranks": ranks,
        "settings": {**document, "adapt": dict(result.settings)},
        "versions": versions(),
    }


def write_summary(content: dict[str, Any], folder: Path) -> None:
    """Write or replace `summary.json`, from this rank."""
    write_file(folder / "summary.json", (json.dumps(content, indent=2) + "\n").encode())


def write(
    result: Result, content: dict[str, Any], of_fields: Requests, folder: Path, comm: MPI.Comm
) -> None:
    """Write all but the checkpoint, the summary's `content` first. Collective.

    `of_fields` has the statistics of the solution that the export should have too. An earlier file
    stays until its successor is whole; those without one are removed at the end.
    """
    on_root(comm, lambda: write_summary(content, folder))
    quantiles = map(result.primal.quantile, dict.fromkeys(of_fields.quantiles))
    exceedances = map(result.primal.exceedance, dict.fromkeys(of_fields.thresholds))
    result.export(folder / "paraview" / "solution.pvd", [*quantiles, *exceedances])
    written = [folder / "summary.json", folder / "paraview"]
    drawings = {
        "mesh": lambda ax: plots.mesh(result.primal.mesh, ax),
        "mean": lambda ax: plots.field(result.primal.mean(), ax),
        "std": lambda ax: plots.field(result.primal.std(), ax),
        "indices": lambda ax: plots.indices(result, ax),
    }
    for name, draw in drawings.items():
        picture = folder / f"{name}.png"
        _write_picture(draw, result, picture, comm)
        written.append(picture)
    goals = result.goals
    if not goals:  # such a run still has a history
        goals = {"": result}
    for position, (name, goal) in enumerate(goals.items(), 1):
        ending = f".goal{position}-{plain_name(name)}" if position > 1 else ""
        title = "" if name == "goal" else name
        written += _write_goal(goal, folder, comm, ending=ending, title=title)
    on_root(comm, lambda: clear(folder, keep=written))


def _write_goal(
    goal: Result, folder: Path, comm: MPI.Comm, *, ending: str, title: str
) -> list[Path]:
    """Write a goal's history and charts with this `ending`, and return their paths. Collective."""
    table = folder / f"history{ending}.csv"
    goal.history.save(table)
    written = [table]
    charts = {"convergence": functools.partial(plots.convergence, goal.history)}
    quantity = goal.quantity
    if quantity is not None and quantity.variance() > 0:
        charts["density"] = functools.partial(plots.density, quantity)
        charts["sobol"] = functools.partial(plots.sobol, quantity)
    for kind, chart in charts.items():
        picture = folder / f"{kind}{ending}.png"
        _write_picture(chart, goal, picture, comm, title=title)
        written.append(picture)
    return written


def _write_picture(
    draw: Callable[["Axes"], "Axes"], result: Result, path: Path, comm: MPI.Comm, title: str = ""
) -> None:
    """Draw on all ranks, mark the picture if the run has not converged, and save it. Collective."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 5.2), layout="constrained")
    ax = draw(figure.subplots())
    if title:
        ax.set_title(title, parse_math=False)
    if not result.converged:
        figure.suptitle(f"Not converged: {result.status}", color="firebrick")

    def save() -> None:
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=130)
        write_file(path, image.getvalue())

    on_root(comm, save)

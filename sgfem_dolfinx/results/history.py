"""The table of a run's levels."""

import csv
import html
import io
import os
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ..arrays import Floats
from ..errors import InputError, number, unknown
from ..parallel import on_root
from ..plots.charts import convergence
from .writing import write_file

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Format(NamedTuple):
    width: int
    #: As for `format`.
    spec: str


#: The columns of the progress table. `Level` has three more, which only the CSV file shows.
_PRINTED = {
    "level": _Format(5, "d"),
    "cells": _Format(9, "d"),
    "indices": _Format(7, "d"),
    "dofs": _Format(10, "d"),
    "goal": _Format(15, ".8e"),
    "mu_space": _Format(9, ".2e"),
    "mu_param": _Format(9, ".2e"),
    "zeta_space": _Format(10, ".2e"),
    "zeta_param": _Format(10, ".2e"),
    "estimate": _Format(9, ".2e"),
    "step": _Format(5, "s"),
    "seconds": _Format(7, ".2f"),
    "method": _Format(7, "s"),
}
HEADING = " ".join(name.rjust(column.width) for name, column in _PRINTED.items())


@dataclass(frozen=True, kw_only=True)
class Level:
    """One row of a `History`. The goal's entries are None without a goal.

    It prints as its row of the progress table.
    """

    #: The level's number, from 0.
    level: int
    #: The cells of the mesh, on all ranks.
    cells: int
    #: The number of polynomials that the solution has; for the reduced method, of functions.
    indices: int
    #: The unknowns: `indices` times those of the mesh, without the Dirichlet ones.
    dofs: int
    #: The mean of the quantity of interest.
    goal: float | None
    #: The energy norm of the solution, sqrt(B(u, u)).
    energy: float
    #: The primal solution's estimated energy error that is due to the mesh. With `refine=False`
    #: only the last level has it.
    mu_space: float | None
    #: The primal solution's estimated energy error that is due to the basis.
    mu_param: float
    #: The dual solution's estimated energy error that is due to the mesh.
    zeta_space: float | None
    #: The dual solution's estimated energy error that is due to the basis.
    zeta_param: float | None
    #: The error estimate that is compared with the tolerance.
    estimate: float
    #: What follows this level: "space", "param", "both" or "stop".
    step: str
    #: The time of this level alone.
    seconds: float
    #: `goal` plus the signed estimate of its error.
    corrected_goal: float | None
    #: CG iterations of the longer of the two solves.
    iterations: int
    #: "chaos" or "reduced".
    method: str = "chaos"

    @property
    def is_refined(self) -> bool:
        """Whether the next level has a finer mesh."""
        return self.step in ("space", "both")

    def __str__(self) -> str:
        return " ".join(text.rjust(_PRINTED[name].width) for name, text in _texts(self).items())

    def __repr__(self) -> str:
        entries = [f"{name}={text}" for name, text in _texts(self).items() if text != _MISSING]
        return f"Level({', '.join(entries)})"


_COLUMNS = [column.name for column in fields(Level)]
_MISSING = "-"


def _texts(row: Level) -> dict[str, str]:
    """The row's entries in the progress table, by column."""
    texts = {}
    for name, column in _PRINTED.items():
        value = getattr(row, name)
        texts[name] = _MISSING if value is None else format(value, column.spec)
    return texts


def html_table(heading: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A table for notebooks."""
    lines = [_html_row(heading, tag="th")]
    lines += [_html_row(row, tag="td") for row in rows]
    return "<table>" + "\n".join(lines) + "</table>"


def _html_row(texts: Sequence[str], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts) + "</tr>"


class History:
    """The levels of a run. `history[-1]` is a `Level`, and `history["estimate"]` a column."""

    def __init__(self, rows: Sequence[Level], comm: MPI.Comm) -> None:
        self._rows = tuple(rows)
        self._comm = comm

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[Level]:
        return iter(self._rows)

    def __getitem__(self, key: int | slice | str) -> Any:
        """A `Level` by its position, a tuple of them by a slice, or a column by its name."""
        if not isinstance(key, str):
            return self._rows[key]
        if key not in _COLUMNS:
            raise unknown("column", key, _COLUMNS)
        values = [getattr(row, key) for row in self]
        return np.array([np.nan if value is None else value for value in values])

    def effectivity(self, reference: float) -> Floats:
        """Each level's estimate divided by its true error, `abs(reference - goal)`.

        Args:
            reference: The true mean of the quantity of interest, or a far better value for it.
        """
        if self[0].goal is None:
            raise InputError("effectivity indices need a run with a goal")
        with np.errstate(divide="ignore"):
            return self["estimate"] / np.abs(number("reference", reference) - self["goal"])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table as CSV. Collective.

        Args:
            path: The file, which is replaced if it exists.
        """
        table = io.StringIO()
        writer = csv.writer(table, lineterminator="\n")
        writer.writerow(_COLUMNS)
        writer.writerows(astuple(row) for row in self)
        on_root(self._comm, lambda: write_file(Path(path), table.getvalue().encode()))

    def plot(self, ax: "Axes | None" = None, *, reference: float | None = None) -> "Axes":
        """Draw the estimates against the unknowns, as `plots.convergence` does; returns the axes.

        Args:
            ax: The matplotlib axes to draw on; by default new ones.
            reference: The true mean of the quantity. If it is given, the true errors are drawn too.
        """
        return convergence(self, ax, reference=reference)

    def __repr__(self) -> str:
        return "\n".join([HEADING, *map(str, self)])

    def _repr_html_(self) -> str:
        return html_table(list(_PRINTED), [list(_texts(row).values()) for row in self])

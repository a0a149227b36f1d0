"""The table of a run's levels."""

import csv
import html
import io
import os
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, field, fields
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..arrays import Floats
from ..errors import InputError, number, unknown
from ..parallel import on_root
from ..plots.charts import convergence
from .writing import write_file


def _printed(width: int, spec: str) -> Any:
    return field(metadata={"shown": (width, spec)})


@dataclass(frozen=True, kw_only=True)
class Level:
    """One row of a `History`. The goal's entries are None without a goal."""

    level: int = _printed(5, "d")
    cells: int = _printed(9, "d")
    indices: int = _printed(7, "d")
    dofs: int = _printed(10, "d")
    goal: float | None = _printed(15, ".8e")
    energy: float
    mu_space: float = _printed(9, ".2e")
    mu_param: float = _printed(9, ".2e")
    zeta_space: float | None = _printed(10, ".2e")
    zeta_param: float | None = _printed(10, ".2e")
    estimate: float = _printed(9, ".2e")
    #: What follows this level: "space", "param" or "stop".
    step: str = _printed(5, "s")
    #: The time of this level alone.
    seconds: float = _printed(7, ".2f")
    corrected_goal: float | None
    #: CG iterations of the longer of the two solves.
    iterations: int

    def __str__(self) -> str:
        return " ".join(text.rjust(_SHOWN[name][0]) for name, text in _cells(self).items())


_COLUMNS = [column.name for column in fields(Level)]
_SHOWN = {c.name: c.metadata["shown"] for c in fields(Level) if c.metadata}
HEADING = " ".join(name.rjust(width) for name, (width, _) in _SHOWN.items())


def _cells(row: Level) -> dict[str, str]:
    values = {name: (getattr(row, name), spec) for name, (_, spec) in _SHOWN.items()}
    return {name: "-" if v is None else format(v, spec) for name, (v, spec) in values.items()}


def html_table(heading: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A table for notebooks."""
    lines = [
        "<tr>" + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in row) + "</tr>"
        for tag, row in [("th", heading), *(("td", row) for row in rows)]
    ]
    return "<table>" + "\n".join(lines) + "</table>"


class History:
    """The levels of a run. `history[-1]` is a `Level`, and `history["estimate"]` a column."""

    def __init__(self, rows: Sequence[Level], comm: MPI.Comm) -> None:
        self._rows, self._comm = tuple(rows), comm

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[Level]:
        return iter(self._rows)

    def __getitem__(self, key: int | slice | str) -> Any:
        if not isinstance(key, str):
            return self._rows[key]
        if key not in _COLUMNS:
            raise unknown("column", key, _COLUMNS)
        return np.array([np.nan if (v := getattr(row, key)) is None else v for row in self])

    def effectivity(self, reference: float) -> Floats:
        """Each level's estimate divided by its true error, `abs(reference - goal)`."""
        if self[0].goal is None:
            raise InputError("effectivity indices need a run with a goal")
        with np.errstate(divide="ignore"):
            return self["estimate"] / np.abs(number("reference", reference) - self["goal"])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table as CSV. Collective."""
        table = io.StringIO()
        csv.writer(table, lineterminator="\n").writerows([_COLUMNS, *map(astuple, self)])
        on_root(self._comm, lambda: write_file(Path(path), table.getvalue().encode()))

    def plot(self, ax: Any = None, *, reference: float | None = None) -> Any:
        """See `sgfem_dolfinx.plots.convergence`."""
        return convergence(self, ax, reference=reference)

    def __repr__(self) -> str:
        return "\n".join([HEADING, *map(str, self)])

    def _repr_html_(self) -> str:
        return html_table(list(_SHOWN), [list(_cells(row).values()) for row in self])

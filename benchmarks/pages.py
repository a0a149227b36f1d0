"""Puts measured tables into the manual."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from sgfem_dolfinx.results.outputs import versions

DOCS = Path(__file__).parent.parent / "docs"


def table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    lines = [heading, ["---"] * len(heading), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def show(text: str) -> None:
    """Print a table that the manual does not hold."""
    print(f"\n{text}\n", flush=True)


def publish(page: str, name: str, text: str) -> None:
    """Print `text`, and put it between the page's comments `begin name` and `end name`."""
    show(text)
    path, marks = DOCS / page, (f"<!-- begin {name} -->", f"<!-- end {name} -->")
    before, _, after = re.split("|".join(marks), path.read_text("utf-8"))
    path.write_text(f"{before}{marks[0]}\n\n{text}\n\n{marks[1]}{after}", "utf-8")


def machine() -> str:
    """A sentence on the hardware and the software."""
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    found = versions()
    return (
        f"Measured on {os.cpu_count()} cores ({name[1] if name else platform.machine()}) with "
        f"{memory:.0f} GiB; DOLFINx {found['dolfinx']}, PETSc {found['petsc']}, "
        f"{found['mpi'].replace(' Version:', '')}, Python {found['python']}."
    )

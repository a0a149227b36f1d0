"""Compiles forms so that a run that was killed while compiling does not block later ones."""

import contextlib
import fcntl
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, jit

from ..parallel import collective


def compiled(comm: MPI.Comm, form: ufl.Form) -> Any:
    """DOLFINx's compiled form. Collective; rank 0 goes first, for the others to find its work."""
    for is_turn in (comm.rank == 0, comm.rank > 0):
        with collective(comm):
            if is_turn:
                result = _compiled(form)
    return result


def _compiled(form: ufl.Form) -> Any:
    """FFCx marks a compilation with a file that outlives a kill. We also hold a lock, which does
    not. So whoever has the lock, and still finds that mark, knows that its maker is dead."""

    def compile_form(**options: Any) -> Any:
        return fem.compile_form(MPI.COMM_SELF, form, {"scalar_type": np.float64}, options)

    folder = Path(jit.get_options()["cache_dir"])
    with _lock(folder / f"sgfem-{form.signature()[:2]}.lock") as is_held:
        try:
            return compile_form(timeout=1) if is_held else compile_form()
        except (TimeoutError, RuntimeError) as error:
            mark = re.search(r"timed out.*\b(libffcx_\w+\.c)\b", str(error))
            if not (is_held and mark):
                raise
        (folder / mark[1]).unlink(missing_ok=True)
        return compile_form()


@contextlib.contextmanager
def _lock(path: Path) -> Iterator[bool]:
    """Wait for a lock, and say whether it is held: some file systems have none."""
    with contextlib.ExitStack() as stack:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            fcntl.lockf(stack.enter_context(open(path, "a")), fcntl.LOCK_EX)
            is_held = True
        except OSError:
            is_held = False
        yield is_held

"""Compiles forms so that a run that was killed while compiling does not block later ones.

FFCx marks a compilation in progress by a C file in its cache, and whoever finds that file waits
for the result. The file outlives a kill, so later runs would wait in vain. We also hold a file
lock while compiling, which does not outlive a kill. So whoever has the lock, and still finds the
mark, knows that its maker is dead, and removes it.
"""

import contextlib
import fcntl
import re
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, jit

from ..parallel import collective


def compiled(comm: MPI.Comm, form: ufl.Form) -> fem.forms.CompiledForm:
    """DOLFINx's compiled form. Collective.

    Rank 0 goes first, so that the others find its work in the cache.
    """
    with collective(comm):
        if comm.rank == 0:
            code = _compiled_on_this_rank(form)
    with collective(comm):
        if comm.rank > 0:
            code = _compiled_on_this_rank(form)
    return code


def _compiled_on_this_rank(form: ufl.Form) -> fem.forms.CompiledForm:
    """Compile under the lock, and remove the mark of a killed compilation if one is in the way."""

    def compile_form(**jit_options: int) -> fem.forms.CompiledForm:
        return fem.compile_form(MPI.COMM_SELF, form, {"scalar_type": np.float64}, jit_options)

    cache_folder = Path(jit.get_options()["cache_dir"])
    # Two digits of the signature: few lock files, and different forms seldom wait for each other.
    with _lock(cache_folder / f"sgfem-{form.signature()[:2]}.lock") as is_held:
        if not is_held:
            return compile_form()
        try:
            return compile_form(timeout=1)
        except (TimeoutError, RuntimeError) as error:
            stale_mark = re.search(r"timed out.*\b(?P<file>libffcx_\w+\.c)\b", str(error))
            if stale_mark is None:
                raise
        (cache_folder / stale_mark["file"]).unlink(missing_ok=True)
        return compile_form()


@contextlib.contextmanager
def _lock(path: Path) -> Iterator[bool]:
    """Wait for a lock, and say whether it is held: some file systems have none."""
    with contextlib.ExitStack() as stack:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            lock_file = stack.enter_context(open(path, "a"))
            fcntl.lockf(lock_file, fcntl.LOCK_EX)
            is_held = True
        except OSError:
            is_held = False
        yield is_held

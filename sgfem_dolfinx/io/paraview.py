"""Fields for ParaView."""

import os
from pathlib import Path

from dolfinx.io import VTKFile

from ..adaptivity.result import Result
from ..errors import InputError
from ..parallel import on_root
from .folders import check_writable


def export(result: Result, path: str | os.PathLike[str]) -> None:
    """See `Result.export`. Each rank writes its own piece."""
    path, primal = Path(path), result.primal
    if path.suffix != ".pvd":
        raise InputError(f"the name of a file for ParaView must end in .pvd, not {path.name}")
    on_root(primal.mesh.comm, lambda: check_writable(path.parent))
    functions = [primal.mean(), primal.variance(), primal.std(), result.indicators()]
    if result.dual is not None:
        functions += [result.dual.mean(), result.indicators("dual")]
        functions[-2].name = "dual_mean"
    with VTKFile(primal.mesh.comm, path, "w") as file:
        file.write_function(functions, 0.0)

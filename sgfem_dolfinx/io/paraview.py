"""Fields for ParaView."""

import os
from pathlib import Path

from dolfinx.io import VTKFile

from ..adaptivity.result import Result
from ..errors import InputError
from ..parallel import collective, on_root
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
    comm = primal.mesh.comm
    with (
        collective(comm),
        open(path.with_name(f"{path.stem}_p{comm.rank}_000000.vtu"), "r+b") as piece,
    ):
        # The two versions differ for hexahedra only, and meshio refuses the later one.
        start = piece.read(200).replace(b'version="2.2"', b'version="1.0"')
        piece.seek(0)
        piece.write(start)

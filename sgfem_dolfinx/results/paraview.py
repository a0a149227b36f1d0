"""Fields for ParaView."""

from collections.abc import Sequence
from pathlib import Path

from dolfinx import fem
from dolfinx.io import VTKFile

from ..errors import InputError
from ..parallel import collective, on_root
from .folders import check_writable


def write_pvd(functions: Sequence[fem.Function], path: Path) -> None:
    """Write Functions on one mesh, each rank its own piece. Collective."""
    comm = functions[0].function_space.mesh.comm
    if path.suffix != ".pvd":
        raise InputError(f"the name of a file for ParaView must end in .pvd, not {path.name}")
    on_root(comm, lambda: check_writable(path.parent))
    with VTKFile(comm, path, "w") as file:
        file.write_function(functions, 0.0)
    name = f"{path.stem}_p{comm.rank}_000000.vtu"
    with collective(comm), open(path.with_name(name), "r+b") as piece:
        # The two versions differ for hexahedra only, and meshio refuses the later one.
        start = piece.read(200).replace(b'version="2.2"', b'version="1.0"')
        piece.seek(0)
        piece.write(start)

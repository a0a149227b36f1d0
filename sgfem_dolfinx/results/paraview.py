"""Fields for ParaView: an index `.pvd`, a `.pvtu`, and one *piece* `.vtu` for each rank."""

import contextlib
import itertools
from collections.abc import Sequence
from pathlib import Path

from dolfinx import fem
from dolfinx.io import VTKFile

from ..errors import InputError
from ..mesh import simplex
from ..parallel import collective, on_root
from .folders import check_writable
from .writing import staged


def _on_all_nodes(function: fem.Function) -> fem.Function:
    """A Function of degree 1 on a curved mesh as one of degree 2; any other as it is.

    DOLFINx writes the cells of a Function's degree, which for degree 1 are straight.
    """
    space = function.function_space
    is_curved = space.mesh.ufl_domain().ufl_coordinate_element().embedded_superdegree > 1
    if not (is_curved and space.ufl_element().degree == 1):
        return function
    element = simplex.element(space.mesh.topology.dim, 2, function.ufl_shape)
    result = fem.Function(fem.functionspace(space.mesh, element), name=function.name)
    result.interpolate(function)
    return result


def write_pvd(functions: Sequence[fem.Function], path: Path) -> None:
    """Write Functions on one mesh, each rank its own piece. Collective."""
    comm = functions[0].function_space.mesh.comm
    if path.suffix != ".pvd":
        raise InputError(f"the name of a file for ParaView must end in .pvd, not {path.name}")
    on_root(comm, lambda: check_writable(path.parent))
    # DOLFINx cuts its pieces' names at the last dot, so that amp_0.3 would overwrite amp_0.5.
    stem = path.stem.replace(".", "-dot-")
    with staged(path, comm) as folder:
        index = folder / f"{stem}.pvd"
        _write_unchecked(list(map(_on_all_nodes, functions)), index)
        with collective(comm):
            piece = folder / _piece_name(stem, comm.rank)
            _check_whole(piece)
            if not _has_curved_hexahedra(functions[0]):
                _lower_version(piece)
            if comm.rank == 0:
                _check_whole(folder / f"{stem}000000.pvtu")
                _check_whole(index)
                index.replace(folder / path.name)
    on_root(comm, lambda: _remove_pieces(path.parent, stem, first_rank=comm.size))


def _piece_name(stem: str, rank: int) -> str:
    return f"{stem}_p{rank}_000000.vtu"


def _write_unchecked(functions: list[fem.Function], index: Path) -> None:
    """Let DOLFINx write the files, which it may leave cut short without an error. Collective.

    The `VTKFile` must end with this function, as it writes its index again when destroyed.
    """
    file = VTKFile(functions[0].function_space.mesh.comm, index, "w")
    file.write_function(functions, 0.0)
    with contextlib.suppress(RuntimeError):  # on rank 0 alone, and without the cause
        file.close()


def _check_whole(path: Path) -> None:
    """Raise `OSError` unless the file has its closing tag.

    DOLFINx ignores a failed write. To learn its cause, we try to go on where it stopped.
    """
    with open(path, "a+b") as file:
        file.seek(max(file.tell() - 32, 0))
        if file.read().rstrip().endswith(b"</VTKFile>"):
            return
        file.write(bytes(2**16))
    raise OSError(f"{path.name} was cut short; is the disk full?")


def _has_curved_hexahedra(function: fem.Function) -> bool:
    """Whether its cells are written as hexahedra with more nodes than their corners."""
    is_hexahedron = function.function_space.mesh.topology.cell_name() == "hexahedron"
    return is_hexahedron and function.ufl_element().degree > 1


def _lower_version(piece: Path) -> None:
    """Mark a piece as of version 1.0: meshio refuses 2.2, which differs for hexahedra only."""
    with open(piece, "r+b") as file:
        start = file.read(200).replace(b'version="2.2"', b'version="1.0"')
        file.seek(0)
        file.write(start)


def _remove_pieces(folder: Path, stem: str, first_rank: int) -> None:
    """Remove the pieces from `first_rank` on, which an earlier export on more ranks has left."""
    for rank in itertools.count(first_rank):
        piece = folder / _piece_name(stem, rank)
        if not piece.is_file():
            return
        piece.unlink()

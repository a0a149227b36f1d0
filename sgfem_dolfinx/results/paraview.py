"""Fields for ParaView: an index `.pvd`, a `.pvtu`, and one *piece* `.vtu` for each rank."""

import contextlib
import functools
import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from dolfinx import fem
from dolfinx.io import VTKFile

from .. import compat
from ..assembly.own_space import OwnSpace, is_continuous_lagrange, lagrange_for, leaves_of
from ..assembly.space import Space
from ..errors import InputError
from ..mesh.tags import UNTAGGED
from ..parallel import collective, on_root
from .folders import check_writable
from .writing import staged


def cell_tags_of(space: Space | OwnSpace) -> list[fem.Function]:
    """The Function `cell_tags`, which is -1 on cells without a tag; nothing if no cell has one."""
    tags = space.grid.data["cell_tag"] if isinstance(space, Space) else space.cell_tags
    if space.comm.allreduce(np.count_nonzero(tags != UNTAGGED)) == 0:
        return []
    function = fem.Function(fem.functionspace(space.mesh, ("DG", 0)), name="cell_tags")
    unknowns = function.function_space.dofmap.list[: len(tags), 0]
    function.x.array[unknowns] = np.where(tags == UNTAGGED, -1, tags)
    function.x.scatter_forward()
    return [function]


def _named_leaves(functions: Sequence[fem.Function]) -> dict[str, fem.Function]:
    """By name, each Function; or each part of a mixed one, with its number."""
    mesh = functions[0].function_space.mesh
    by_name = {}
    for function in functions:
        if not isinstance(function, fem.Function):
            raise InputError(f"only Functions can be exported, not {function!r:.60}")
        if not compat.same_mesh(function.function_space.mesh, mesh):
            raise InputError(f"the Function '{function.name}' is not on the result's primal.mesh")
        leaves = list(leaves_of(function))
        for position, leaf in enumerate(leaves):
            name = function.name if len(leaves) == 1 else f"{function.name}_{position}"
            if name in by_name:
                raise InputError(f"two exported Functions have the name '{name}'; rename one")
            by_name[name] = leaf
    return by_name


def _writable(functions: Sequence[fem.Function]) -> list[fem.Function]:
    """The same in the one Lagrange element that DOLFINx needs for all point data.

    It writes the cells in that degree, which must therefore reach that of a curved mesh.
    """
    leaves = _named_leaves(functions)
    mesh = functions[0].function_space.mesh
    elements = [leaf.ufl_element() for leaf in leaves.values()]
    at_points = [element for element in elements if element.embedded_superdegree > 0]
    geometry = mesh.ufl_domain().ufl_coordinate_element()
    degree = max(element.embedded_superdegree for element in [geometry, *at_points])
    may_jump = not all(map(is_continuous_lagrange, at_points))
    space_of = functools.cache(lambda element: fem.functionspace(mesh, element))
    results = []
    for (name, leaf), element in zip(leaves.items(), elements, strict=True):
        common = lagrange_for(element, degree, may_jump) if element in at_points else element
        if common == element and not leaf.function_space.component():
            results.append(leaf)
            continue
        results.append(fem.Function(space_of(common), name=name))
        compat.interpolate(results[-1], leaf)
    return results


def write_pvd(functions: Sequence[fem.Function], path: Path) -> None:
    """Write Functions on one mesh, each rank its own piece. Collective."""
    comm = functions[0].function_space.mesh.comm
    if path.suffix != ".pvd":
        raise InputError(f"the name of a file for ParaView must end in .pvd, not {path.name}")
    functions = _writable(functions)
    on_root(comm, lambda: check_writable(path.parent))
    # DOLFINx cuts its pieces' names at the last dot, so that amp_0.3 would overwrite amp_0.5.
    stem = path.stem.replace(".", "-dot-")
    with staged(path, comm) as folder:
        index = folder / f"{stem}.pvd"
        _write_unchecked(functions, index)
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

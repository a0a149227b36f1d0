"""Fields for ParaView."""

from collections.abc import Sequence
from pathlib import Path

from dolfinx import fem
from dolfinx.io import VTKFile

from .. import compat
from ..errors import InputError
from ..mesh import simplex
from ..parallel import collective, on_root
from .folders import check_writable


def _on_all_nodes(function: fem.Function) -> fem.Function:
    """DOLFINx writes the cells of a Function's degree, which for degree 1 are straight."""
    space = function.function_space
    is_curved = compat.geometry_dofmap(space.mesh).shape[1] > space.mesh.topology.dim + 1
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
    plain = path.with_stem(path.stem.replace(".", "-dot-"))
    with VTKFile(comm, plain, "w") as file:
        file.write_function(list(map(_on_all_nodes, functions)), 0.0)
    on_root(comm, lambda: plain.replace(path))
    name = f"{plain.stem}_p{comm.rank}_000000.vtu"
    with collective(comm), open(path.with_name(name), "r+b") as piece:
        # The two versions differ for hexahedra only, and meshio refuses the later one.
        start = piece.read(200).replace(b'version="2.2"', b'version="1.0"')
        piece.seek(0)
        piece.write(start)

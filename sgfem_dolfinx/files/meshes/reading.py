"""Reads a mesh file on one rank, and hands the mesh out."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np

from ... import compat
from ...arrays import Ints
from ...errors import InputError
from ...mesh.grid import entities_of_cells
from ...mesh.tags import FILE_GROUPS, UNTAGGED, TaggedMesh
from ...parallel import Exchange, announce, collective
from ..text import read_bytes
from .abaqus import read_abaqus
from .by_meshio import read_by_meshio
from .checks import CleanMesh, cleaned
from .dolfin_xml import read_dolfin_xml
from .gmsh import read_gmsh
from .groups import Names
from .raw import RawMesh
from .xdmf import read_xdmf

_BY_MESHIO = {".vtu": "vtu", ".med": "med"}


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    facet_file: str | os.PathLike[str] | None = None,
    cell_tags: str | None = None,
    facet_tags: str | None = None,
) -> TaggedMesh:
    """Read a mesh with its cell and facet tags. Collective; rank 0 reads and checks it.

    Args:
        path: A file of Gmsh (`.msh`), XDMF, VTU, Abaqus (`.inp`), MED or the old DOLFIN (`.xml`).
        comm: The ranks that get it.
        facet_file: A second file with the facet tags. Its facets are found by their coordinates.
        cell_tags: The name of the attribute that holds them, if several could.
        facet_tags: The same for the facets.
    """
    if not isinstance(comm, MPI.Comm):
        raise InputError(f"comm must be a communicator, not {comm!r:.60}; see also facet_file=")
    given = [path] if facet_file is None else [path, facet_file]
    if wrong := [own for own in given if not isinstance(own, str | os.PathLike)]:
        raise InputError(f"a mesh file is given by one path, not by {wrong[0]!r:.60}")
    paths = [Path(own) for own in given]
    with collective(comm):
        whole = _checked(paths, cell_tags, facet_tags) if comm.rank == 0 else None
    outline = comm.bcast(whole and [*(array[:0] for array in whole[:4]), *whole[4:]])
    points, cells, of_cells, of_facets, cell_names, facet_names, warnings = whole or outline
    for warning in warnings:
        announce(comm, warning, [])
    mesh = compat.create_mesh(comm, cells, points)
    dim, moved = mesh.topology.dim, Exchange(comm, len(cells), mesh.topology.original_cell_index)
    own_tags = moved.pull(of_cells)
    on_cells = _meshtags(mesh, dim, np.arange(len(own_tags)), own_tags, cell_names)
    facets = entities_of_cells(mesh, dim - 1)
    on_facets = _meshtags(mesh, dim - 1, facets, moved.pull(of_facets), facet_names)
    return TaggedMesh(mesh, on_cells, on_facets, cell_names, facet_names, warnings)


def _checked(paths: list[Path], cell_tags: str | None, facet_tags: str | None) -> CleanMesh:
    numbered = [
        path for path in paths[1:] if path.suffix.lower() == paths[0].suffix.lower() == ".xml"
    ]
    raw = _raw(paths[0], numbered)
    for more in (_raw(path, []) for path in paths[1:] if path not in numbered):
        facets = [block for block in more.blocks if block.dim == raw.dim - 1 and block.attributes]
        if not facets:
            raise InputError(f"{paths[1]} has no tagged facets of dimension {raw.dim - 1}")
        raw.blocks = [block for block in raw.blocks if block.dim == raw.dim]
        raw.blocks += [block._replace(nodes=block.nodes + len(raw.points)) for block in facets]
        raw.names += [own for own in more.names if own[0] == raw.dim - 1]
        raw.foreign = raw.foreign or len(raw.points)
        raw.points = np.vstack([raw.points, more.points])
    with _blaming(paths[0]):
        return cleaned(raw, cell_tags, facet_tags)


def _raw(path: Path, numbered: list[Path]) -> RawMesh:
    suffix = re.sub(r"^\.msh\d*$", ".msh", path.suffix.lower())
    if suffix not in (".msh", ".xdmf", ".xmf", ".xml", ".inp", *_BY_MESHIO):
        raise InputError(
            f"the mesh file {path} must be a Gmsh mesh (.msh), XDMF (.xdmf), VTU (.vtu), Abaqus "
            "(.inp), MED (.med) or DOLFIN XML (.xml)"
        )
    content = read_bytes(path, "mesh file")
    with _blaming(path):
        if suffix in _BY_MESHIO:
            return read_by_meshio(path, content, _BY_MESHIO[suffix])
        if suffix == ".inp":
            return read_abaqus(path)
        if suffix == ".xml":
            return read_dolfin_xml(path, numbered)
        return read_gmsh(content) if suffix == ".msh" else read_xdmf(content, path.parent)


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    except Exception as error:  # readers raise whatever a damaged file happens to cause
        detail = f"{type(error).__name__}: {' '.join(str(error).split()):.200}"
        raise InputError(f"{path} is damaged, or not what its name says ({detail})") from None


def _meshtags(
    mesh: dolfinx.mesh.Mesh, dim: int, entities: Ints, values: Ints, names: Names
) -> dolfinx.mesh.MeshTags:
    tagged = values != UNTAGGED
    distinct, first = np.unique(entities[tagged], return_index=True)
    values = values[tagged][first].astype(np.int32)
    tags = dolfinx.mesh.meshtags(mesh, dim, distinct.astype(np.int32), values)
    FILE_GROUPS[tags] = names
    return tags

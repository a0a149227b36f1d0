"""Reading meshes with their tags."""

import os
import re
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx.io import XDMFFile

from .. import compat
from ..arrays import Ints
from ..errors import InputError
from ..mesh.grid import EXPORT_HINT, check_size, entities_of_cells
from ..mesh.tags import UNTAGGED, TaggedMesh
from ..parallel import Exchange, collective, on_root
from .gmsh_file import read_gmsh
from .text import read_bytes

_DIMENSIONS = {"polyvertex": 0, "polyline": 1, "triangle": 2, "tetrahedron": 3}


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    facet_file: str | os.PathLike[str] | None = None,
) -> TaggedMesh:
    """Read a Gmsh (`.msh`) or XDMF mesh with its cell and facet tags. Collective.

    Rank 0 reads a Gmsh file and hands it out; XDMF is read in parallel. `facet_file` names a
    second XDMF file that holds the facet tags.
    """
    path = Path(path)
    if path.suffix.lower() in (".xdmf", ".xmf"):
        return _from_xdmf([path] if facet_file is None else [path, Path(facet_file)], comm)
    if not re.fullmatch(r"\.msh\d*", path.suffix.lower()):
        raise InputError(f"the mesh file {path} must be a Gmsh mesh (.msh) or XDMF (.xdmf)")
    if facet_file is not None:
        raise InputError("a facet file goes with XDMF; a Gmsh file holds its facet tags itself")
    return _from_gmsh(path, comm)


def _from_gmsh(path: Path, comm: MPI.Comm) -> TaggedMesh:
    with collective(comm):
        whole = read_gmsh(path) if comm.rank == 0 else None
    outline = comm.bcast(whole and [*(array[:0] for array in whole[:4]), *whole[4:]])
    points, cells, cell_tags, facet_tags, cell_names, facet_names = whole or outline
    mesh = compat.create_mesh(comm, cells, points)
    dim, moved = mesh.topology.dim, Exchange(comm, len(cells), mesh.topology.original_cell_index)
    own_tags = moved.pull(cell_tags)
    on_cells = _meshtags(mesh, dim, np.arange(len(own_tags)), own_tags)
    on_facets = _meshtags(mesh, dim - 1, entities_of_cells(mesh, dim - 1), moved.pull(facet_tags))
    return TaggedMesh(mesh, on_cells, on_facets, cell_names, facet_names)


def _meshtags(
    mesh: dolfinx.mesh.Mesh, dim: int, entities: Ints, values: Ints
) -> dolfinx.mesh.MeshTags:
    tagged = values != UNTAGGED
    distinct, first = np.unique(entities[tagged], return_index=True)
    values = values[tagged][first].astype(np.int32)
    return dolfinx.mesh.meshtags(mesh, dim, distinct.astype(np.int32), values)


class _XdmfGrid(NamedTuple):
    path: Path
    name: str
    dim: int
    has_tags: bool
    encoding: str


def _xdmf_grids(path: Path) -> list[_XdmfGrid]:
    """What the file holds, checked so far that DOLFINx cannot fail on one rank alone."""
    try:
        root = ElementTree.fromstring(read_bytes(path, "mesh file"))
    except ElementTree.ParseError as error:
        raise InputError(f"{path} is not an XDMF file: {error}") from None
    heavy = [item for item in root.iter("DataItem") if item.get("Format") == "HDF"]
    for name in {(item.text or "").strip().rsplit(":", 1)[0] for item in heavy}:
        if not (path.parent / name).is_file():
            raise InputError(f"{path} keeps its data in {name}, which is missing")
    grids: list[_XdmfGrid] = []
    for grid in root.findall("Domain/Grid[Topology]"):
        (topology,) = grid.findall("Topology")[:1]
        kind = topology.get("TopologyType", topology.get("Type", "")).lower()
        if kind not in _DIMENSIONS:
            raise InputError(f"{path} has cells of the type '{kind}'; {EXPORT_HINT}")
        if not grids:
            check_size(int(topology.get("NumberOfElements", 1)))
        has_tags = grid.find("Attribute[1][@Center='Cell']") is not None
        encoding = "HDF5" if heavy else "ASCII"
        grids.append(_XdmfGrid(path, grid.get("Name", ""), _DIMENSIONS[kind], has_tags, encoding))
    if not grids:
        raise InputError(f"{path} holds no mesh")
    return grids


def _from_xdmf(paths: list[Path], comm: MPI.Comm) -> TaggedMesh:
    grids = on_root(comm, lambda: [grid for path in paths for grid in _xdmf_grids(path)])
    dim = grids[0].dim
    if dim < 2:
        raise InputError(f"{paths[0]} has no triangles or tetrahedra")

    def opened(grid: _XdmfGrid) -> XDMFFile:
        return XDMFFile(comm, grid.path, "r", getattr(XDMFFile.Encoding, grid.encoding))

    tags = {}
    try:
        with opened(grids[0]) as file:
            mesh = file.read_mesh(dolfinx.mesh.GhostMode.none, grids[0].name)
        mesh.topology.create_connectivity(dim - 1, dim)
        for grid in grids:
            if grid.has_tags and grid.dim >= dim - 1 and grid.dim not in tags:
                with opened(grid) as file:
                    tags[grid.dim] = file.read_meshtags(mesh, grid.name)
    except RuntimeError as error:
        raise InputError(f"cannot read the mesh file {paths[0]}: {error}") from None
    return TaggedMesh(mesh, tags.get(dim), tags.get(dim - 1))

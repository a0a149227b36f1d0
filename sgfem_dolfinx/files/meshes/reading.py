"""Reads a mesh file on one rank, and hands the mesh out."""

import os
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
from .checks import cleaned
from .formats import blaming, read_raw
from .groups import Names


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    facet_file: str | os.PathLike[str] | None = None,
    cell_tags: str | None = None,
    facet_tags: str | None = None,
    mesh_name: str | None = None,
) -> TaggedMesh:
    """Read a mesh with its cell and facet tags. Collective; rank 0 reads and checks it.

    Args:
        path: A file of Gmsh (`.msh`), XDMF, VTU, Abaqus (`.inp`), MED or the old DOLFIN (`.xml`).
            It may be packed, with the further ending `.gz`.
        comm: The ranks that get it.
        facet_file: A second file with the facet tags. Its facets are found by their coordinates.
        cell_tags: The name of the attribute that holds them, if several could.
        facet_tags: The same for the facets.
        mesh_name: The mesh to read, if a MED or XDMF file holds several.
    """
    if not isinstance(comm, MPI.Comm):
        raise InputError(f"comm must be a communicator, not {comm!r:.60}; see also facet_file=")
    mesh_path = _path(path)
    facet_path = None if facet_file is None else _path(facet_file)
    whole = None
    with collective(comm):
        if comm.rank == 0:
            raw = read_raw(mesh_path, facet_path, mesh_name)
            with blaming(mesh_path):
                whole = cleaned(raw, cell_tags, facet_tags)
    outline = comm.bcast(None if whole is None else whole.without_rows())
    local = outline if whole is None else whole
    for warning in local.warnings:
        announce(comm, warning, [])
    mesh = compat.create_mesh(comm, local.cells, local.points)
    dim = mesh.topology.dim
    moved = Exchange(comm, len(local.cells), mesh.topology.original_cell_index)
    cell_values = moved.pull(local.cell_tags)
    on_cells = _meshtags(mesh, dim, np.arange(len(cell_values)), cell_values, local.cell_names)
    facets = entities_of_cells(mesh, dim - 1)
    on_facets = _meshtags(mesh, dim - 1, facets, moved.pull(local.facet_tags), local.facet_names)
    return TaggedMesh(
        mesh, on_cells, on_facets, local.cell_names, local.facet_names, local.warnings
    )


def _path(given: object) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"a mesh file is given by one path, not by {given!r:.60}")
    return Path(given)


def _meshtags(
    mesh: dolfinx.mesh.Mesh, dim: int, entities: Ints, values: Ints, names: Names
) -> dolfinx.mesh.MeshTags:
    tagged = values != UNTAGGED
    distinct, first = np.unique(entities[tagged], return_index=True)
    values = values[tagged][first].astype(np.int32)
    tags = dolfinx.mesh.meshtags(mesh, dim, distinct.astype(np.int32), values)
    FILE_GROUPS[tags] = names
    return tags

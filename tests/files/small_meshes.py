"""Two unit squares side by side, each of two triangles; and what a file of them is read as."""

from typing import NamedTuple

import dolfinx
import numpy as np
import pytest
from helpers import COMM

import sgfem_dolfinx as sg

POINTS = np.array([(0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (2, 1)], dtype=float)
TRIANGLES = np.array([(0, 1, 4), (0, 4, 3), (1, 2, 5), (1, 5, 4)])
#: The centres of the triangles, and of the sides at x = 0 and x = 2.
LEFT_CELLS, RIGHT_CELLS = [(0.33, 0.67), (0.67, 0.33)], [(1.33, 0.67), (1.67, 0.33)]
LEFT_END, RIGHT_END = [(0, 0.5)], [(2, 0.5)]


class Contents(NamedTuple):
    cell_count: int
    point_count: int
    #: By number and by name, the sorted centres of a group's members.
    cells: dict
    facets: dict


#: The two squares as groups 1 and 2.
LAYERS = Contents(4, 6, cells={1: LEFT_CELLS, 2: RIGHT_CELLS}, facets={})


def words(values):
    return " ".join(map(str, np.ravel(values)))


def written(folder, name, content):
    if COMM.rank == 0:
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    COMM.barrier()
    return folder / name


def _centres(mesh, tags, names):
    mesh.topology.create_connectivity(tags.dim, mesh.topology.dim)
    centres = dolfinx.mesh.compute_midpoints(mesh, tags.dim, tags.indices)[:, :2].round(2)
    groups = {}
    for name, labels in names.items():
        local = list(map(tuple, centres[np.isin(tags.values, labels)].tolist()))
        groups[name] = sorted(set(COMM.allreduce(local)))
    return groups


def read(path, **options):
    tagged = sg.read_mesh(path, COMM, **options)
    mesh = tagged.mesh
    return Contents(
        cell_count=mesh.topology.index_map(mesh.topology.dim).size_global,
        point_count=mesh.geometry.index_map().size_global,
        cells=_centres(mesh, tagged.cell_tags, tagged.cell_names),
        facets=_centres(mesh, tagged.facet_tags, tagged.facet_names),
    )


def assert_refused(path, cause, **options):
    """On every rank, in one line that names the file."""
    with pytest.raises(sg.InputError, match=cause) as caught:
        sg.read_mesh(path, COMM, **options)
    message = str(caught.value)
    assert path.name in message and "\n" not in message
    assert "damaged" in cause or "damaged" not in message


def assert_edits_refused(folder, name, text, edits):
    """Each edit is a part of the text, its replacement, and the cause that must be named."""
    for old, new, cause in edits:
        assert old in text
        assert_refused(written(folder, name, text.replace(old, new, 1)), cause)

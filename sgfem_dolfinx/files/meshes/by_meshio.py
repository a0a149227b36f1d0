"""VTU and MED files, which meshio reads."""

import contextlib
import io
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Ints
from .raw import Elements, RawMesh

#: VTK's cells of any order, as DOLFINx writes them, with their numbers of nodes.
_LAGRANGE = {
    ("VTK_LAGRANGE_CURVE", 2): "line",
    ("VTK_LAGRANGE_CURVE", 3): "line3",
    ("VTK_LAGRANGE_TRIANGLE", 3): "triangle",
    ("VTK_LAGRANGE_TRIANGLE", 6): "triangle6",
    ("VTK_LAGRANGE_TETRAHEDRON", 4): "tetra",
    ("VTK_LAGRANGE_TETRAHEDRON", 10): "tetra10",
}


def read_by_meshio(path: Path, content: bytes, kind: str) -> RawMesh:
    """`kind` is the name of meshio's module for the format."""
    import meshio

    with contextlib.redirect_stderr(io.StringIO()), tempfile.TemporaryDirectory() as folder:
        # The versions of VTU differ for hexahedra only, and meshio refuses DOLFINx's.
        if kind == "vtu" and (later := re.search(rb'<VTKFile[^>]* version="(2\.\d)"', content)):
            path = Path(folder, path.name)
            path.write_bytes(content[: later.start(1)] + b"1.0" + content[later.end(1) :])
        mesh = getattr(meshio, kind).read(str(path))
    points = np.pad(mesh.points, [(0, 0), (0, 3 - mesh.points.shape[1])]).astype(np.float64)
    result = RawMesh(points, [])
    sets: dict[str, list[Any]] = {}
    if kind == "med":  # an entity has one family, which lists its groups
        sets = _groups(getattr(mesh, "cell_tags", {}), mesh.cell_data.pop("cell_tags", []))
        families = [mesh.point_data.get("point_tags", np.zeros(0))]
        found = _groups(getattr(mesh, "point_tags", {}), families)
        result.point_sets = {name: rows for name, (rows,) in found.items()}
    for position, block in enumerate(mesh.cells):
        data = {name: np.asarray(values[position]) for name, values in mesh.cell_data.items()}
        scalars = {name: own.ravel() for name, own in data.items() if own.size == len(block)}
        shape = _LAGRANGE.get((block.type, block.data.shape[1]), block.type)
        result.blocks.append(Elements(shape, block.dim, block.data, scalars))
        for number, (name, members) in enumerate(sets.items(), 1):
            if position < len(members) and len(rows := members[position]):
                tags = {"groups": np.full(len(rows), number)}
                result.blocks.append(Elements(shape, block.dim, block.data[rows], tags))
                result.names.append((block.dim, number, name))
    return result


def _groups(names: dict[int, list[str]], families: list[Ints]) -> dict[str, list[Ints]]:
    """By name, the rows of each block."""
    members: dict[str, list[int]] = {}
    for family, own in names.items():
        for name in own:
            members.setdefault(name, []).append(family)
    return {
        name: [np.flatnonzero(np.isin(block, own)) for block in families]
        for name, own in sorted(members.items())
    }

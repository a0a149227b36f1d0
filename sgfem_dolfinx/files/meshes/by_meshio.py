"""VTU, Abaqus and MED files, which meshio reads."""

import contextlib
import io
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Ints
from .raw import Elements, RawMesh

#: Abaqus's simplices of plane, axisymmetric and thermal analyses, some of which meshio lacks.
_ABAQUS = {
    f"{family}{nodes}": kind
    for families, kinds in [
        (("CPS", "CPE", "CAX", "DC2D", "DCAX"), {3: "triangle", 6: "triangle6"}),
        (("DC3D",), {4: "tetra", 10: "tetra10"}),
    ]
    for family in families
    for nodes, kind in kinds.items()
}


def read_by_meshio(path: Path, kind: str) -> RawMesh:
    """`kind` is the name of meshio's module for the format."""
    import meshio

    with contextlib.suppress(AttributeError):
        known = meshio.abaqus._abaqus.abaqus_to_meshio_type  # noqa: SLF001
        known.update({**_ABAQUS, **known})
    with contextlib.redirect_stderr(io.StringIO()):
        mesh = getattr(meshio, kind).read(str(path))
    points = np.pad(mesh.points, [(0, 0), (0, 3 - mesh.points.shape[1])]).astype(np.float64)
    result = RawMesh(points, [], point_sets=dict(mesh.point_sets))
    sets: dict[str, list[Any]] = dict(mesh.cell_sets)
    if kind == "med":  # an entity has one family, which lists its groups
        sets = _groups(getattr(mesh, "cell_tags", {}), mesh.cell_data.pop("cell_tags", []))
        families = [mesh.point_data.get("point_tags", np.zeros(0))]
        found = _groups(getattr(mesh, "point_tags", {}), families)
        result.point_sets = {name: rows for name, (rows,) in found.items()}
    for position, block in enumerate(mesh.cells):
        data = {name: np.asarray(values[position]) for name, values in mesh.cell_data.items()}
        scalars = {name: own.ravel() for name, own in data.items() if own.size == len(block)}
        result.blocks.append(Elements(block.type, block.dim, block.data, scalars))
        for number, (name, members) in enumerate(sets.items(), 1):
            rows = members[position] if position < len(members) else None
            if rows is not None and len(rows):
                tags = {"groups": np.full(len(rows), number)}
                result.blocks.append(Elements(block.type, block.dim, block.data[rows], tags))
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

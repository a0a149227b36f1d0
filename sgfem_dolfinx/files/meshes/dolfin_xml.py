"""The XML files of the old DOLFIN, whose tags meshio drops or takes for those of cells."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ...arrays import Ints
from ...errors import InputError
from ..text import read_bytes
from .raw import Elements, RawMesh
from .topology import distinct, sides_of

_KINDS = {1: "line", 2: "triangle", 3: "tetra"}


def read_dolfin_xml(path: Path, more: list[Path]) -> RawMesh:
    """With the tags in it, in the files that dolfin-convert puts beside it, and in `more`."""
    root = ElementTree.fromstring(read_bytes(path, "mesh file"))
    points = _table(root.findall("mesh/vertices/vertex"), ["x", "y", "z"])
    listed = root.findall("mesh/cells/*")
    if not listed or listed[0].tag not in ("triangle", "tetrahedron"):
        raise InputError("it is no DOLFIN mesh of triangles or tetrahedra")
    dim = 2 + (listed[0].tag == "tetrahedron")
    # DOLFIN sorts each cell's vertices, and numbers its facets after that.
    cells = np.sort(_table(listed, [f"v{i}" for i in range(dim + 1)]).astype(np.int64))
    result = RawMesh(points, [Elements(_KINDS[dim], dim, cells, {})])
    beside = [path.with_stem(f"{path.stem}_{kind}_region") for kind in ("physical", "facet")]
    files = dict.fromkeys(own.resolve() for own in (*filter(Path.is_file, beside), *more))
    roots = {own.stem: ElementTree.fromstring(read_bytes(own, "mesh file")) for own in files}
    functions = [
        (name, own)
        for name, holder in {"domains": root, **roots}.items()
        for own in holder.iter()
        if len(own) and own[0].tag in ("entity", "value") and int(own.get("dim", 0)) >= dim - 1
    ]
    materials = np.zeros(len(cells))
    for name, own in sorted(functions, key=lambda pair: -int(pair[1].attrib["dim"])):
        of_dim, is_collection = int(own.attrib["dim"]), own[0].tag == "value"
        keys = (
            ["cell_index", "local_entity", "value"]
            if is_collection
            else ["index", "index", "value"]
        )
        rows, sides, values = np.array([[float(e.attrib[key]) for key in keys] for e in own]).T
        rows, values = rows.astype(np.int64), np.where(values < 2**31, values, 0)
        if of_dim == dim:
            nodes, materials[rows] = cells[rows], values
        elif is_collection:
            nodes = sides_of(cells)[rows, sides.astype(np.int64)]
        else:
            nodes = _numbered_facets(cells, materials, values[rows.argsort()], name)[rows]
        result.blocks.append(Elements(_KINDS[of_dim], of_dim, nodes, {name: values}))
    return result


def _table(entries: list[ElementTree.Element], keys: list[str]) -> np.ndarray:
    result = np.full((len(entries), len(keys)), np.nan)
    for entry in entries:
        result[int(entry.attrib["index"])] = [float(entry.get(key, 0)) for key in keys]
    return result


def _numbered_facets(cells: Ints, materials: np.ndarray, values: np.ndarray, name: str) -> Ints:
    """The facets in DOLFIN's order, which the file does not state: it is by their vertices, or by
    their first cells. The right one has the tags on the boundary and between the materials."""
    sides = sides_of(cells).reshape(-1, cells.shape[1] - 1)
    first, same = distinct(sides)
    own, counts = np.repeat(materials, cells.shape[1]), np.bincount(same)
    is_plain = (counts == 2) & (np.bincount(same, own) == 2 * own[first])
    orders = [np.arange(len(first)), first.argsort()] if len(values) == len(first) else []
    fitting = [order for order in orders if len(np.unique(values[is_plain[order]])) <= 1]
    if len({values[order.argsort()].tobytes() for order in fitting}) != 1:
        raise InputError(
            f"the facets of {name}.xml are given by numbers that cannot be told from the mesh; "
            "convert the original mesh to XDMF, or read it directly"
        )
    return sides[first[fitting[0]]]

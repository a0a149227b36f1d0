"""XDMF files, as DOLFINx, DOLFIN and meshio write them.

DOLFINx's reader aborts on compressed data and on unused points, and meshio's takes only one grid.
"""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ...arrays import Floats, Ints
from ...errors import InputError
from ...mesh.grid import EXPORT_HINT
from .raw import SIMPLICES, Elements, RawMesh

# XDMF's names of a type, with its number in a mixed topology, our name and its nodes.
_TYPES = {
    ("polyvertex",): (1, "vertex", 1),
    ("polyline",): (2, "line", 2),
    ("edge_3",): (34, "line3", 3),
    ("triangle",): (4, "triangle", 3),
    ("triangle_6", "tri_6"): (36, "triangle6", 6),
    ("tetrahedron",): (6, "tetra", 4),
    ("tetrahedron_10", "tet_10"): (38, "tetra10", 10),
}
_BY_NAME = {name: own[1:] for names, own in _TYPES.items() for name in names}
_BY_NUMBER = {own[0]: own[1:] for own in _TYPES.values()}


def read_xdmf(content: bytes, folder: Path) -> RawMesh:
    """The mesh of the first grid, with the tags of all."""
    try:
        root = ElementTree.fromstring(content)
    except ElementTree.ParseError as error:
        raise InputError(f"it is not an XDMF file: {error}") from None
    result, known = RawMesh(np.zeros((0, 3)), []), dict[str, int]()
    for grid in root.iterfind(".//Grid[Topology]"):
        attributes = {}
        for attribute in grid.iterfind("Attribute[@Center='Cell']"):
            values = _array(attribute, folder)
            if values.size == len(values):
                attributes[attribute.get("Name", "")] = values.ravel()
        if result.blocks and not attributes:
            continue
        # A grid without points of its own includes the first one's.
        geometry = grid.find("Geometry")
        source = "" if geometry is None else "".join(geometry.itertext()).strip()
        if geometry is not None and source not in known:
            known[source], width = (
                len(result.points),
                len(geometry.get("GeometryType", geometry.get("Type", "XYZ"))),
            )
            result.foreign = result.foreign or len(result.points) or None
            points = _array(geometry, folder).reshape(-1, width)
            result.points = np.vstack([result.points, np.pad(points, [(0, 0), (0, 3 - width)])])
        for kind, nodes, rows in _elements(grid.findall("Topology")[0], folder):
            own = {name: values[rows] for name, values in attributes.items()}
            offset = known.get(source, 0) * (nodes >= 0)
            result.blocks.append(Elements(kind, SIMPLICES.get(kind, 0), nodes + offset, own))
    if not result.blocks:
        raise InputError("it holds no mesh")
    return result


def _array(holder: ElementTree.Element, folder: Path) -> Floats:
    item = holder.findall("DataItem")[0]
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    name, _, inner = text.rpartition(":") if storage == "HDF" else (text, "", "")
    if storage != "XML" and not (folder / name).is_file():
        raise InputError(f"it keeps its data in {name}, which is missing")
    if storage == "HDF":
        import h5py

        with h5py.File(folder / name, "r") as file:
            return np.asarray(file[inner])
    number = item.get("DataType", item.get("NumberType", ""))
    if storage == "XML":
        is_whole = "Int" in number or not (number or set(text) & set(".eEn"))
        values = np.array(text.split(), dtype=np.float64).astype(int if is_whole else float)
    else:
        code = {"Int": "i", "UInt": "u"}.get(number, "f")
        values = np.fromfile(folder / name, f"{code}{item.get('Precision', 4)}")
    return values.reshape([int(n) for n in item.get("Dimensions", "-1").split()])


def _elements(topology: ElementTree.Element, folder: Path) -> Iterator[tuple[str, Ints, Ints]]:
    """Each kind, its elements' nodes, and their positions in the grid."""
    name = topology.get("TopologyType", topology.get("Type", "")).lower()
    if name != "mixed" and name not in _BY_NAME:
        raise InputError(f"it has cells of the type '{name}'; {EXPORT_HINT}")
    words = _array(topology, folder).astype(np.int64)
    if name != "mixed":
        kind, width = _BY_NAME[name]
        nodes = words if words.ndim == 2 else words.reshape(-1, width)
        yield kind, nodes, np.arange(len(nodes))
        return
    values, found, position, row = words.ravel().tolist(), defaultdict(list), 0, 0
    while position < len(values):
        if (number := values[position]) not in _BY_NUMBER:
            raise InputError(f"it has cells of XDMF's type {number}; {EXPORT_HINT}")
        start = position + 1 + (number <= 2)  # points and lines say how many nodes they have
        found[number].append((start, row))
        position, row = start + _BY_NUMBER[number][1], row + 1
    for number, places in found.items():
        (kind, width), (starts, rows) = _BY_NUMBER[number], np.transpose(places)
        yield kind, words.ravel()[starts[:, None] + np.arange(width)], rows

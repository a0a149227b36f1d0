"""The elements of a `Topology`, of one type or mixed."""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from ....arrays import Ints
from ....errors import InputError
from ....mesh.grid import EXPORT_HINT
from .items import array_of, setting


class _Type(NamedTuple):
    kind: str
    #: Its number of nodes; the usual one, if the file states it.
    width: int


#: By XDMF's number in a mixed topology.
_TYPES = {
    1: _Type("vertex", 1),
    2: _Type("line", 2),
    3: _Type("triangle", 3),
    4: _Type("triangle", 3),
    6: _Type("tetra", 4),
    34: _Type("line3", 3),
    36: _Type("triangle6", 6),
    38: _Type("tetra10", 10),
}
_POLYGON = 3
_OF_ANY_WIDTH = (1, 2, _POLYGON)
_NUMBERS = {
    "polyvertex": 1,
    "polyline": 2,
    "polygon": 3,
    "triangle": 4,
    "tetrahedron": 6,
    "edge_3": 34,
    "triangle_6": 36,
    "tri_6": 36,
    "tetrahedron_10": 38,
    "tet_10": 38,
}


class Cells(NamedTuple):
    """Those of one type and width. A "line" may be a chain of more than two nodes."""

    kind: str
    nodes: Ints
    #: Their positions in the grid.
    rows: Ints


def read_cells(topology: Element, folder: Path, point_count: int) -> list[Cells]:
    """All that a topology has."""
    words = _words(topology, folder, point_count)
    base = int(topology.get("BaseOffset", 0))
    name = type_name(topology)
    if name == "mixed":
        return [cells._replace(nodes=cells.nodes - base) for cells in _mixed(words.ravel())]
    number = _NUMBERS[name]
    if words.ndim == 2 and words.shape[1] > 1:
        width = words.shape[1]
    else:
        width = int(topology.get("NodesPerElement", _TYPES[number].width))
    if words.size % width:
        raise InputError(f"a Topology has {words.size} numbers for cells of {width} nodes")
    nodes = words.reshape(-1, width) - base
    return [Cells(_kind(number, width), nodes, np.arange(len(nodes)))]


def type_name(topology: Element) -> str:
    """The topology's type, if it is one that is read."""
    name = setting(topology, "TopologyType", "Type")
    if name != "mixed" and name not in _NUMBERS:
        raise InputError(f"it has cells of the type '{name}'; {EXPORT_HINT}")
    if "Order" in topology.attrib:
        raise InputError("its Topology gives the nodes an Order of its own, which is not read")
    return name


def _words(topology: Element, folder: Path, point_count: int) -> Ints:
    if topology.find("DataItem") is None:  # then the cells take the points in turn
        return np.arange(point_count)
    return array_of(topology, folder).astype(np.int64)


def _kind(number: int, width: int) -> str:
    if number == _POLYGON and width != 3:
        raise InputError(f"it has polygons of {width} nodes; {EXPORT_HINT}")
    return _TYPES[number].kind


def _mixed(words: Ints) -> list[Cells]:
    """Each cell has its type's number, then perhaps its number of nodes, and then these."""
    values = words.tolist()
    starts_and_rows = defaultdict(list)
    position = row = 0
    while position < len(values):
        number = values[position]
        if number not in _TYPES:
            raise InputError(f"it has cells of XDMF's type {number}; {EXPORT_HINT}")
        position += 1
        width = _TYPES[number].width
        if number in _OF_ANY_WIDTH:
            width = max(values[position], 1)
            position += 1
        starts_and_rows[number, width].append((position, row))
        position += width
        row += 1
    if position > len(values):
        raise InputError("its mixed Topology ends amid a cell")
    cells = []
    for (number, width), pairs in starts_and_rows.items():
        starts, rows = np.transpose(pairs)
        nodes = words[starts[:, None] + np.arange(width)]
        cells.append(Cells(_kind(number, width), nodes, rows))
    return cells

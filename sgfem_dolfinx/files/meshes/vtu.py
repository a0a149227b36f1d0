"""VTK's unstructured grids.

meshio keeps only the last piece's cells, drops unknown types, and fails on LZ4 and on text arrays.
"""

from xml.etree.ElementTree import Element

import numpy as np

from ...arrays import Floats, Ints
from ...errors import InputError
from ...mesh.grid import EXPORT_HINT
from .pieces import joined
from .raw import SIMPLICES, Elements, RawMesh, in_space, segments
from .vtk_arrays import VtkDocument

#: By VTK's number of a type and the number of nodes. DOLFINx writes the types of any order.
_KINDS = {
    (3, 2): "line",
    (21, 3): "line3",
    (68, 2): "line",
    (68, 3): "line3",
    (5, 3): "triangle",
    (7, 3): "triangle",
    (22, 6): "triangle6",
    (69, 3): "triangle",
    (69, 6): "triangle6",
    (10, 4): "tetra",
    (24, 10): "tetra10",
    (71, 4): "tetra",
    (71, 10): "tetra10",
}
_EMPTY_OR_POINTS, _POLYLINE = (0, 1, 2), 4
_REFUSED = {
    6: "triangle strip",
    7: "polygon",
    8: "pixel",
    9: "quad",
    11: "voxel",
    12: "hexahedron",
    13: "wedge",
    14: "pyramid",
    42: "polyhedron",
    69: "triangle",
    70: "quad",
    71: "tetra",
    72: "hexahedron",
}


def read_vtu(content: bytes) -> RawMesh:
    """The mesh that all pieces make together."""
    if content.startswith(b"# vtk DataFile"):
        raise InputError("it is in VTK's legacy format; save it as an XML UnstructuredGrid")
    document = VtkDocument(content)
    kind = document.root.get("type", document.root.tag)
    if kind != "UnstructuredGrid":
        raise InputError(f"it holds a {kind:.40}; save it as an UnstructuredGrid")
    pieces = []
    for piece in document.root.iterfind("UnstructuredGrid/*"):
        if piece.tag not in ("Piece", "FieldData"):
            raise InputError(f"it has a <{piece.tag:.40}>, which is not read and could hold cells")
        if piece.tag == "Piece" and _has_cells(piece):
            pieces.append(_piece(document, piece))
    if not pieces:
        raise InputError("it holds no mesh")
    return joined(pieces)


def _has_cells(piece: Element) -> bool:
    """A rank without cells writes an empty piece."""
    if int(piece.attrib["NumberOfCells"]):
        return True
    if any((array.text or "").strip() for array in piece.iterfind("Cells/*[@format='ascii']")):
        raise InputError("a piece lists cells, though its NumberOfCells is 0")
    return False


def _piece(document: VtkDocument, piece: Element) -> RawMesh:
    def values(path: str, size: int) -> Floats:
        array = piece.find(path)
        if array is None:
            raise InputError(f"a piece has no {path}")
        result = document.values(array)
        if len(result) != size:
            raise InputError(f"its {path} has {len(result)} values, but should have {size}")
        return result

    point_count, cell_count = (int(piece.attrib[f"NumberOf{key}"]) for key in ("Points", "Cells"))
    width = 2 if piece.find("Points/DataArray[@NumberOfComponents='2']") is not None else 3
    points = values("Points/DataArray", width * point_count).reshape(-1, width)
    types = values("Cells/DataArray[@Name='types']", cell_count).astype(np.int64)
    ends = values("Cells/DataArray[@Name='offsets']", cell_count).astype(np.int64)
    listing = values("Cells/DataArray[@Name='connectivity']", ends[-1]).astype(np.int64)
    sizes = np.diff(ends, prepend=0)
    if sizes.min() < 0:
        raise InputError("the offsets of its cells do not rise")
    attributes = _attributes(document, piece, cell_count)
    raw = RawMesh(in_space(points), [])
    for number, size in np.unique(np.column_stack([types, sizes]), axis=0).tolist():
        if number in _EMPTY_OR_POINTS:
            continue
        rows = np.flatnonzero((types == number) & (sizes == size))
        nodes = listing[ends[rows, None] - size + np.arange(size)]
        chosen = {name: column[rows] for name, column in attributes.items()}
        raw.blocks.append(_elements(number, nodes, chosen))
    return raw


def _elements(number: int, nodes: Ints, attributes: dict[str, Floats]) -> Elements:
    """The cells of one type and size."""
    size = nodes.shape[1]
    if number == _POLYLINE:
        return segments(Elements("line", 1, nodes, attributes))
    if (number, size) not in _KINDS:
        name = _REFUSED.get(number, "other")
        raise InputError(f"it has {name} cells of {size} nodes, VTK's type {number}; {EXPORT_HINT}")
    kind = _KINDS[number, size]
    return Elements(kind, SIMPLICES[kind], nodes, attributes)


def _attributes(document: VtkDocument, piece: Element, cell_count: int) -> dict[str, Floats]:
    """The arrays with one number for each cell."""
    attributes = {}
    for array in piece.iterfind("CellData/*"):  # each is a DataArray, or an Array
        name, kind = array.get("Name", ""), array.attrib["type"]
        if kind == "String" or int(array.get("NumberOfComponents") or 1) > 1:
            continue
        values = document.values(array)
        attributes[name] = values[:cell_count] if kind == "Bit" else values
        if len(attributes[name]) != cell_count:
            raise InputError(f"the array '{name}' has {len(values)} values for {cell_count} cells")
    return attributes

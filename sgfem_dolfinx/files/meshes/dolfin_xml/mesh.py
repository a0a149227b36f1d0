"""The mesh of a DOLFIN file, and the cells and facets that its tags belong to."""

from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ....arrays import Floats, Ints
from ....errors import InputError
from ..content import parse_xml, read_content, unpacked_name
from ..raw import Elements, RawMesh
from ..topology import distinct, sides_of
from .entries import check_children, indexed_table
from .markers import Markers, markers_in, markers_in_data

_KINDS = {1: "line", 2: "triangle", 3: "tetra"}
_DIMENSIONS = {"triangle": 2, "tetrahedron": 3}


def read_dolfin_xml(content: bytes, path: Path, tag_files: Sequence[Path]) -> RawMesh:
    """With the tags in it, in the files that dolfin-convert puts beside it, and in `tag_files`."""
    root = parse_xml(content, "a DOLFIN XML file")
    meshes = root.findall("mesh")
    if len(meshes) != 1:
        raise InputError(f"it must hold one DOLFIN <mesh>, but has {len(meshes)}")
    (mesh,) = meshes
    root.remove(mesh)
    check_children(mesh, ["vertices", "cells", "domains", "data"])
    points = indexed_table(_only(mesh, "vertices"), "vertex", ["x", "y", "z"])
    cells = _cells(_only(mesh, "cells"))
    dim = cells.shape[1] - 1
    markers = []
    for holder in [*mesh.iterfind("domains"), root]:
        markers += markers_in(holder, "domains")
    for data in mesh.iterfind("data"):
        markers += markers_in_data(data, dim, len(points), len(cells))
    markers += _markers_of_files([*_files_beside(path), *tag_files])
    return RawMesh(points, [Elements(_KINDS[dim], dim, cells, {}), *_tagged(cells, markers)])


def _only(mesh: Element, tag: str) -> Element:
    children = mesh.findall(tag)
    if len(children) != 1:
        raise InputError(f"its <mesh> must have <{tag}> once, but has it {len(children)} times")
    return children[0]


def _cells(listing: Element) -> Ints:
    kind = listing[0].tag if len(listing) else "no"
    if kind not in _DIMENSIONS:
        raise InputError(f"it has {kind:.40} cells; only triangles and tetrahedra are read")
    keys = [f"v{corner}" for corner in range(_DIMENSIONS[kind] + 1)]
    # DOLFIN sorts each cell's vertices, and numbers its facets after that.
    return np.sort(indexed_table(listing, kind, keys).astype(np.int64))


def _files_beside(path: Path) -> list[Path]:
    plain = unpacked_name(path)
    candidates = [
        plain.with_name(f"{plain.stem}_{kind}_region{plain.suffix}{ending}")
        for kind in ("physical", "facet")
        for ending in ("", ".gz")
    ]
    return [candidate for candidate in candidates if candidate.is_file()]


def _markers_of_files(paths: list[Path]) -> list[Markers]:
    markers: list[Markers] = []
    for path in dict.fromkeys(path.resolve() for path in paths):
        name = unpacked_name(path).stem
        if any(earlier.name == name for earlier in markers):
            name = path.name
        content = read_content(path)
        try:
            root = parse_xml(content, "a DOLFIN XML file")
            # Tags may be saved together with a copy of their mesh.
            for mesh in root.findall("mesh"):
                root.remove(mesh)
                root.extend(mesh.findall("domains/*"))
            markers += markers_in(root, name)
        except InputError as error:
            raise InputError(f"in {path.name}, {error}") from None
    return markers


def _tagged(cells: Ints, all_markers: list[Markers]) -> list[Elements]:
    """The cells and facets that have values. Those of vertices and of edges in 3D are no tags."""
    dim = cells.shape[1] - 1
    materials = np.zeros(len(cells))
    blocks: list[Elements] = []
    # Facets that are only numbered come last, as all the others help to find them.
    for markers in sorted(all_markers, key=lambda markers: (-markers.dim, markers.sides is None)):
        if markers.dim < dim - 1:
            continue
        # DOLFIN gives the largest size_t to what is not marked.
        values = np.where(markers.values < 2**31, markers.values, 0)
        if markers.dim == dim:
            _check_rows(markers, len(cells))
            nodes = cells[markers.rows]
            materials[markers.rows] = values
        elif markers.sides is not None:
            _check_rows(markers, len(cells))
            nodes = sides_of(cells)[markers.rows, markers.sides]
        else:
            values = values[markers.rows.argsort()]
            known = [block for block in blocks if block.dim == dim - 1]
            nodes = _numbered_facets(cells, materials, values, known, markers.name)
        blocks.append(Elements(_KINDS[markers.dim], markers.dim, nodes, {markers.name: values}))
    return blocks


def _check_rows(markers: Markers, cell_count: int) -> None:
    is_complete = markers.sides is not None or len(markers.rows) == cell_count
    if not is_complete or markers.rows.min() < 0 or markers.rows.max() >= cell_count:
        raise InputError(f"the tags '{markers.name}' are not for a mesh of {cell_count} cells")


def _numbered_facets(
    cells: Ints, materials: Floats, values: Floats, known: list[Elements], name: str
) -> Ints:
    """The vertices of all facets, in DOLFIN's order.

    The file does not state that order: it is by their vertices, or by their first cells. The right
    one repeats some `known` tags, or else has the tags on the boundary and between the materials.
    """
    sides = sides_of(cells).reshape(-1, cells.shape[1] - 1)
    first, same = distinct(sides)
    if len(values) != len(first):
        raise InputError(f"'{name}' has {len(values)} values, but the mesh has {len(first)} facets")
    orders = [np.arange(len(first)), first.argsort()]
    for order in orders:
        facets = sides[first[order]]
        for block in known:
            (known_values,) = block.attributes.values()
            if _marked(facets, values) == _marked(block.nodes, known_values):
                return facets
    side_materials = np.repeat(materials, cells.shape[1])
    is_inner = np.bincount(same) == 2
    is_plain = is_inner & (np.bincount(same, side_materials) == 2 * side_materials[first])
    fitting = [order for order in orders if len(np.unique(values[is_plain[order]])) <= 1]
    if len({values[order.argsort()].tobytes() for order in fitting}) != 1:
        raise InputError(
            f"the facets of '{name}' are given by numbers that cannot be told from the mesh; "
            "convert the original mesh to XDMF, or read it directly"
        )
    return sides[first[fitting[0]]]


def _marked(facets: Ints, values: Floats) -> set[tuple[float, ...]]:
    """The vertices and the value of each facet whose value is not 0."""
    return set(map(tuple, np.column_stack([facets, values])[values != 0].tolist()))

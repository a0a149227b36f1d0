"""Turns each `Grid` into meshes: a plain one, a collection of pieces, or a series in time."""

from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from ....arrays import Floats
from ....errors import InputError
from ..pieces import joined
from ..raw import SIMPLICES, Elements, RawMesh, in_space, segments
from .cells import Cells, read_cells, type_name
from .items import array_of, setting, values_of

#: These hold no cells or sets by themselves; a grid may refer to some of them.
_PASSIVE = ("Information", "Time", "Map", "DataItem", "Topology", "Geometry", "Attribute")


class NamedMesh(NamedTuple):
    """A mesh with the name of its grid."""

    name: str
    mesh: RawMesh


class GridReader:
    """Reads the grids under a file's `root`. Its data files are in the `folder`."""

    def __init__(self, root: Element, folder: Path) -> None:
        self._folder = folder
        self._set_numbers: dict[str, int] = {}
        self._plain_topologies = set(root.iterfind("Domain/Grid/Topology"))

    def meshes_in(self, parent: Element, in_series: bool = False) -> list[NamedMesh]:
        """Those of the grids in a domain or a collection."""
        return [mesh for grid in _grids_in(parent) for mesh in self._meshes(grid, in_series)]

    def _meshes(self, grid: Element, in_series: bool) -> list[NamedMesh]:
        name = grid.get("Name", "mesh")
        kind = setting(grid, "GridType", "Type", default="uniform")
        if kind == "uniform":
            return [NamedMesh(name, self._uniform(grid, in_series))]
        if kind not in ("collection", "tree"):
            raise InputError(f"the grid '{name}' is of the type '{kind}', which is not read")
        if setting(grid, "CollectionType") == "temporal":
            return self._series(grid)
        pieces = [piece.mesh for piece in by_points(self.meshes_in(grid, in_series))]
        return [NamedMesh(name, joined(pieces))] if pieces else []

    def _series(self, collection: Element) -> list[NamedMesh]:
        """The first step, and each one in which the mesh has changed."""
        meshes: list[NamedMesh] = []
        previous_sources = None
        for step in _grids_in(collection):
            sources = [*step.iter("Topology"), *step.iter("Geometry")]
            if sources == previous_sources:
                continue
            previous_sources = sources
            for candidate in self._meshes(step, in_series=True):
                if not meshes or not _are_equal(meshes[-1].mesh, candidate.mesh):
                    meshes.append(candidate)
        return meshes

    def _uniform(self, grid: Element, in_series: bool) -> RawMesh:
        name = grid.get("Name", "")
        _check_children(grid, "Set")
        topology, geometry = grid.find("Topology"), grid.find("Geometry")
        if topology is None or geometry is None:
            raise InputError(f"the grid '{name}' needs both a Topology and a Geometry")
        type_name(topology)  # first, as it says best why a structured grid is refused
        raw = RawMesh(self._points(geometry), [])
        all_cells = read_cells(topology, self._folder, len(raw.points))
        attributes = self._attributes(grid, sum(len(cells.rows) for cells in all_cells))
        # That is how DOLFINx and meshio write a function on a mesh, and not how they write tags.
        is_function = in_series and topology in self._plain_topologies
        for cells in all_cells:
            values = {key: column[cells.rows] for key, column in attributes.items()}
            block = _elements(cells, values)
            if is_function:
                block = block._replace(attributes={}, on_request=block.attributes)
            raw.blocks.append(block)
        for group in grid.iterfind("Set"):
            self._add_set(raw, group, all_cells)
        return raw

    def _points(self, geometry: Element) -> Floats:
        layout = setting(geometry, "GeometryType", "Type", default="xyz")
        if layout in ("xy", "xyz"):
            points = array_of(geometry, self._folder)
            if points.ndim == 2 and points.shape[1] in (2, 3):
                return in_space(points)
            return in_space(points.reshape(-1, len(layout)))
        if layout in ("x_y", "x_y_z"):
            axes = [values_of(item, self._folder).ravel() for item in geometry.iterfind("DataItem")]
            return in_space(np.column_stack(axes))
        raise InputError(f"it has a Geometry of the type '{layout}'; use XY, XYZ, X_Y or X_Y_Z")

    def _attributes(self, grid: Element, count: int) -> dict[str, Floats]:
        """Those with one number for each of `count` cells."""
        attributes = {}
        for attribute in grid.iterfind("Attribute"):
            name = attribute.get("Name", "")
            centre = setting(attribute, "Center", default="node")
            shape = setting(attribute, "AttributeType", "Type")
            if centre in ("node", "grid", "other") or shape.startswith(("vector", "tensor")):
                continue
            if centre != "cell":
                raise InputError(
                    f"the attribute '{name}' has the Center '{centre}', which is not read; "
                    "give the facets a grid of their own"
                )
            values = array_of(attribute, self._folder)
            if values.size == count:
                attributes[name] = values.ravel()
            elif values.size < count or values.size % max(count, 1):
                raise InputError(
                    f"the attribute '{name}' has {values.size} values for {count} cells"
                )
        return attributes

    def _add_set(self, raw: RawMesh, group: Element, all_cells: list[Cells]) -> None:
        name, kind = group.get("Name", ""), setting(group, "SetType", "Type")
        if kind not in ("node", "cell"):
            raise InputError(
                f"the set '{name}' is of the type '{kind}'; only Node and Cell are read"
            )
        members = array_of(group, self._folder).astype(np.int64).ravel()
        if kind == "node":
            raw.point_sets[name] = members
            return
        number = self._set_numbers.setdefault(name, len(self._set_numbers) + 1)
        for cells in all_cells:
            chosen = cells._replace(nodes=cells.nodes[np.isin(cells.rows, members)])
            raw.add_group(_elements(chosen, {}), number, [name], attribute="sets")


def by_points(meshes: list[NamedMesh]) -> list[NamedMesh]:
    """Grids with the same points are parts of one mesh, which has the first one's name."""
    merged: list[NamedMesh] = []
    for name, mesh in meshes:
        for _, earlier in merged:
            if np.array_equal(earlier.points, mesh.points):
                earlier.merge(mesh)
                break
        else:
            merged.append(NamedMesh(name, mesh))
    return merged


def _elements(cells: Cells, attributes: dict[str, Floats]) -> Elements:
    block = Elements(cells.kind, SIMPLICES.get(cells.kind, 0), cells.nodes, attributes)
    return segments(block) if cells.kind == "line" else block


def _grids_in(parent: Element) -> list[Element]:
    _check_children(parent, "Grid")
    return parent.findall("Grid")


def _check_children(parent: Element, expected: str) -> None:
    for child in parent:
        if child.tag != expected and child.tag not in _PASSIVE:
            raise InputError(
                f"a {parent.tag} has a <{child.tag:.40}>, which is not read there "
                "and could hold cells or sets"
            )


def _are_equal(first: RawMesh, second: RawMesh) -> bool:
    """Whether they have the same points and elements, whatever their values."""
    if len(first.blocks) != len(second.blocks) or not np.array_equal(first.points, second.points):
        return False
    pairs = zip(first.blocks, second.blocks, strict=True)
    return all(np.array_equal(one.nodes, other.nodes) for one, other in pairs)

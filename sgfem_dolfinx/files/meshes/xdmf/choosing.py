"""Tells a file's meshes from the grids that only tag one of them."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from ....arrays import Ints
from ....errors import InputError
from ..pieces import chosen_mesh, several_meshes
from ..raw import RawMesh, check_nodes
from ..topology import distinct, places_of
from .grids import GridReader, NamedMesh, by_points
from .links import parse_linked


def read_xdmf(content: bytes, path: Path, mesh_name: str | None) -> RawMesh:
    """The mesh of that name, or else the first one, with the tags of all grids that lie on it."""
    root = parse_linked(content, [path])
    if root.tag != "Xdmf":
        raise InputError(f"it is not an XDMF file, but starts with <{root.tag:.40}>")
    reader = GridReader(root, path.parent)
    domains = root.findall("Domain")
    if len(domains) + len(root.findall("Information")) < len(root):
        raise InputError("it has elements outside its Domain, which could hold cells or sets")
    grids = [grid for domain in domains for grid in reader.meshes_in(domain)]
    meshes = _by_name(by_points(grids))
    if mesh_name is None and meshes:
        name = max(meshes, key=lambda key: meshes[key].dim)
    else:
        name = chosen_mesh(list(meshes), mesh_name)
    raw = meshes.pop(name)
    rivals = [key for key, other in meshes.items() if _is_another_mesh(other, raw)]
    if rivals and mesh_name is None:
        raw.unasked_choice = f"{path} was read as '{name}' alone: {several_meshes([name, *rivals])}"
    for key, other in meshes.items():
        # Facets with points of their own do not say which of several meshes they belong to.
        if key in rivals or (rivals and other.dim < raw.dim):
            continue
        if other.point_sets:
            raise InputError(f"the grid '{key}' has sets of nodes, but not the mesh's points")
        tagged = [block for block in other.blocks if block.attributes or block.on_request]
        if tagged:
            raw.attach(replace(other, blocks=tagged))
    return raw


def _by_name(meshes: list[NamedMesh]) -> dict[str, RawMesh]:
    """A name that comes again gets a number, as in "mesh (2)"."""
    counts = Counter[str]()
    named = {}
    for name, mesh in meshes:
        counts[name] += 1
        named[name if counts[name] == 1 else f"{name} ({counts[name]})"] = mesh
    return named


def _is_another_mesh(other: RawMesh, raw: RawMesh) -> bool:
    """Whether it has cells that `raw` lacks."""
    if other.dim != raw.dim or raw.dim == 0:
        return other.dim > raw.dim
    cells = _vertices(raw)
    both = np.vstack([cells, _vertices(other) + len(raw.points)])
    places = places_of(np.vstack([raw.points, other.points]), np.unique(both))
    first_rows = distinct(places[both])[0]
    return bool(first_rows.max() >= len(cells))


def _vertices(raw: RawMesh) -> Ints:
    """Those of its cells: (cells, dim + 1)."""
    blocks = [block for block in raw.blocks if block.dim == raw.dim]
    vertices = np.vstack([block.nodes[:, : raw.dim + 1] for block in blocks])
    check_nodes(vertices, len(raw.points))
    return vertices

"""Gmsh files. meshio reads the nodes and elements.

The physical groups are read here: meshio keeps one group for each element, and fails on files in
which only some elements have one.
"""

import contextlib
import io
import itertools
import re
import struct
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..errors import InputError
from ..mesh.grid import EXPORT_HINT, check_flat, check_size
from ..mesh.tags import UNTAGGED, Tag
from .text import decode, read_bytes

Names = dict[Tag, list[int]]


class GmshMesh(NamedTuple):
    """A whole mesh, with one tag for each cell and for each facet of each cell."""

    points: Floats
    cells: Ints
    cell_tags: Ints
    facet_tags: Ints
    cell_names: Names
    facet_names: Names


def read_gmsh(path: Path) -> GmshMesh:
    """Read format 2.2 or 4.1, text or binary, on this rank."""
    content = read_bytes(path, "mesh file")
    try:
        sections = _sections(content)
        return _assembled(_elements(sections), sections)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # meshio raises whatever a damaged file happens to cause
        detail = f" ({error})" if str(error) else ""
        raise InputError(
            f"{path} is damaged or not a Gmsh mesh{detail}; save it again in format 4.1"
        ) from None


def _sections(content: bytes) -> dict[str, bytes]:
    if not re.search(rb"\$MeshFormat\s+\S+ 1 ", content[:4096]):  # text
        content = decode(content).encode()
    found = re.finditer(rb"\$(\w+)[ \t\r]*\n(.*?)\$End\1\b", content, re.DOTALL)
    sections = {match[1].decode(): match[2] for match in found}
    for name in ("MeshFormat", "Nodes", "Elements"):
        if name not in sections:
            raise InputError(
                f"it has no complete ${name} section: it is cut short, or no Gmsh mesh"
            )
    if (version := sections["MeshFormat"].split()[0]) not in (b"2", b"2.1", b"2.2", b"4.1"):
        raise InputError(f"it has Gmsh format {version.decode()}; save it in format 4.1 or 2.2")
    if "PartitionedEntities" in sections:
        raise InputError("it is partitioned; save it whole, and it is distributed when read")
    return sections


def _elements(sections: dict[str, bytes]) -> Any:
    import meshio

    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        plain = Path(folder, "mesh.msh")
        names = (b"MeshFormat", b"Nodes", b"Elements")
        parts = [b"$%b\n%b$End%b\n" % (n, sections[n.decode()], n) for n in names]
        plain.write_bytes(b"".join(parts))
        return meshio.gmsh.read(plain)


def _entity_groups(sections: dict[str, bytes]) -> dict[tuple[int, int], list[int]]:
    """(dimension, entity) -> its physical groups, in format 4.1."""
    _, binary, width = sections["MeshFormat"].split()[:3]
    stream, words = io.BytesIO(sections["Entities"]), iter(sections["Entities"].split())
    size = "Q" if width == b"8" else "I"

    def take(code: str, count: int = 1) -> list[int]:
        if binary == b"1":
            layout = struct.Struct(f"<{count}{code}")
            return list(layout.unpack(stream.read(layout.size)))
        return [0 if code == "d" else int(word) for word in itertools.islice(words, count)]

    groups = {}
    for dim, count in enumerate(take(size, 4)):
        for _ in range(count):
            (entity,) = take("i")
            take("d", 6 if dim else 3)
            groups[dim, entity] = [abs(group) for group in take("i", *take(size))]
            if dim:
                take("i", *take(size))
    return groups


def _members(mesh: Any, sections: dict[str, bytes], dim: int) -> Iterator[tuple[Ints, Ints]]:
    """Elements of one dimension with a group each, 0 for none; in several groups, they repeat."""
    groups = _entity_groups(sections) if "Entities" in sections else None
    for position, block in enumerate(mesh.cells):
        if block.dim != dim or len(block) == 0:
            continue
        if groups is not None:
            for group in groups[dim, mesh.cell_data["gmsh:geometrical"][position][0]] or [0]:
                yield block.data, np.full(len(block), group)
        elif "gmsh:physical" in mesh.cell_data:
            yield block.data, mesh.cell_data["gmsh:physical"][position]
        else:
            yield block.data, np.zeros(len(block), dtype=int)


def _labelled(mesh: Any, sections: dict[str, bytes], dim: int) -> tuple[Ints, Ints, Names]:
    """The distinct elements, and a label each. One in several groups gets a label of its own."""
    nothing = (np.empty((0, dim + 1), dtype=int), np.empty(0, dtype=int))
    parts = [nothing, *_members(mesh, sections, dim)]
    elements, groups = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    corners = np.sort(elements)
    _, first, element_of = np.unique(corners, axis=0, return_index=True, return_inverse=True)
    labels = np.full(len(first), UNTAGGED)
    names: Names = {}
    spare = int(groups.max(initial=0))
    for group in np.unique(groups[groups > 0]).tolist():
        inside = element_of.ravel()[groups == group]
        names[group] = []
        for label in np.unique(labels[inside]).tolist():
            spare += label != UNTAGGED
            new = group if label == UNTAGGED else spare
            labels[inside[labels[inside] == label]] = new
            for values in names.values():
                if label in values or values is names[group]:
                    values.append(new)
    listing = decode(sections.get("PhysicalNames", b""))
    for of_dim, number, name in re.findall(r'^\s*(\d)\s+(\d+)\s+"(.*)"', listing, re.MULTILINE):
        if int(of_dim) == dim and int(number) in names:
            names[name] = names.get(name, []) + names[int(number)]
    order = np.argsort(first)
    return elements[first[order]], labels[order], names


def _assembled(mesh: Any, sections: dict[str, bytes]) -> GmshMesh:
    dim = max((block.dim for block in mesh.cells), default=0)
    if dim < 2:
        raise InputError(
            "it has no triangles or tetrahedra. Gmsh saves only what is in a physical group: "
            "add a Physical Surface or Volume, or set Mesh.SaveAll = 1 and use format 4.1"
        )
    if other := {block.type for block in mesh.cells if block.dim == dim} - {"triangle", "tetra"}:
        kind = "curved" if re.match(r"(triangle|tetra)\d", min(other)) else "quadrilateral or other"
        raise InputError(f"it has {kind} cells ({', '.join(sorted(other))}); {EXPORT_HINT}")
    cells, cell_tags, cell_names = _labelled(mesh, sections, dim)
    facets, labels, facet_names = _labelled(mesh, sections, dim - 1)
    check_size(len(cells))
    if cells.min() < 0:
        raise InputError("an element uses a node that the file does not have")
    used, renumbered = np.unique(cells, return_inverse=True)
    points = mesh.points[used]
    check_flat(np.array([points.min(axis=0), points.max(axis=0)]), dim)
    tags = _on_cells(cells, facets, labels)
    cells = renumbered.reshape(cells.shape)
    return GmshMesh(points[:, :dim].copy(), cells, cell_tags, tags, cell_names, facet_names)


def _on_cells(cells: Ints, facets: Ints, labels: Ints) -> Ints:
    """The facets' labels, for each facet of each cell."""
    sides = np.stack([np.delete(cells, f, axis=1) for f in range(cells.shape[1])], axis=1)
    possible = np.isin(sides, facets).all(axis=2)
    corners = np.sort(np.vstack([facets, sides[possible]]))
    numbers = np.unique(corners, axis=0, return_inverse=True)[1].ravel()
    by_number, result = np.full(len(numbers), UNTAGGED), np.full(cells.shape, UNTAGGED)
    by_number[numbers[: len(facets)]] = labels
    result[possible] = by_number[numbers[len(facets) :]]
    return result

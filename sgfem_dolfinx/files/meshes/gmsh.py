"""Gmsh files of format 2.2 and 4.1, as text or binary.

meshio keeps one group for each element, and fails on parametric nodes, on repeated sections, and if
only some elements have a group.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...arrays import Floats, Ints
from ...errors import InputError
from ...mesh.grid import EXPORT_HINT
from ...mesh.tags import UNTAGGED
from ..text import decode
from .raw import Elements, RawMesh

# By Gmsh's number of a type: its name, its dimension and its nodes.
_TYPES = {
    15: ("vertex", 0, 1),
    1: ("line", 1, 2),
    8: ("line3", 1, 3),
    2: ("triangle", 2, 3),
    9: ("triangle6", 2, 6),
    4: ("tetra", 3, 4),
    11: ("tetra10", 3, 10),
    3: ("quadrilateral", 2, 4),
    5: ("hexahedron", 3, 8),
    6: ("prism", 3, 6),
    7: ("pyramid", 3, 5),
}
#: A type, the nodes' numbers (elements, nodes), and each element's group or 0.
_Block = tuple[int, Ints, Ints]


class _Numbers:
    """Those of a section, in turn."""

    def __init__(self, content: bytes, size: str | None) -> None:
        self._size, self._position = size, 0
        self._content: Any = content if size else np.array(content.split(), dtype=np.float64)

    def take(self, code: str, count: Any = 1) -> Floats:
        """`code` is "i" for an int, "d" for a double, and "s" for a size."""
        if self._size:
            kind = np.dtype("<" + {"i": "i4", "d": "f8", "s": self._size}[code])
            found = np.frombuffer(self._content, kind, int(count), self._position)
            self._position += found.nbytes
        else:
            found = self._content[self._position : self._position + int(count)]
            self._position += len(found)
        if len(found) != count:
            raise ValueError("a section ends too early")
        return found if code == "d" else found.astype(np.int64)


def read_gmsh(content: bytes) -> RawMesh:
    """The mesh in a file's content."""
    if not re.search(rb"\$MeshFormat\s+\S+\s+1\s", content[:4096]):  # text
        content = decode(content).encode()
    sections = defaultdict(list)
    for match in re.finditer(rb"\$(\w+)[ \t\r]*\n(.*?)\$End\1\b", content, re.DOTALL):
        sections[match[1].decode()].append(match[2])
    for name in ("MeshFormat", "Nodes", "Elements"):
        if name not in sections and f"Parametric{name}" not in sections:
            raise InputError(
                f"it has no complete ${name} section: it is cut short, or no Gmsh mesh"
            )
    version, binary, width = map(float, sections["MeshFormat"][0].split()[:3])
    if not (2 <= version < 3 or version == 4.1):
        raise InputError(f"it has Gmsh format {version:g}; save it in format 4.1 or 2.2")
    if "PartitionedEntities" in sections:
        raise InputError("it is partitioned; save it whole, and it is distributed when read")
    size = f"u{width:.0f}" if binary else None
    if version == 4.1:
        groups = {k: v for own in sections["Entities"] for k, v in _entities(_Numbers(own, size))}
        nodes = [part for own in sections["Nodes"] for part in _nodes(_Numbers(own, size))]
        blocks = [b for own in sections["Elements"] for b in _elements(_Numbers(own, size), groups)]
    else:
        nodes = [_old_nodes(own, size, False) for own in sections["Nodes"]]
        nodes += [_old_nodes(own, size, True) for own in sections["ParametricNodes"]]
        blocks = [block for own in sections["Elements"] for block in _old_elements(own, size)]
    listing = decode(b"".join(sections["PhysicalNames"]))
    found = re.findall(r'^\s*(\d)\s+(\d+)\s+"(.*)"', listing, re.MULTILINE)
    return _joined(nodes, blocks, [(int(dim), int(number), name) for dim, number, name in found])


def _joined(nodes: list[tuple[Ints, Floats]], blocks: list[_Block], names: list) -> RawMesh:
    numbers, points = (np.concatenate(each) for each in zip(*nodes, strict=True))
    known, first, same = np.unique(numbers, return_index=True, return_inverse=True)
    if np.any(points[first][same] != points) and np.isfinite(points).all():
        raise InputError("two different nodes have one number, as if two files were joined")
    result = RawMesh(points[first], [], names)
    for kind, used, groups in blocks:
        rows = np.searchsorted(known, used).clip(max=len(known) - 1)
        rows = np.where(known[rows] == used, rows, -1)
        rows = rows[:, [*range(8), 9, 8]] if kind == 11 else rows
        tags = {"physical groups": np.where(groups != 0, np.abs(groups), UNTAGGED)}
        result.blocks.append(Elements(*_TYPES[kind][:2], rows, tags))
    return result


def _width(kind: int) -> int:
    if kind not in _TYPES:
        raise InputError(f"it has elements of Gmsh's type {kind}; {EXPORT_HINT}")
    return _TYPES[kind][2]


def _entities(numbers: _Numbers) -> Iterator[tuple[tuple[int, int], Ints]]:
    """Each entity's dimension and number, with its physical groups."""
    for dim, count in enumerate(numbers.take("s", 4)):
        for _ in range(count):
            (entity,) = numbers.take("i")
            numbers.take("d", 6 if dim else 3)
            yield (dim, entity), numbers.take("i", *numbers.take("s"))
            if dim:
                numbers.take("i", *numbers.take("s"))


def _nodes(numbers: _Numbers) -> Iterator[tuple[Ints, Floats]]:
    for _ in range(numbers.take("s", 4)[0]):
        (dim, _, parametric), (count,) = numbers.take("i", 3), numbers.take("s")
        tags, width = numbers.take("s", count), 3 + dim * parametric
        yield tags, numbers.take("d", count * width).reshape(count, width)[:, :3]


def _elements(numbers: _Numbers, groups: dict[tuple[int, int], Ints]) -> Iterator[_Block]:
    for _ in range(numbers.take("s", 4)[0]):
        (dim, entity, kind), (count,) = numbers.take("i", 3), numbers.take("s")
        rows = numbers.take("s", count * (1 + _width(kind))).reshape(count, 1 + _width(kind))
        for group in list(groups.get((dim, entity), ())) or [0]:
            yield kind, rows[:, 1:], np.full(count, group)


def _old_nodes(section: bytes, size: str | None, parametric: bool) -> tuple[Ints, Floats]:
    first, rest = section.split(b"\n", 1)
    if size and not parametric:
        rows = np.frombuffer(rest, [("number", "<i4"), ("x", "<f8", 3)], int(first))
        return rows["number"], rows["x"]
    numbers, count = _Numbers(rest, size), int(first)
    if not parametric:
        table = numbers.take("d", 4 * count).reshape(count, 4)
        return table[:, 0].astype(np.int64), table[:, 1:]
    tags, points = np.empty(count, dtype=np.int64), np.empty((count, 3))
    for row in range(count):
        (tags[row],), points[row] = numbers.take("i"), numbers.take("d", 3)
        numbers.take("d", numbers.take("i", 2)[0] % 3)
    return tags, points


def _old_elements(section: bytes, size: str | None) -> Iterator[_Block]:
    first, rest = section.split(b"\n", 1)
    words = np.frombuffer(rest, "<i4", len(rest) // 4) if size else np.array(rest.split(), int)
    values, position, left = words.tolist(), 0, int(first)
    starts: dict[tuple[int, ...], list[int]] = defaultdict(list)
    while left > 0:
        # A binary header serves several elements, and comes before their numbers.
        kind, count, tags = (
            values[position : position + 3]
            if size
            else (values[position + 1], 1, values[position + 2])
        )
        start, step = position + (4 if size else 3), 1 + tags + _width(kind)
        starts[kind, tags] += range(start, start + count * step, step)
        position, left = start + count * step - 1, left - max(count, 1)
    for (kind, tags), found in starts.items():
        rows = words[np.add.outer(found, np.arange(tags + _width(kind)))]
        yield kind, rows[:, tags:], rows[:, 0] * (tags > 0)

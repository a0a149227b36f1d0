"""Cuts a file into its sections, and joins what they hold."""

import re
from collections import defaultdict

import numpy as np

from ....errors import InputError
from ....mesh.tags import UNTAGGED
from ...text import decode
from ..raw import Elements, GroupName, RawMesh
from . import format_2, format_4
from .records import Binary, ElementBlock, NodeBlock, Numbers

#: By name, the content of each section that has it.
_Sections = dict[str, list[bytes]]

_START = re.compile(rb"\$(\w+)[ \t\r]*\n")
_READ = ("PhysicalNames", "Entities", "Nodes", "ParametricNodes", "Elements")
#: Gmsh has the last two nodes of a second-order tetrahedron the other way round than VTK.
_TETRA10_FOR_VTK = [*range(8), 9, 8]


def read_gmsh(content: bytes) -> RawMesh:
    """The mesh in a file's content."""
    if not re.search(rb"\$MeshFormat\s+\S+\s+1\s", content):  # text
        content = decode(content).encode()
    if b"$MeshFormat" not in content:
        if re.match(rb"\s*\$NO[DE]\s", content):
            raise InputError("it has Gmsh format 1; save it in format 4.1 or 2.2")
        raise InputError("it is no Gmsh mesh, as it lacks $MeshFormat; Fluent's .msh is not read")
    sections = _sections(content)
    version, binary = _format(sections["MeshFormat"][0])
    if "PartitionedEntities" in sections:
        raise InputError("it is partitioned; save it whole, and it is distributed when read")
    if "Elements" not in sections or not sections.keys() & {"Nodes", "ParametricNodes"}:
        raise InputError("it lacks $Nodes or $Elements: it was saved unmeshed, or is cut short")

    def numbers_of(name: str) -> list[Numbers]:
        return [Numbers(name, section, binary) for section in sections[name]]

    nodes: list[NodeBlock] = []
    elements: list[ElementBlock] = []
    if version == 4.1:
        groups: format_4.Groups = {}
        for numbers in numbers_of("Entities"):
            groups |= format_4.read_entities(numbers)
        for numbers in numbers_of("Nodes"):
            nodes += format_4.read_nodes(numbers)
        for numbers in numbers_of("Elements"):
            elements += format_4.read_elements(numbers, groups)
    else:
        nodes += map(format_2.read_nodes, numbers_of("Nodes"))
        nodes += map(format_2.read_parametric_nodes, numbers_of("ParametricNodes"))
        for numbers in numbers_of("Elements"):
            elements += format_2.read_elements(numbers)
    names = [name for section in sections["PhysicalNames"] for name in _names(section)]
    return _joined(nodes, elements, names)


def _sections(content: bytes) -> _Sections:
    """The format lets readers pass over sections that they do not know, and text between them."""
    sections: _Sections = defaultdict(list)
    position = 0
    while start := _START.search(content, position):
        name = start[1].decode()
        _check_between(content[position : start.start()], sections)
        if name.startswith("End"):
            raise InputError(f"it has ${name}, but not the start of that section")
        for known in _READ:
            if name != known and name.lower() in (known.lower(), known.lower().rstrip("s")):
                raise InputError(f"the section ${name} is unknown; did you mean ${known}?")
        end = content.find(b"$End" + start[1], start.end())
        if end < 0:
            raise InputError(f"its section ${name} has no $End{name}: it is cut short")
        sections[name].append(content[start.end() : end])
        position = end + len(f"$End{name}")
    _check_between(content[position:], sections)
    return sections


def _check_between(text: bytes, earlier: _Sections) -> None:
    if earlier and re.search(rb"^[ \t]*\d+([ \t]+[-+.\deE]+){3,}\s*$", text, re.MULTILINE):
        raise InputError("it has rows of numbers outside its sections, perhaps nodes or elements")


def _format(section: bytes) -> tuple[float, Binary | None]:
    line, _, binary_one = section.lstrip().partition(b"\n")
    words = re.fullmatch(rb"(\d+\.?\d*)\s+([01])\s+(\d+)\s*", line)
    if words is None:
        raise InputError(f"its $MeshFormat is '{decode(line):.40}', and not like '4.1 0 8'")
    version = float(words[1])
    if not (2 <= version < 3 or version == 4.1):
        raise InputError(f"it has Gmsh format {version:g}; save it in format 4.1 or 2.2")
    if words[2] == b"0":
        return version, None
    is_big_endian = binary_one.startswith(b"\0\0\0\1")
    return version, Binary(is_big_endian=is_big_endian, size_bytes=int(words[3]))


def _names(section: bytes) -> list[GroupName]:
    names = []
    for line in map(str.strip, decode(section).split("\n")):
        if match := re.fullmatch(r'(\d)\s+-?(\d+)\s+(?:"(.*)".*|([^"]+))', line):
            names.append(GroupName(int(match[1]), int(match[2]), match[4] or match[3]))
        elif line and not line.isdigit():  # the first line has their count
            raise InputError(
                f"'{line:.40}' in $PhysicalNames is not a dimension, a number and a name"
            )
    return names


def _joined(nodes: list[NodeBlock], blocks: list[ElementBlock], names: list[GroupName]) -> RawMesh:
    if not any(len(block.numbers) for block in nodes):
        raise InputError("it has no nodes; mesh the geometry before saving it")
    numbers = np.concatenate([block.numbers for block in nodes])
    points = np.concatenate([block.points for block in nodes]).astype(np.float64)
    known, first, same = np.unique(numbers, return_index=True, return_inverse=True)
    if np.any(points[first][same] != points) and np.isfinite(points).all():
        raise InputError("two different nodes have one number, as if two files were joined")
    raw = RawMesh(points[first], [], names)
    for block in blocks:
        rows = np.searchsorted(known, block.nodes).clip(max=len(known) - 1)
        rows = np.where(known[rows] == block.nodes, rows, -1)
        if block.type.kind == "tetra10":
            rows = rows[:, _TETRA10_FOR_VTK]
        tags = np.where(block.groups != 0, np.abs(block.groups), UNTAGGED)
        raw.blocks.append(
            Elements(block.type.kind, block.type.dim, rows, {"physical groups": tags})
        )
    return raw

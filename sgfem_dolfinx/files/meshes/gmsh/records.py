"""What both formats are made of: types of element, and rows of numbers."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....arrays import Floats, Ints
from ....errors import InputError
from ....mesh.grid import EXPORT_HINT
from ..content import parse_numbers


class ElementType(NamedTuple):
    """`width` is its number of nodes."""

    kind: str
    dim: int
    width: int


_TYPES = {
    15: ElementType("vertex", 0, 1),
    1: ElementType("line", 1, 2),
    8: ElementType("line3", 1, 3),
    2: ElementType("triangle", 2, 3),
    9: ElementType("triangle6", 2, 6),
    4: ElementType("tetra", 3, 4),
    11: ElementType("tetra10", 3, 10),
    3: ElementType("quadrilateral", 2, 4),
    5: ElementType("hexahedron", 3, 8),
    6: ElementType("prism", 3, 6),
    7: ElementType("pyramid", 3, 5),
}


def element_type(number: int) -> ElementType:
    """The type that has this number in Gmsh."""
    if number not in _TYPES:
        raise InputError(f"it has elements of Gmsh's type {number}; {EXPORT_HINT}")
    return _TYPES[number]


class NodeBlock(NamedTuple):
    """The numbers of some nodes, and their points (n, 3)."""

    numbers: Ints
    points: Floats


class ElementBlock(NamedTuple):
    """Elements of one type, with their nodes' numbers (elements, nodes), and their groups or 0."""

    type: ElementType
    nodes: Ints
    groups: Ints


@dataclass(frozen=True)
class Binary:
    """How a binary file stores numbers."""

    is_big_endian: bool
    size_bytes: int


class Numbers:
    """Those of a section, in turn. `binary` is None for text."""

    def __init__(self, section: str, content: bytes, binary: Binary | None) -> None:
        self.binary = binary
        self._section, self._content = section, content
        self._values = np.zeros(0) if binary else parse_numbers(content.decode(), f"${section}")
        self._position = 0

    def ints(self, count: int) -> Ints:
        """The next values of C's type `int`."""
        return self._take("i4", count).astype(np.int64)

    def sizes(self, count: int) -> Ints:
        """The next values of the type `size_t`."""
        size_bytes = self.binary.size_bytes if self.binary else 8
        return self._take(f"u{size_bytes}", count).astype(np.int64)

    def doubles(self, count: int) -> Floats:
        """The next values of the type `double`."""
        return self._take("f8", count)

    def count(self) -> int:
        """The line with which a section of format 2.2 starts. It is text in any file."""
        if not self.binary:
            return int(self.ints(1)[0])
        self._position = self._content.index(b"\n") + 1
        return int(self._content[: self._position])

    def numbered_points(self, count: int) -> NodeBlock:
        """The next rows of an `int` and three `double`s."""
        if not self.binary:
            table = self.doubles(4 * count).reshape(count, 4)
            return NodeBlock(table[:, 0].astype(np.int64), table[:, 1:])
        rows = self._take("i4, 3f8", count)
        return NodeBlock(rows["f0"], rows["f1"])

    def remaining_ints(self) -> Ints:
        """All that are left."""
        if self.binary:
            return self.ints((len(self._content) - self._position) // 4)
        return self.ints(len(self._values) - self._position)

    def finish(self) -> None:
        """Refuse a section that goes on, as the rest could be nodes or elements."""
        if self.binary:
            goes_on = bool(self._content[self._position :].strip())
        else:
            goes_on = self._position < len(self._values)
        if goes_on:
            raise self.mismatch("more")

    def mismatch(self, amount: str) -> InputError:
        """The error for a section with "more" or "less" data than it announces."""
        return InputError(f"it is damaged: ${self._section} has {amount} data than its counts say")

    def _take(self, code: str, count: int) -> np.ndarray:
        start = self._position
        if not self.binary:
            self._position += int(count)
            if not start <= self._position <= len(self._values):
                raise self.mismatch("less")
            return self._values[start : self._position]
        dtype = np.dtype(code).newbyteorder(">" if self.binary.is_big_endian else "<")
        self._position += int(count) * dtype.itemsize
        if not start <= self._position <= len(self._content):
            raise self.mismatch("less")
        return np.frombuffer(self._content, dtype, count, start)

"""Abaqus's types of element, their data lines, and their sides."""

import re

import numpy as np

from ....arrays import Ints
from ....errors import InputError
from ..raw import Elements
from .cards import Card, whole

#: Masses, springs, connectors, couplings and gaps, which are no part of a body.
_LINKS = "MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|D?GAP|JOINT|ITS"
#: By dimension, how the name of an element type starts, up to its number of nodes.
_FAMILIES = {
    1: "T2D|T3D|DCC?1D|AC1D|R2D|RB[23]D|RAX",
    2: "CPS|CPEG?|CG?AX|DCC?2D|DCC?AX|AC2D|ACAX|M3D|R3D|SFM3D|STRI|D?S",
    3: "[AD]?C3D|DCC3D",
}
#: Beams, pipes and axisymmetric shells, whose names end in their degree; 3 has two nodes.
_LINES = r"(?:B[23]|PIPE[23]|D?SAX|MG?AX)(\d)"
_KINDS = {
    (1, 2): "line",
    (1, 3): "line3",
    (2, 3): "triangle",
    (2, 6): "triangle6",
    (3, 4): "tetra",
    (3, 10): "tetra10",
}
#: By dimension, the corners of the sides S1, S2, ...; a shell calls them E1, E2, ...
SIDES = {2: [[0, 1], [1, 2], [2, 0]], 3: [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]}


def is_link(card: Card) -> bool:
    """Whether an *Element card has elements that only join or load nodes."""
    return bool(re.match(_LINKS, card.required("type").upper()))


def read_elements(card: Card) -> tuple[Ints, Elements]:
    """The numbers of a card's elements, and the elements with the numbers of their nodes."""
    name = card.required("type").upper()
    dim, count = _shape(name)
    table, record = [], list[int]()
    for row in card.rows():
        record += [whole(word) for word in row if word]
        # A beam may have a further node, which orients it.
        if len(record) > count + (2 if dim == 1 else 1):
            raise InputError(f"the element {record[0]} does not have the {count} nodes of a {name}")
        if len(record) > count:
            table.append(record[: count + 1])
            record = []
    if record:
        raise InputError(f"the element {record[0]} does not have the {count} nodes of a {name}")
    numbers = np.array(table, dtype=np.int64).reshape(-1, count + 1)
    kind = _KINDS.get((dim, count), name)
    nodes = numbers[:, [1, 3, 2]] if kind == "line3" else numbers[:, 1:]
    return numbers[:, 0], Elements(kind, dim, nodes, {})


def side_of(elements: Elements, side: int) -> Elements:
    """The side of that number of each element, counting from 1."""
    dim = elements.dim - 1
    return Elements(_KINDS[dim, dim + 1], dim, elements.nodes[:, SIDES[dim + 1][side - 1]], {})


def _shape(name: str) -> tuple[int, int]:
    """The dimension and the number of nodes."""
    if line := re.match(_LINES, name):
        return 1, 3 if line[1] == "2" else 2
    for dim, families in _FAMILIES.items():
        if match := re.match(rf"(?:{families})([12]\d|\d)", name):
            return dim, int(match[1])
    raise InputError(f"the element type {name} is unknown; use triangles or tetrahedra")

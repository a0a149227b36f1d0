"""Nodes, elements and their sets, by the numbers that the file gives them."""

import numpy as np
from scipy.spatial.transform import Rotation

from ....arrays import Floats, Ints
from ....errors import InputError
from ..raw import Elements
from .cards import Card, decimal, whole
from .elements import is_link, read_elements

#: Each instance numbers its nodes and elements anew, so it gets a range of this size.
SPAN = 2**32


class Model:
    """A `scope` is the name of an instance, or empty. Abaqus ignores the case of names."""

    def __init__(self) -> None:
        self.node_numbers: list[Ints] = []
        self.points: list[Floats] = []
        #: Elements, after their numbers.
        self.blocks: list[tuple[Ints, Elements]] = []
        #: Where the numbers of each scope start.
        self.offsets: dict[str, int] = {"": 0}
        #: By its key in lower case, each name as it was first written.
        self.spellings: dict[str, str] = {}
        self.sets: dict[str, dict[str, list[int]]] = {"nset": {}, "elset": {}}
        #: Those of node sets and of surfaces of nodes, in the order of the file.
        self.node_group_keys: list[str] = []
        self._link_nodes: dict[int, list[int]] = {}
        self._group_numbers: dict[str, int] = {}

    def open_scope(self, scope: str) -> None:
        """Make room for an instance."""
        if scope.lower() in self.offsets:
            raise InputError(f"there is an instance called {scope} already")
        self.offsets[scope.lower()] = len(self.offsets) * SPAN

    def key(self, scope: str, name: str) -> str:
        """The key of a set or surface that is being defined."""
        full_name = f"{scope}.{name}" if scope else name
        self.spellings.setdefault(full_name.lower(), full_name)
        return full_name.lower()

    def number(self, key: str) -> int:
        """The number of a group, which it gets when it is first asked for.

        Scripts may rely on these: sets and plain surfaces count in the order of the file, and
        sets of links and other surfaces come after them.
        """
        return self._group_numbers.setdefault(key, len(self._group_numbers) + 1)

    def add_nodes(self, card: Card, scope: str, placement: list[list[float]]) -> None:
        """Take in a *Node card. The `placement` is the data of its instance."""
        card.setting("system", ["rectangular"])
        rows = [row for row in card.rows() if any(row)]
        numbers = [whole(row[0]) + self.offsets[scope.lower()] for row in rows]
        points = [[decimal(word) for word in (*row, "", "", "")[1:4]] for row in rows]
        self.node_numbers.append(np.array(numbers, dtype=np.int64))
        self.points.append(_placed(np.reshape(points, (-1, 3)), placement))
        self._extend("nset", card, scope, numbers)

    def add_elements(self, card: Card, scope: str) -> None:
        """Take in an *Element card."""
        offset = self.offsets[scope.lower()]
        if is_link(card):
            links = {whole(row[0]) + offset: row[1:] for row in card.rows() if any(row)}
            for number, words in links.items():
                self._link_nodes[number] = self.members("nset", scope, words)
            self._extend("elset", card, scope, list(links))
            return
        numbers, elements = read_elements(card)
        self.blocks.append((numbers + offset, elements._replace(nodes=elements.nodes + offset)))
        self._extend("elset", card, scope, (numbers + offset).tolist())

    def add_set(self, card: Card, scope: str) -> None:
        """Take in an *Nset or *Elset card."""
        kind, owner = card.keyword, card.options.get("instance", scope)
        card.required(kind)
        if owner.lower() not in self.offsets:
            raise InputError(f"the instance '{owner}' is used before it is defined")
        rows = [row for row in card.rows() if any(row)]
        if "generate" in card.options:
            offset = self.offsets[owner.lower()]
            members = [offset + number for row in rows for number in _generated(row)]
        else:
            members = self.members(kind, owner, [word for row in rows for word in row])
        if kind == "nset" and "elset" in card.options:
            members += self._nodes_of(self.members("elset", owner, [card.required("elset")]))
        self._extend(kind, card, scope, members)

    def members(self, kind: str, scope: str, words: list[str]) -> list[int]:
        """Each word is a number or the name of a set, perhaps after that of an instance."""
        members: list[int] = []
        for word in filter(None, words):
            name = (f"{scope}.{word}" if scope else word).lower()
            instance, _, number = name.rpartition(".")
            if number.lstrip("-").isdigit() and instance in self.offsets:
                members.append(self.offsets[instance] + int(number))
            elif name in self.sets[kind]:
                members += self.sets[kind][name]
            else:
                raise InputError(f"the {kind} '{word:.80}' is used before it is defined")
        return members

    def _extend(self, kind: str, card: Card, scope: str, members: list[int]) -> None:
        if kind in card.options:
            key = self.key(scope, card.required(kind))
            self.sets[kind].setdefault(key, []).extend(members)
            if kind == "nset":
                self.node_group_keys.append(key)
            if card.keyword != "element" or (members and not is_link(card)):
                self.number(key)

    def _nodes_of(self, elements: list[int]) -> list[int]:
        nodes = [node for number in elements for node in self._link_nodes.get(number, [])]
        for numbers, block in self.blocks:
            nodes += np.unique(block.nodes[np.isin(numbers, elements)]).tolist()
        return nodes


def _generated(row: list[str]) -> range:
    values = [whole(word) for word in row if word]
    if len(values) == 2:
        values.append(1)
    if len(values) != 3 or values[0] > values[1] or values[2] < 1:
        raise InputError(f"'{', '.join(row):.60}' is not a first number, a last one and a step")
    first, last, step = values
    return range(first, last + 1, step)


def placement_of(instance: Card) -> list[list[float]]:
    """An instance's first line is a shift; its second, two points of an axis and an angle."""
    rows = [[decimal(word) for word in row] for row in instance.rows()]
    if len(rows) > 2 or any(len(row) < 7 for row in rows[1:]):
        raise InputError("its data must be a shift, and then perhaps two points and an angle")
    return rows


def _placed(points: Floats, placement: list[list[float]]) -> Floats:
    if placement:
        points = points + np.pad(placement[0], (0, 3))[:3]
    if len(placement) > 1:
        start, end = np.reshape(placement[1][:6], (2, 3))
        axis = (end - start) / np.linalg.norm(end - start)
        turn = Rotation.from_rotvec(placement[1][6] * axis, degrees=True)
        points = start + turn.apply(points - start)
    return points

"""Abaqus input files: flat ones, and assemblies of parts."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ...arrays import Floats, Ints
from ...errors import InputError
from ..text import decode, read_bytes
from .raw import Elements, RawMesh

#: By dimension, how the name of an element type starts, up to its number of nodes.
_FAMILIES = {
    1: "T2D|T3D|DC1D",
    2: "CPS|CPEG?|CG?AX|DC2D|DCAX|AC2D|ACAX|M3D|R3D|SFM3D|STRI|D?S",
    3: "[AD]?C3D",
}
_KINDS = {
    (1, 2): "line",
    (1, 3): "line3",
    (2, 3): "triangle",
    (2, 6): "triangle6",
    (3, 4): "tetra",
    (3, 10): "tetra10",
}
#: By dimension, the corners of the sides S1, S2, ...
_SIDES = {2: [[0, 1], [1, 2], [2, 0]], 3: [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]}
_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "system")
_SPAN = 2**32  # each instance numbers its nodes and elements anew, so it gets a range of its own


class _Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    rows: list[list[str]]

    @property
    def words(self) -> list[str]:
        return [word for row in self.rows for word in row if word]


def _fields(line: str) -> list[str]:
    return [word.strip().strip('"') for word in line.split(",")]


def _number(word: str) -> float:
    return float(word.lower().replace("d", "e") or 0)


def _text(path: Path) -> str:
    """Without comments, and with what it includes."""
    text = re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", decode(read_bytes(path, "mesh file")))
    include = r'(?im)^\*include\s*,\s*input\s*=\s*"?([^"\n]*?)"?[ \t]*$'
    return re.sub(include, lambda found: _text(path.parent / found[1]), text)


def _cards(path: Path) -> Iterator[_Card]:
    for block in re.split(r"(?m)^[ \t]*\*", _text(path))[1:]:
        head, *lines = block.split("\n")
        while head.rstrip().endswith(",") and lines and "=" in lines[0]:
            head += lines.pop(0)
        keyword, *given = _fields(head)
        pairs = (option.partition("=") for option in given)
        options = {key.strip().lower(): value.strip().strip('"') for key, _, value in pairs}
        if "input" in options and keyword.lower() in ("node", "element"):
            lines = _text(path.parent / options["input"]).split("\n")
        yield _Card(keyword.lower(), options, [_fields(line) for line in lines if line.strip()])


def _placed(points: Floats, instance: _Card) -> Floats:
    """An instance's first row is a shift; its second, two points of an axis and an angle."""
    rows = [np.array(list(map(_number, row))) for row in instance.rows]
    if rows:
        points = points + np.pad(rows[0], (0, 3))[:3]
    if len(rows) > 1:
        start, axis = rows[1][:3], rows[1][3:6] - rows[1][:3]
        turn = Rotation.from_rotvec(rows[1][6] * axis / np.linalg.norm(axis), degrees=True)
        points = start + turn.apply(points - start)
    return points


class _Model:
    """Nodes, elements and sets by their numbers. Abaqus ignores the case of names."""

    def __init__(self) -> None:
        self.numbers: list[Ints] = []
        self.points: list[Floats] = []
        self.blocks: list[tuple[Ints, Elements]] = []
        self.offsets: dict[str, int] = {"": 0}
        self.spellings: dict[str, str] = {}
        #: Node sets, element sets, and for each side the elements of surfaces.
        self.sets: dict[str, dict[str, list[int]]] = {}

    def read(self, card: _Card, instance: _Card) -> None:
        """Take in a card that belongs to an instance."""
        keyword, options, scope = card.keyword, card.options, instance.options["name"]
        offset = self.offsets.setdefault(scope.lower(), len(self.offsets) * _SPAN)
        owner = options.get("instance", scope)
        if (keyword in _GENERATORS and card.rows) or options.get("system", "r").lower() != "r":
            raise InputError(f"*{keyword} computes nodes or elements; export them as plain lists")
        if keyword == "node":
            rows = [[_number(word) for word in (*row, "", "", "")[:4]] for row in card.rows]
            table = np.array(rows, dtype=float).reshape(-1, 4)
            self.numbers.append(table[:, 0].astype(np.int64) + offset)
            self.points.append(_placed(table[:, 1:], instance))
            self._add("nset", scope, options.get("nset"), self.numbers[-1].tolist())
        elif keyword == "element" and card.rows and (shape := _shape(card)):
            # A beam may have a further node, which orients it.
            width = len(list(filter(None, card.rows[0]))) if shape[0] == 1 else shape[1] + 1
            table = np.array(card.words, dtype=np.int64).reshape(-1, width) + offset
            nodes = table[:, [1, 3, 2]] if shape == (1, 3) else table[:, 1 : shape[1] + 1]
            kind = _KINDS.get(shape, options["type"])
            self.blocks.append((table[:, 0], Elements(kind, shape[0], nodes, {})))
            self._add("elset", scope, options.get("elset"), table[:, 0].tolist())
        elif keyword in ("nset", "elset"):
            words = card.words
            if "generate" in options:
                ranges = ([int(word) for word in (*row, "1") if word] for row in card.rows)
                words = [str(n) for a, b, step, *_ in ranges for n in range(a, b + 1, step)]
            self._add(keyword, scope, options[keyword], self._members(keyword, owner, words))
        elif keyword == "surface" and options.get("type", "").lower() == "node":
            members = self._members("nset", owner, [row[0] for row in card.rows])
            self._add("nset", scope, options["name"], members)
        elif keyword == "surface":
            sides = [(*row, "")[1].lower() for row in card.rows]
            if all(re.fullmatch(r"s\d", side) for side in sides):  # else it is no tag at all
                for row, side in zip(card.rows, sides, strict=True):
                    self._add(side, scope, options["name"], self._members("elset", owner, row[:1]))

    def _add(self, kind: str, scope: str, name: str | None, members: list[int]) -> None:
        if name is not None:
            name = f"{scope}.{name}" if scope else name
            self.spellings.setdefault(name.lower(), name)
            self.sets.setdefault(kind, {}).setdefault(name.lower(), []).extend(members)

    def _members(self, kind: str, scope: str, words: list[str]) -> list[int]:
        """Each word is a number or the name of a set, perhaps after that of an instance."""
        found: list[int] = []
        for word in words:
            name = (f"{scope}.{word}" if scope else word).lower()
            instance, _, number = name.rpartition(".")
            if number.lstrip("-").isdigit() and instance in self.offsets:
                found.append(self.offsets[instance] + int(number))
            elif name in self.sets.get(kind, {}):
                found += self.sets[kind][name]
            else:
                raise InputError(f"the {kind} '{word}' is used before it is defined")
        return found

    def raw(self) -> RawMesh:
        """A part's sets have its instance's name in front, unless nothing else could be meant."""
        if not self.numbers:
            raise InputError("it has no *Node card")
        numbers, lone = np.concatenate(self.numbers), list(self.offsets)[1:]
        order = np.argsort(numbers, kind="stable")
        result = RawMesh(np.vstack(self.points), [])
        tags = {key: [(n, name)] for n, (key, name) in enumerate(self.spellings.items(), 1)}
        for number, (key, name) in enumerate(self.spellings.items(), 1):
            instance, _, plain = key.partition(".")
            if lone == [instance] and plain not in tags:
                tags[key].append((number, name[len(instance) + 1 :]))
            elif any(f"{own}.{key}" in tags for own in lone):
                tags[key] = [(number, f"assembly.{name}")]
        for key, members in self.sets.get("nset", {}).items():
            rows = np.flatnonzero(np.isin(numbers, members))
            result.point_sets |= {name: rows for _, name in tags[key]}
        for own, block in self.blocks:
            nodes = order[np.searchsorted(numbers, block.nodes, "right", sorter=order) - 1]
            if len(missing := block.nodes[numbers[nodes] != block.nodes]):
                raise InputError(f"an element has the node {missing[0] % _SPAN}, which is missing")
            parts = {"elset": block._replace(nodes=nodes)}
            result.blocks.append(parts["elset"])
            for side, corners in enumerate(_SIDES.get(block.dim, []), 1):
                kind = _KINDS[block.dim - 1, block.dim]
                parts[f"s{side}"] = Elements(kind, block.dim - 1, nodes[:, corners], {})
            for which, part in parts.items():
                for key, members in self.sets.get(which, {}).items():
                    if len(chosen := part.nodes[np.isin(own, members)]):
                        groups = {"groups": np.full(len(chosen), tags[key][0][0])}
                        result.blocks.append(part._replace(nodes=chosen, attributes=groups))
                        result.names += [(part.dim, *tag) for tag in tags[key]]
        return result


def _shape(card: _Card) -> tuple[int, int] | None:
    """The elements' dimension and number of nodes; None for masses, springs and connectors."""
    name = card.options["type"].upper()
    if re.match(r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN", name):
        return None
    if beam := re.match(r"B[23](\d)", name):
        return 1, 3 if beam[1] == "2" else 2
    for dim, families in _FAMILIES.items():
        if found := re.match(rf"(?:{families})([12]\d|\d)", name):
            return dim, int(found[1])
    raise InputError(f"the element type {name} is unknown; use triangles or tetrahedra")


def read_abaqus(path: Path) -> RawMesh:
    """Element sets and surfaces become groups, and node sets become `point_sets`."""
    model, whole = _Model(), _Card("instance", {"name": ""}, [])
    parts: dict[str, list[_Card]] = {}
    instance, recording = whole, None
    for card in _cards(path):
        if card.keyword == "part":
            recording = parts[card.options["name"].lower()] = []
        elif card.keyword in ("end part", "end instance"):
            instance, recording = whole, None
        elif recording is not None:
            recording.append(card)
        elif card.keyword == "instance":
            instance = card
            for own in parts[card.options["part"].lower()]:
                model.read(own, instance)
        else:
            model.read(card, instance)
    if not model.numbers and len(parts) == 1:  # a lone part needs no assembly
        for own in next(iter(parts.values())):
            model.read(own, whole)
    return model.raw()

"""Puts the parts of an input file in their places, and turns its sets into groups."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ....arrays import Ints
from ....errors import InputError, unknown
from ..raw import Elements, RawMesh
from .cards import Card, mesh_cards
from .elements import side_of
from .model import SPAN, Model, placement_of
from .surfaces import NODE, WHOLE, Surface, announce_surface, read_surfaces

_FRAMES = ("part", "endpart", "assembly", "endassembly", "endinstance")


class _Instance(NamedTuple):
    scope: str
    placement: list[list[float]]


_OUTSIDE = _Instance("", [])


def read_abaqus(content: bytes, path: Path) -> RawMesh:
    """Element sets and surfaces become groups, and node sets become `point_sets`."""
    model, surface_cards = Model(), []
    for card, (scope, placement) in _instantiated(mesh_cards(content, path)):
        with card.blamed():
            if card.keyword == "instance":
                model.open_scope(scope)
            elif card.keyword == "node":
                model.add_nodes(card, scope, placement)
            elif card.keyword == "element":
                model.add_elements(card, scope)
            elif card.keyword in ("nset", "elset"):
                model.add_set(card, scope)
            elif card.keyword == "surface":
                surface_cards.append((card, scope))
                announce_surface(model, card, scope)
            elif card.keyword == "system" and card.lines:  # without data it changes nothing
                raise InputError("it moves nodes; export them in the global system")
    if not any(map(len, model.node_numbers)):
        raise InputError("it has no *Node card")
    return _raw(model, read_surfaces(model, surface_cards))


def _instantiated(cards: list[Card]) -> Iterator[tuple[Card, _Instance]]:
    """The cards of a part come once for each of its instances; a lone part needs none."""
    has_instances = any(card.keyword == "instance" for card in cards)
    if not has_instances and [card.keyword for card in cards].count("part") > 1:
        raise InputError("it has several parts, but no *Instance that places them")
    parts: dict[str, list[Card]] = {}
    instance, open_part = _OUTSIDE, None
    for card in cards:
        with card.blamed():
            if card.keyword in _FRAMES and card.lines:
                raise InputError(f"it takes no data, but '{card.lines[0]:.40}' follows")
            if card.keyword in ("part", "instance") and open_part is not None:
                raise InputError("the part before it has no *End Part")
            if card.keyword == "part" and has_instances:
                open_part = parts.setdefault(card.required("name").lower(), [])
            elif card.keyword in _FRAMES:
                instance, open_part = _OUTSIDE, None
            elif open_part is not None:
                open_part.append(card)
            elif card.keyword == "instance":
                instance = _Instance(card.required("name"), placement_of(card))
                part = card.required("part").lower()
                if part not in parts:
                    raise unknown("part", part, parts)
                yield from ((member, instance) for member in [card, *parts[part]])
            else:
                yield card, instance


def _names(model: Model) -> dict[str, list[str]]:
    """A part's sets have its instance's name in front, unless nothing else could be meant."""
    instances = list(model.offsets)[1:]
    names = {}
    for key, name in model.spellings.items():
        instance, _, plain = key.partition(".")
        if instances == [instance] and plain and plain not in model.spellings:
            names[key] = [name, name[len(instance) + 1 :]]
        elif any(f"{scope}.{key}" in model.spellings for scope in instances):
            names[key] = [f"assembly.{name}"]
        else:
            names[key] = [name]
    return names


def _groups(model: Model, surfaces: dict[str, Surface]) -> dict[tuple[str, int], list[int]]:
    """The members, by key and by side. Sets and surfaces may have the same names."""
    groups: dict[tuple[str, int], list[int]] = {(key, NODE): [] for key in model.node_group_keys}
    for key, surface in surfaces.items():
        for side, member in surface:
            groups.setdefault((key, side), []).append(member)
    for key, members in model.sets["nset"].items():
        if not groups[key, NODE]:
            groups[key, NODE] = members
    for key, members in model.sets["elset"].items():
        groups[key, WHOLE] = members
    return groups


def _raw(model: Model, surfaces: dict[str, Surface]) -> RawMesh:
    node_numbers = np.concatenate(model.node_numbers)
    order = np.argsort(node_numbers, kind="stable")
    blocks = [(numbers, _by_rows(block, node_numbers, order)) for numbers, block in model.blocks]
    raw = RawMesh(np.vstack(model.points), [block for _, block in blocks])
    names = _names(model)
    tags = {key: model.number(key) for key in names}
    for (key, side), members in _groups(model, surfaces).items():
        if side == NODE:
            rows = np.flatnonzero(np.isin(node_numbers, members))
            raw.point_sets |= dict.fromkeys(names[key], rows)
            continue
        for numbers, block in blocks:
            chosen = block.subset(np.flatnonzero(np.isin(numbers, members)))
            if len(chosen.nodes):
                group = chosen if side == WHOLE else side_of(chosen, side)
                raw.add_group(group, tags[key], names[key])
    return raw


def _by_rows(block: Elements, node_numbers: Ints, order: Ints) -> Elements:
    """With rows of the points for the nodes' numbers. A node's last definition counts."""
    rows = order[np.searchsorted(node_numbers, block.nodes, "right", sorter=order) - 1]
    missing = block.nodes[node_numbers[rows] != block.nodes]
    if len(missing):
        raise InputError(f"an element has the node {missing[0] % SPAN}, which is missing")
    return block._replace(nodes=rows)

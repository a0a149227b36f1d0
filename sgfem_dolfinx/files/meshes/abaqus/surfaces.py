"""Surfaces: sets of the sides of elements, or of nodes."""

import re
from collections import defaultdict

import numpy as np

from ....errors import InputError
from ..raw import SIMPLICES
from ..topology import distinct
from .cards import Card
from .elements import SIDES, side_of
from .model import SPAN, Model

#: In place of a side's number: the member is a node; it is a whole shell or beam.
NODE, WHOLE = -1, 0
#: Pairs of a side's number and a member's.
Surface = set[tuple[int, int]]

#: These are formulas for rigid tools, and have no nodes or elements.
_ANALYTIC = ["segments", "cylinder", "revolution", "user"]


def announce_surface(model: Model, card: Card, scope: str) -> None:
    """Number a plain surface, of nodes or of sides S1, S2, ..., though it is read only later."""
    key = model.key(scope, card.required("name"))
    labels = [(*row, "")[1].upper() for row in card.rows()]
    if card.options.get("type", "").lower() == "node":
        model.node_group_keys.append(key)
        model.number(key)
    elif labels and all(re.fullmatch(r"S\d", label) for label in labels):
        model.number(key)


def read_surfaces(model: Model, cards: list[tuple[Card, str]]) -> dict[str, Surface]:
    """By key, the surfaces of cards and their scopes. They may use sets that come after them."""
    surfaces: dict[str, Surface] = defaultdict(set)
    for card, scope in sorted(cards, key=lambda pair: "combine" in pair[0].options):
        with card.blamed():
            kind = card.setting("type", ["element", "node", *_ANALYTIC])
            if kind in _ANALYTIC:
                continue
            if "combine" in card.options:
                surface = _combined(card, scope, surfaces)
            elif kind == "node":
                nodes = model.members("nset", scope, [row[0] for row in card.rows()])
                surface = {(NODE, node) for node in nodes}
            else:
                surface = _of_elements(model, card, scope)
            surfaces[model.key(scope, card.required("name"))] |= surface
    return surfaces


def _combined(card: Card, scope: str, surfaces: dict[str, Surface]) -> Surface:
    operation = card.setting("combine", ["union", "intersection", "difference"])
    operands = []
    for name in (word for row in card.rows() for word in row if word):
        key = (f"{scope}.{name}" if scope else name).lower()
        if key not in surfaces:
            raise InputError(f"the surface '{name}' is used before it is defined")
        operands.append(surfaces[key])
    if not operands:
        raise InputError("it names no surfaces to combine")
    return getattr(set, operation)(*operands)


def _of_elements(model: Model, card: Card, scope: str) -> Surface:
    words_by_label = defaultdict(list)
    for row in card.rows():
        word, label = (*row, "")[:2]
        words_by_label[label.upper()].append(word)
    surface: Surface = set()
    for label, words in words_by_label.items():
        members = model.members("elset", scope, words)
        if "" in words:  # all elements
            for numbers, _ in model.blocks:
                in_scope = numbers // SPAN == model.offsets[scope.lower()] // SPAN
                members += (numbers[in_scope] if scope else numbers).tolist()
        surface |= _labelled(model, members, label)
    return surface


def _labelled(model: Model, members: list[int], label: str) -> Surface:
    """What a face label stands for on these elements."""
    surface: Surface = set()
    for numbers, block in model.blocks:
        chosen = numbers[np.isin(numbers, members)].tolist()
        if not chosen or block.kind not in SIMPLICES:  # others are refused if they are cells
            continue
        sides = range(1, len(SIDES.get(block.dim, [])) + 1)
        if label in ("SPOS", "SNEG") or (not label and block.dim == 1):
            surface.update((WHOLE, number) for number in chosen)
        elif label in ("", "EDGE"):
            free = _free_sides(model, block.dim)
            surface |= free & {(side, number) for side in sides for number in chosen}
        elif re.fullmatch(r"[SE]\d", label) and int(label[1]) in sides:
            if label[0] == "S" or block.dim == 2:  # the edge of a solid is no facet
                surface.update((int(label[1]), number) for number in chosen)
        elif label not in ("END1", "END2"):  # nor is the end of a beam
            raise InputError(f"the element {chosen[0] % SPAN} has no side {label:.20} that is read")
    return surface


def _free_sides(model: Model, dim: int) -> Surface:
    """Those that belong to only one element of that dimension."""
    pairs, corners = [], []
    for numbers, block in model.blocks:
        if block.dim == dim and block.kind in SIMPLICES:
            for side in range(1, dim + 2):
                pairs.append(np.column_stack([np.full(len(numbers), side), numbers]))
                corners.append(side_of(block, side).nodes)
    same = distinct(np.vstack(corners))[1]
    is_free = np.bincount(same)[same] == 1
    return {(side, number) for side, number in np.vstack(pairs)[is_free].tolist()}

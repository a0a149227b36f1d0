"""Chooses a file's tags, and gives one label to an entity that is in several groups."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Floats, Ints
from ...errors import InputError, unknown
from ...mesh.tags import UNTAGGED, Tag
from .raw import Elements

Names = dict[Tag, list[int]]

_GROUPS = ("physical groups", "groups", "gmsh:physical", "CellEntityIds", "medit:ref")
_BOOKKEEPING = (
    "gmsh:geometrical",
    "partition",
    "vtkProcessId",
    "vtkOriginalCellIds",
    "vtkGhostType",
    "GlobalCellIds",
)


def tags_of(blocks: Sequence[Elements], wanted: str | None, key: str) -> list[Ints]:
    """For each block, the attribute that is `wanted`, or else the one that must be the tags.

    `key` is the argument by which the user names it.
    """
    if wanted is None:
        return _columns(blocks, _evident_attribute(blocks, key))
    offered = _whole_attributes(blocks)
    if wanted not in offered:
        blocks = [block._replace(attributes=dict(block.on_request)) for block in blocks]
        offered |= _whole_attributes(blocks)
    if wanted not in offered:
        raise unknown(f"attribute of whole numbers for {key}:", wanted, offered)
    return _columns(blocks, wanted)


def _are_whole(values: Floats) -> bool:
    if values.dtype.kind not in "biuf":
        return False
    values = values.astype(np.float64)
    return bool(np.all((values == np.round(values)) & (abs(values) <= 2**31)))


def _whole_attributes(blocks: Sequence[Elements]) -> dict[str, np.dtype]:
    """Those that have only whole numbers, with the type in which they are stored."""
    arrays: dict[str, list[Floats]] = {}
    for block in blocks:
        for name, values in block.attributes.items():
            arrays.setdefault(name, []).append(values)
    return {name: parts[0].dtype for name, parts in arrays.items() if all(map(_are_whole, parts))}


def _evident_attribute(blocks: Sequence[Elements], key: str) -> str | None:
    types = _whole_attributes(blocks)
    whole = [name for name in types if name not in _BOOKKEEPING]
    known = [name for name in whole if name in _GROUPS]
    integers = [name for name in whole if types[name].kind != "f"]
    candidates = known[:1] or integers or whole
    if len(candidates) <= 1:
        return next(iter(candidates), None)
    listings = {name: _listing(blocks, name) for name in candidates}
    # Some programs list an element that is in no group with the tag 0, and others leave it out.
    first, *others = (listing[listing[:, -1] != 0] for listing in listings.values())
    if not all(np.array_equal(first, other) for other in others):
        names = ", ".join(map(repr, sorted(candidates)))
        raise InputError(f"any of {names} could be the tags; choose with {key}")
    return max(candidates, key=lambda name: len(listings[name]))


def _listing(blocks: Sequence[Elements], name: str) -> Ints:
    """The sorted vertices and the value of each element that has an attribute, in sorted rows."""
    rows = [
        np.column_stack([np.sort(block.nodes[:, : block.dim + 1]), block.attributes[name]])
        for block in blocks
        if name in block.attributes
    ]
    return np.unique(np.vstack(rows).astype(np.int64), axis=0)


def _columns(blocks: Sequence[Elements], name: str | None) -> list[Ints]:
    columns = []
    for block in blocks:
        if name is not None and name in block.attributes:
            columns.append(block.attributes[name].astype(np.int64))
        else:
            columns.append(np.full(len(block.nodes), UNTAGGED))
    return columns


def labelled(
    count: int, entities: Ints, groups: Ints, names: Sequence[tuple[int, str]]
) -> tuple[Ints, Names]:
    """A label for each of `count` entities, of which some are in some groups; and by number and by
    name, the labels that each group stands for."""
    tagged = groups != UNTAGGED
    entities, groups = entities[tagged], groups[tagged]
    labels = np.full(count, UNTAGGED)
    labels[entities] = groups
    labels_of: Names = {group: [group] for group in np.unique(groups).tolist()}
    shared = np.isin(entities, entities[labels[entities] != groups])
    groups_of: dict[int, set[int]] = {}
    for entity, group in zip(entities[shared].tolist(), groups[shared].tolist(), strict=True):
        groups_of.setdefault(entity, set()).add(group)
    combinations = sorted({tuple(sorted(members)) for members in groups_of.values()})
    first_spare = int(groups.max(initial=0)) + 1
    spare = {members: label for label, members in enumerate(combinations, first_spare)}
    for entity, entity_groups in groups_of.items():
        labels[entity] = spare[tuple(sorted(entity_groups))]
    for members, label in spare.items():
        for group in members:
            labels_of[group].append(label)
    for number, name in dict.fromkeys(names):
        if number in labels_of:
            labels_of[name] = labels_of.get(name, []) + labels_of[number]
    return labels, labels_of

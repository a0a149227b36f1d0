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


def _are_whole(values: Floats) -> bool:
    return values.dtype.kind in "biuf" and bool(np.all((values % 1 == 0) & (abs(values) <= 2**31)))


def tags_of(blocks: Sequence[Elements], wanted: str | None, key: str) -> list[Ints]:
    """For each block, the attribute that is `wanted`, or else the one that must be the tags."""
    found: dict[str, list[Floats]] = {}
    for block in blocks:
        for name, values in block.attributes.items():
            found.setdefault(name, []).append(values * 1)
    whole = [name for name, parts in found.items() if all(map(_are_whole, parts))]
    if wanted is not None and wanted not in whole:
        raise unknown(f"attribute of whole numbers for {key}:", wanted, whole)
    whole = [name for name in whole if name not in _BOOKKEEPING]
    integers = [name for name in whole if found[name][0].dtype.kind != "f"]
    known = [name for name in whole if name in _GROUPS][:1]
    candidates = [wanted] if wanted else known or integers or whole
    if len(candidates) > 1:
        names = ", ".join(map(repr, sorted(candidates)))
        raise InputError(f"any of {names} could be the tags; choose with {key}")
    chosen = candidates[0] if candidates else ""
    columns = (own.attributes.get(chosen) if candidates else None for own in blocks)
    return [
        np.full(len(block.nodes), UNTAGGED) if own is None else own.astype(np.int64)
        for block, own in zip(blocks, columns, strict=True)
    ]


def labelled(
    count: int, entities: Ints, groups: Ints, names: Sequence[tuple[int, str]]
) -> tuple[Ints, Names]:
    """A label for each of `count` entities, of which some are in some groups; and by number and by
    name, the labels that each group stands for."""
    tagged = groups != UNTAGGED
    entities, groups = entities[tagged], groups[tagged]
    labels = np.full(count, UNTAGGED)
    labels[entities] = groups
    found: Names = {group: [group] for group in np.unique(groups).tolist()}
    shared = np.isin(entities, entities[labels[entities] != groups])
    sets: dict[int, set[int]] = {}
    for entity, group in zip(entities[shared].tolist(), groups[shared].tolist(), strict=True):
        sets.setdefault(entity, set()).add(group)
    combinations = sorted({tuple(sorted(own)) for own in sets.values()})
    spare = {own: label for label, own in enumerate(combinations, int(groups.max(initial=0)) + 1)}
    for entity, own in sets.items():
        labels[entity] = spare[tuple(sorted(own))]
    for members, label in spare.items():
        for group in members:
            found[group].append(label)
    for number, name in dict.fromkeys(names):
        if number in found:
            found[name] = found.get(name, []) + found[number]
    return labels, found

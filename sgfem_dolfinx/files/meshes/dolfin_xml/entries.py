"""Lists whose entries are elements, such as `<vertex index="0" x="0.5" y="1"/>`."""

from collections.abc import Collection, Sequence
from xml.etree.ElementTree import Element

import numpy as np

from ....arrays import Floats
from ....errors import InputError
from ..content import parse_numbers

_TRUTH_VALUES = {"true": "1", "false": "0"}


def check_children(parent: Element, known: Collection[str]) -> None:
    """Refuse any other, since it could hold a part of the mesh."""
    for child in parent:
        if child.tag not in known:
            raise InputError(
                f"<{parent.tag}> has a <{child.tag:.40}>, which is not read there "
                "and could hold cells, nodes or tags"
            )


def table_of(parent: Element, tag: str, keys: Sequence[str]) -> Floats:
    """The values of these attributes: (entries, keys). Only `z` may be left out."""
    check_children(parent, [tag])
    words = []
    for entry in parent:
        for key in keys:
            word = entry.get(key, "0" if key == "z" else "").strip()
            if not word:
                raise InputError(f"a <{tag}> has no attribute {key}")
            words.append(_TRUTH_VALUES.get(word, word))
    return parse_numbers(" ".join(words), f"a <{tag}>").reshape(len(parent), len(keys))


def indexed_table(parent: Element, tag: str, keys: Sequence[str]) -> Floats:
    """The same, for a list that must be complete, in the order of the attribute `index`."""
    table = table_of(parent, tag, ["index", *keys])
    table = table[np.argsort(table[:, 0])]
    if len(table) < int(parent.get("size", 0)):
        raise InputError(
            f"<{parent.tag}> has {len(table)} entries, but the size {parent.get('size')}"
        )
    if not np.array_equal(table[:, 0], np.arange(len(table))):
        raise InputError(f"the entries of <{parent.tag}> do not have the indices 0, 1, 2, ...")
    return table[:, 1:]

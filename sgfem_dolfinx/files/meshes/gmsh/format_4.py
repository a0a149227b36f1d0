"""The sections of format 4.1, where elements belong to entities, and these to groups."""

import numpy as np

from ....arrays import Ints
from .records import ElementBlock, NodeBlock, Numbers, element_type

#: By an entity's dimension and number, its physical groups.
Groups = dict[tuple[int, int], Ints]


def read_entities(numbers: Numbers) -> Groups:
    """A section `$Entities`."""
    groups = {}
    for dim, count in enumerate(numbers.sizes(4)):
        for _ in range(count):
            (entity,) = numbers.ints(1)
            numbers.doubles(6 if dim else 3)  # its bounding box, or its place
            groups[dim, entity] = numbers.ints(numbers.sizes(1)[0])
            if dim:
                numbers.ints(numbers.sizes(1)[0])  # its boundary
    numbers.finish()
    return groups


def read_nodes(numbers: Numbers) -> list[NodeBlock]:
    """A section `$Nodes`."""
    blocks = []
    for _ in range(numbers.sizes(4)[0]):
        dim, _, is_parametric = numbers.ints(3)
        (count,) = numbers.sizes(1)
        node_numbers = numbers.sizes(count)
        width = 3 + dim if is_parametric else 3
        table = numbers.doubles(count * width).reshape(count, width)
        blocks.append(NodeBlock(node_numbers, table[:, :3]))
    numbers.finish()
    return blocks


def read_elements(numbers: Numbers, groups: Groups) -> list[ElementBlock]:
    """A section `$Elements`. An element comes once for each of its groups."""
    blocks = []
    for _ in range(numbers.sizes(4)[0]):
        dim, entity, type_number = numbers.ints(3)
        (count,) = numbers.sizes(1)
        shape = element_type(type_number)
        rows = numbers.sizes(count * (1 + shape.width)).reshape(count, 1 + shape.width)
        for group in list(groups.get((dim, entity), ())) or [0]:
            blocks.append(ElementBlock(shape, rows[:, 1:], np.full(count, group)))
    numbers.finish()
    return blocks

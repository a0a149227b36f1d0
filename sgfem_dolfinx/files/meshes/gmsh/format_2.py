"""The sections of format 2.2, where each element has labels, of which the first is its group."""

from collections import defaultdict

import numpy as np

from .records import ElementBlock, NodeBlock, Numbers, element_type


def read_nodes(numbers: Numbers) -> NodeBlock:
    """A section `$Nodes`."""
    block = numbers.numbered_points(numbers.count())
    numbers.finish()
    return block


def read_parametric_nodes(numbers: Numbers) -> NodeBlock:
    """A section `$ParametricNodes`, where nodes on curves and surfaces have more coordinates."""
    node_numbers, points = [], []
    for _ in range(numbers.count()):
        node_numbers.append(numbers.ints(1)[0])
        points.append(numbers.doubles(3))
        dim, _entity = numbers.ints(2)
        numbers.doubles(dim if dim < 3 else 0)
    numbers.finish()
    return NodeBlock(np.array(node_numbers, dtype=np.int64), np.reshape(points, (-1, 3)))


def read_elements(numbers: Numbers) -> list[ElementBlock]:
    """A section `$Elements`."""
    left = numbers.count()
    words = numbers.remaining_ints()
    values = words.tolist()
    position = 0
    # By their type and their number of labels, where the elements' labels start.
    starts: dict[tuple[int, int], list[int]] = defaultdict(list)
    while left > 0:
        header = values[position : position + 3]
        if len(header) < 3:
            raise numbers.mismatch("less")
        if numbers.binary:  # a header serves several elements, and comes before their numbers
            type_number, count, label_count = header
            start = position + 4
        else:
            _, type_number, label_count = header
            count = 1
            start = position + 3
        stride = 1 + label_count + element_type(type_number).width
        position = start + count * stride - 1
        if position > len(values):
            raise numbers.mismatch("less")
        starts[type_number, label_count] += range(start, position + 1, stride)
        left -= max(count, 1)
    if position < len(values):
        raise numbers.mismatch("more")
    blocks = []
    for (type_number, label_count), firsts in starts.items():
        shape = element_type(type_number)
        rows = words[np.add.outer(firsts, np.arange(label_count + shape.width))]
        groups = rows[:, 0] if label_count else np.zeros(len(rows), dtype=np.int64)
        blocks.append(ElementBlock(shape, rows[:, label_count:], groups))
    return blocks

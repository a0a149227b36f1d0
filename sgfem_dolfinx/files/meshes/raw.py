"""A mesh as a file has it, with all its faults."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...errors import InputError

#: The kinds of element that can be used, by meshio's names, with their dimensions.
SIMPLICES = {"line": 1, "line3": 1, "triangle": 2, "triangle6": 2, "tetra": 3, "tetra10": 3}


class Elements(NamedTuple):
    """Some elements of one kind. One that is in several groups comes several times."""

    kind: str
    dim: int
    #: Rows of the points, in VTK's order: (elements, nodes).
    nodes: Ints
    #: By name, arrays with a value for each element; any of them may be the tags.
    attributes: dict[str, Floats]
    #: More such arrays, which are the tags only if the user names them.
    on_request: Mapping[str, Floats] = MappingProxyType({})

    def subset(self, rows: Ints) -> "Elements":
        """These of the elements, with their values."""
        attributes = {name: values[rows] for name, values in self.attributes.items()}
        on_request = {name: values[rows] for name, values in self.on_request.items()}
        return Elements(self.kind, self.dim, self.nodes[rows], attributes, on_request)


class GroupName(NamedTuple):
    """What a file calls the group of that dimension and number."""

    dim: int
    number: int
    name: str


@dataclass
class RawMesh:
    """Points (n, 3), and elements of any dimension."""

    points: Floats
    blocks: list[Elements]
    names: list[GroupName] = field(default_factory=list)
    #: Groups of points by name, which stand for the boundary facets between them.
    point_sets: dict[str, Ints] = field(default_factory=dict)
    #: From here on, the points come from further grids or files, and are matched by their places.
    foreign: int | None = None
    #: If the file holds several meshes and the first was taken unasked, the warning of that.
    unasked_choice: str | None = None

    @property
    def dim(self) -> int:
        """The highest of its elements."""
        return max((block.dim for block in self.blocks if len(block.nodes)), default=0)

    def add_group(
        self, members: Elements, number: int, names: list[str], attribute: str = "groups"
    ) -> None:
        """List some elements again, as a group."""
        tags = np.full(len(members.nodes), number)
        self.blocks.append(Elements(members.kind, members.dim, members.nodes, {attribute: tags}))
        self.names += [GroupName(members.dim, number, name) for name in names]

    def merge(self, other: "RawMesh", first_point: int = 0) -> None:
        """Take in the elements and groups of a mesh whose points are ours from `first_point` on."""
        for block in other.blocks:
            check_nodes(block.nodes, len(other.points))
            self.blocks.append(block._replace(nodes=block.nodes + first_point))
        self.names += other.names
        for name, rows in other.point_sets.items():
            self.point_sets[name] = np.append(
                rows + first_point, self.point_sets.get(name, rows[:0])
            )

    def attach(self, other: "RawMesh") -> None:
        """Take in a mesh with points of its own, which are `foreign`."""
        if self.foreign is None:
            self.foreign = len(self.points)
        self.merge(other, first_point=len(self.points))
        self.points = np.vstack([self.points, other.points])


def in_space(points: Floats) -> Floats:
    """Points (n, 1 to 3) as (n, 3)."""
    return np.pad(points.astype(np.float64), [(0, 0), (0, 3 - points.shape[1])])


def segments(chains: Elements) -> Elements:
    """The straight lines between the nodes of polylines, each with the values of its polyline."""
    count, width = chains.nodes.shape
    ends = np.column_stack([chains.nodes[:, :-1].ravel(), chains.nodes[:, 1:].ravel()])
    return chains.subset(np.repeat(np.arange(count), width - 1))._replace(nodes=ends)


def check_nodes(nodes: Ints, point_count: int) -> None:
    """Refuse rows of the points that are not there."""
    if nodes.size and (nodes.min() < 0 or nodes.max() >= point_count):
        raise InputError("an element uses a node that the file does not have")

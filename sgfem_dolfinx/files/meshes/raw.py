"""A mesh as a file has it, with all its faults."""

from dataclasses import dataclass, field
from typing import NamedTuple

from ...arrays import Floats, Ints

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


@dataclass
class RawMesh:
    """Points (n, 3), and elements of any dimension."""

    points: Floats
    blocks: list[Elements]
    #: The dimension, the number and the name of each group that has one.
    names: list[tuple[int, int, str]] = field(default_factory=list)
    #: Groups of points by name, which stand for the boundary facets between them.
    point_sets: dict[str, Ints] = field(default_factory=dict)

    #: From here on, the points come from further grids or files, and are matched by their places.
    foreign: int | None = None

    @property
    def dim(self) -> int:
        """The highest of its elements."""
        return max((block.dim for block in self.blocks if len(block.nodes)), default=0)

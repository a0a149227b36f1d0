"""Uniform refinement, and a mesh's size."""

from collections.abc import Iterator

import dolfinx
from dolfinx.mesh import Mesh


def cells(mesh: Mesh) -> int:
    return mesh.topology.index_map(2).size_global


def refinements(mesh: Mesh) -> Iterator[Mesh]:
    """The mesh, and its uniform refinements without end."""
    while True:
        yield mesh
        mesh.topology.create_entities(1)
        mesh = dolfinx.mesh.refine(mesh)[0]

"""The checks and repairs that every mesh file passes before DOLFINx sees an array."""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...errors import InputError, place
from ...mesh.grid import EXPORT_HINT, check_flat, check_size
from .groups import Names, labelled, tags_of
from .raw import SIMPLICES, Elements, RawMesh, check_nodes
from .sides import Sides
from .topology import distinct, places_of

#: By dimension, VTK's nodes of a second-order cell in Basix's order.
_FROM_VTK = {2: [0, 1, 2, 4, 5, 3], 3: [0, 1, 2, 3, 9, 8, 5, 7, 6, 4]}


class CleanMesh(NamedTuple):
    """A whole mesh, with one tag for each cell and for each facet of each cell."""

    points: Floats
    cells: Ints
    cell_tags: Ints
    facet_tags: Ints
    cell_names: Names
    facet_names: Names
    warnings: list[str]

    def without_rows(self) -> "CleanMesh":
        """What a rank needs that holds none of it: the names, and the arrays' widths and types."""
        return self._replace(
            points=self.points[:0],
            cells=self.cells[:0],
            cell_tags=self.cell_tags[:0],
            facet_tags=self.facet_tags[:0],
        )


def cleaned(raw: RawMesh, cell_tags: str | None, facet_tags: str | None) -> CleanMesh:
    """Without unused nodes and doubled cells. The arguments name the attributes of the tags."""
    dim, points = raw.dim, raw.points
    blocks = [block for block in raw.blocks if block.dim == dim and len(block.nodes)]
    facets = [block for block in raw.blocks if block.dim == dim - 1 and len(block.nodes)]
    listed = _listed_cells(blocks, dim, points)
    places = places_of(points, np.unique(listed))
    first, same = distinct(places[listed[:, : dim + 1]])
    kept = np.sort(first)
    cells, same = listed[kept], first.argsort().argsort()[same]
    check_size(len(cells))
    if len(np.unique(cells)) == cells.size:  # as in the output of a discontinuous field
        cells = places[cells]
    used, renumbered = np.unique(cells, return_inverse=True)
    check_flat(np.array([points[used].min(axis=0), points[used].max(axis=0)]), dim)
    vertices = cells[:, : dim + 1]
    if (flat := (np.diff(np.sort(places[vertices])) == 0).any(axis=1)).any():
        raise InputError(f"the cell at {place(points[vertices[flat][0, 0], :dim])} is degenerate")
    groups = np.concatenate(tags_of(blocks, cell_tags, "cell_tags"))
    names = [(group.number, group.name) for group in raw.names if group.dim == dim]
    of_cells, cell_names = labelled(len(cells), same, groups, names)
    is_loose = np.ones(len(points), dtype=bool)
    if raw.foreign is not None:
        is_loose[raw.foreign :] = False
    is_loose[listed] = False
    sides = Sides(cells, points[:, :dim], is_loose)
    of_sides, facet_names = sides.labelled(
        raw, facets, tags_of(facets, facet_tags, "facet_tags"), places
    )
    arrays = (points[used, :dim], renumbered.reshape(cells.shape), of_cells, of_sides)
    warnings = sides.touching()
    if raw.unasked_choice:
        warnings.append(raw.unasked_choice)
    return CleanMesh(*arrays, cell_names, facet_names, warnings)


def _listed_cells(blocks: list[Elements], dim: int, points: Floats) -> Ints:
    """In Basix's order, and as often as the file has them."""
    if dim < 2:
        raise InputError(
            "it has no triangles or tetrahedra. Gmsh saves only what is in a physical group: "
            "add a Physical Surface or Volume, or set Mesh.SaveAll = 1 and use format 4.1"
        )
    if other := {block.kind for block in blocks} - SIMPLICES.keys():
        raise InputError(f"it has {' and '.join(sorted(other))} cells; {EXPORT_HINT}")
    widths = {block.nodes.shape[1] for block in blocks}
    if len(widths) > 1 or not widths <= {dim + 1, len(_FROM_VTK[dim])}:
        raise InputError(f"its cells have {sorted(widths)} nodes; {EXPORT_HINT}, all of one order")
    cells = np.concatenate([block.nodes for block in blocks]).astype(np.int64)
    check_nodes(cells, len(points))
    if not np.isfinite(points[cells]).all():
        raise InputError("the mesh has coordinates that are not finite")
    return cells[:, _FROM_VTK[dim][: cells.shape[1]]]

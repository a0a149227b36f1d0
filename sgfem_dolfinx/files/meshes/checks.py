"""The checks and repairs that every mesh file passes before DOLFINx sees an array."""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...errors import InputError, place
from ...mesh import simplex
from ...mesh.grid import EXPORT_HINT, check_flat, check_size
from ...mesh.tags import UNTAGGED
from .groups import Names, labelled, tags_of
from .raw import SIMPLICES, Elements, RawMesh
from .topology import distinct, places_of, sides_of

#: By dimension, VTK's nodes of a second-order cell in Basix's order.
_FROM_VTK = {2: [0, 1, 2, 4, 5, 3], 3: [0, 1, 2, 3, 9, 8, 5, 7, 6, 4]}
_NEIGHBOURS = 12


class CleanMesh(NamedTuple):
    """A whole mesh, with one tag for each cell and for each facet of each cell."""

    points: Floats
    cells: Ints
    cell_tags: Ints
    facet_tags: Ints
    cell_names: Names
    facet_names: Names
    warnings: list[str]


def cleaned(raw: RawMesh, cell_tags: str | None, facet_tags: str | None) -> CleanMesh:
    """Without unused nodes and doubled cells. The arguments name the attributes of the tags."""
    dim, points = raw.dim, raw.points
    blocks, facets = (
        [b for b in raw.blocks if b.dim == n and len(b.nodes)] for n in (dim, dim - 1)
    )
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
    names = [(number, name) for n, number, name in raw.names if n == dim]
    of_cells, cell_names = labelled(len(cells), same, groups, names)
    is_loose = np.arange(len(points)) < (raw.foreign or len(points))
    is_loose[listed] = False
    sides = _Sides(vertices, points[:, :dim], is_loose)
    of_sides, facet_names = sides.labelled(
        raw, facets, tags_of(facets, facet_tags, "facet_tags"), places
    )
    arrays = (points[used, :dim], renumbered.reshape(cells.shape), of_cells, of_sides)
    return CleanMesh(*arrays, cell_names, facet_names, sides.touching())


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
    if cells.min() < 0 or cells.max() >= len(points):
        raise InputError("an element uses a node that the file does not have")
    if not np.isfinite(points[cells]).all():
        raise InputError("the mesh has coordinates that are not finite")
    return cells[:, _FROM_VTK[dim][: cells.shape[1]]]


class _Sides:
    """The facets of all cells. A point `is_loose` if it is the mesh's own, but in no cell."""

    def __init__(self, cells: Ints, points: Floats, is_loose: Mask) -> None:
        self._is_loose = is_loose
        self._cells, self._points, self._dim = cells, points, cells.shape[1] - 1
        self._nodes = sides_of(cells).reshape(-1, self._dim)
        same = distinct(self._nodes)[1]
        counts = np.bincount(same)[same]
        self._exterior: Mask = counts == 1
        if counts.max() > 2:
            where = place(points[self._nodes[counts.argmax()]].mean(axis=0))
            raise InputError(f"{counts.max()} cells share the facet at {where}, so they overlap")

    def labelled(
        self, raw: RawMesh, blocks: list[Elements], tags: list[Ints], places: Ints
    ) -> tuple[Ints, Names]:
        """A label for each facet of each cell, and the groups' labels."""
        dim, names = self._dim, [(k, name) for n, k, name in raw.names if n == self._dim - 1]
        parts = [
            (b.nodes[t != UNTAGGED, :dim], t[t != UNTAGGED])
            for b, t in zip(blocks, tags, strict=True)
        ]
        spare = max(
            [0, *(int(own.max(initial=0)) for _, own in parts), *(k for _, k, _ in raw.names)]
        )
        for number, (name, members) in enumerate(raw.point_sets.items(), spare + 1):
            if name not in {own for _, own in names}:
                chosen = self._nodes[self._exterior & np.isin(self._nodes, members).all(axis=1)]
                parts.append((chosen, np.full(len(chosen), number)))
                names.append((number, name))
        nothing = (np.zeros((0, dim), dtype=int), np.zeros(0, dtype=int))
        facets, groups = (np.concatenate(each) for each in zip(nothing, *parts, strict=True))
        facets = facets.astype(np.int64)
        if len(facets) and (facets.min() < 0 or facets.max() >= len(self._points)):
            raise InputError("an element uses a node that the file does not have")
        # By their numbers first, which tell the two faces of a crack apart; then by their places.
        rows, sides = _matches(facets, self._nodes)
        others = np.setdiff1d(np.arange(len(facets)), rows)
        more, found = _matches(self._nearest(facets[others], places), places[self._nodes])
        loose = np.delete(others, more)
        if len(loose := loose[groups[loose] != 0]):  # to most programs, 0 is no group
            tag = next((name for k, name in names if k == groups[loose[0]]), groups[loose[0]])
            raise InputError(
                f"{len(loose)} tagged facet(s) match no side of a cell, as the one at "
                f"{place(self._points[facets[loose[0]]].mean(axis=0))} with the tag {tag}. Embed "
                "that line or surface in the mesh (in Gmsh: BooleanFragments), or leave it untagged"
            )
        rows, sides = np.append(rows, others[more]), np.append(sides, found)
        labels, listing = labelled(len(self._nodes), sides, groups[rows], names)
        return labels.reshape(self._cells.shape), listing

    def _nearest(self, facets: Ints, places: Ints) -> Ints:
        """The places of the cells' vertices that these facets have, or -1. A second file may hold
        its coordinates with fewer digits."""
        from scipy.spatial import KDTree

        if not len(facets):
            return facets
        vertices, x = np.unique(self._cells), np.nan_to_num(self._points[facets])
        distances, rows = KDTree(self._points[vertices]).query(x)
        lengths = np.sqrt(simplex.squared_lengths(x).min(axis=0))
        is_near = (distances <= 0.01 * lengths[:, None]) & ~self._is_loose[facets]
        return np.where(is_near, places[vertices[rows]], -1)

    def touching(self) -> list[str]:
        """A warning if just outside some boundary facets there are cells again."""
        from scipy.spatial import KDTree

        cells, sides = np.divmod(np.flatnonzero(self._exterior), self._dim + 1)
        centres = self._points[self._nodes[self._exterior]].mean(axis=1)
        outside = centres + 1e-4 * (centres - self._points[self._cells[cells, sides]])
        corners = self._points[self._cells[cells]]
        near = KDTree(centres).query(outside, [*range(1, min(_NEIGHBOURS, len(cells)) + 1)])[1]
        with np.errstate(all="ignore"):  # flat cells are refused later
            inside = [simplex.coordinates_in(corners[k], outside.T[:, None])[0] for k in near.T]
        covered = (np.array(inside).min(axis=2) > -1e-9).any(axis=0)
        if not covered.any():
            return []
        return [
            f"parts of the mesh touch without sharing nodes, on {np.count_nonzero(covered)} facets "
            f"such as the one at {place(min(centres[covered].tolist()))}, so they act as a crack. "
            "If that is not meant, fuse them (in Gmsh: BooleanFragments or Coherence)"
        ]


def _matches(facets: Ints, sides: Ints) -> tuple[Ints, Ints]:
    """All pairs of a facet and a side with the same nodes."""
    possible = np.flatnonzero(np.isin(sides, facets).all(axis=1))
    same = distinct(np.vstack([facets, sides[possible]]))[1]
    own, theirs = same[: len(facets)], same[len(facets) :]
    order = np.argsort(theirs)
    starts, ends = (np.searchsorted(theirs[order], own, end) for end in ("left", "right"))
    rows = np.repeat(np.arange(len(facets)), ends - starts)
    within = np.arange(len(rows)) - np.searchsorted(rows, rows)
    return rows, possible[order[starts[rows] + within]]

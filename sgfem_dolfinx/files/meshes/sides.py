"""The facets of a file's cells: their tags, and whether the cells fit together."""

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...errors import InputError, place
from ...mesh import simplex
from ...mesh.tags import UNTAGGED
from .groups import Names, labelled
from .raw import Elements, RawMesh, check_nodes
from .topology import distinct, sides_of

_NEIGHBOURS = 12


class Sides:
    """The facets of all cells. A point `is_loose` if it is the mesh's own, but in no cell."""

    def __init__(self, cells: Ints, points: Floats, is_loose: Mask) -> None:
        self._is_loose, self._points, self._dim = is_loose, points, points.shape[1]
        self._whole, self._cells = cells, cells[:, : self._dim + 1]
        self._nodes = sides_of(self._cells).reshape(-1, self._dim)
        same = distinct(self._nodes)[1]
        counts = np.bincount(same)[same]
        self._exterior: Mask = counts == 1
        if counts.max() > 2:
            where = place(points[self._nodes[counts.argmax()]].mean(axis=0))
            raise InputError(f"{counts.max()} cells share the facet at {where}, so they overlap")
        if len(folded := np.flatnonzero(np.abs(np.bincount(same, self._signs())[same]) > 1)):
            where = place(points[self._nodes[folded[0]]].mean(axis=0))
            raise InputError(f"both cells of the facet at {where} lie on one side: one is inverted")
        outer = np.unique(np.flatnonzero(self._exterior) // (self._dim + 1))
        centres = points[self._cells].mean(axis=1)
        if (twice := self._holders(centres[outer], np.arange(len(cells)), centres, 1e-6) > 1).any():
            raise InputError(
                f"parts of the mesh overlap, as at {place(min(centres[outer[twice]].tolist()))}; "
                "cut one out of the other (in Gmsh: BooleanFragments)"
            )

    def _signs(self) -> Floats:
        """On which side of each facet, with its nodes in rising order, its cell lies."""
        ranks = self._cells.argsort().argsort()
        corners = self._points[np.sort(self._cells)]
        return (
            np.sign(np.linalg.det(corners[:, 1:] - corners[:, :1]))[:, None] * (-1) ** ranks
        ).ravel()

    def _holders(self, x: Floats, cells: Ints, places: Floats, margin: float) -> Ints:
        """How many of the `cells` whose `places` are nearest to each point hold it."""
        from scipy.spatial import KDTree

        near = KDTree(places).query(x, [*range(1, min(_NEIGHBOURS, len(cells)) + 1)])[1]
        corners = (self._points[self._cells[cells[k]]] for k in near.T)
        with np.errstate(all="ignore"):  # flat cells are refused later
            inside = [simplex.coordinates_in(cell, x.T[:, None])[0].min(axis=1) for cell in corners]
        return np.count_nonzero(np.array(inside) > margin, axis=0)

    def _covered(self, members: Ints) -> Ints:
        """The boundary facets whose nodes are in a set; with their edges' if it has any such."""
        held, dim = np.isin(self._whole, members), self._dim
        nodes = simplex.basis(dim, 2 if held[:, dim + 1 :].any() else 1).nodes
        on_side = np.abs(nodes) < 1e-12
        return self._nodes[self._exterior & ~(~held[:, : len(nodes)] @ on_side).ravel()]

    def labelled(
        self, raw: RawMesh, blocks: list[Elements], tags: list[Ints], places: Ints
    ) -> tuple[Ints, Names]:
        """A label for each facet of each cell, and the groups' labels."""
        dim = self._dim
        names = [(group.number, group.name) for group in raw.names if group.dim == dim - 1]
        facet_parts = [np.zeros((0, dim), dtype=np.int64)]
        group_parts = [np.zeros(0, dtype=np.int64)]
        for block, values in zip(blocks, tags, strict=True):
            facet_parts.append(block.nodes[values != UNTAGGED, :dim])
            group_parts.append(values[values != UNTAGGED])
        taken = [int(values.max(initial=0)) for values in group_parts]
        taken += [group.number for group in raw.names]
        facet_names = {name for _, name in names}
        for number, (name, members) in enumerate(raw.point_sets.items(), max(taken) + 1):
            if name not in facet_names:
                facet_parts.append(self._covered(members))
                group_parts.append(np.full(len(facet_parts[-1]), number))
                names.append((number, name))
        facets = np.concatenate(facet_parts).astype(np.int64)
        groups = np.concatenate(group_parts)
        check_nodes(facets, len(self._points))
        if raw.foreign and np.array_equal(self._points[: raw.foreign], self._points[raw.foreign :]):
            facets %= raw.foreign
        # By their numbers first, which tell the two faces of a crack apart; then by their places.
        rows, sides = _matches(facets, self._nodes)
        others = np.setdiff1d(np.arange(len(facets)), rows)
        near, near_sides = _matches(self._nearest(facets[others], places), places[self._nodes])
        loose = np.delete(others, near)
        if len(loose := loose[groups[loose] != 0]):  # to most programs, 0 is no group
            tag = next((name for k, name in names if k == groups[loose[0]]), groups[loose[0]])
            raise InputError(
                f"{len(loose)} tagged facet(s) match no side of a cell, as the one at "
                f"{place(self._points[facets[loose[0]]].mean(axis=0))} with the tag {tag}. Embed "
                "that line or surface in the mesh (in Gmsh: BooleanFragments), or leave it untagged"
            )
        on_boundary = np.bincount(near, self._exterior[near_sides], len(others))
        if len(twice := others[(on_boundary > 1) & (groups[others] != 0)]):
            raise InputError(
                f"the tagged facet at {place(self._points[facets[twice[0]]].mean(axis=0))} matches "
                "both faces of a crack; give the facets the same nodes as the cells"
            )
        rows, sides = np.append(rows, others[near]), np.append(sides, near_sides)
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
        cells, sides = np.divmod(np.flatnonzero(self._exterior), self._dim + 1)
        centres = self._points[self._nodes[self._exterior]].mean(axis=1)
        outside = centres + 1e-4 * (centres - self._points[self._cells[cells, sides]])
        covered = self._holders(outside, cells, centres, -1e-9) > 0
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
    of_facets, of_sides = same[: len(facets)], same[len(facets) :]
    order = np.argsort(of_sides)
    starts = np.searchsorted(of_sides[order], of_facets, "left")
    ends = np.searchsorted(of_sides[order], of_facets, "right")
    rows = np.repeat(np.arange(len(facets)), ends - starts)
    within = np.arange(len(rows)) - np.searchsorted(rows, rows)
    return rows, possible[order[starts[rows] + within]]

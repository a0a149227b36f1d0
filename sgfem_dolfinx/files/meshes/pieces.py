"""Files that hold several meshes, or one mesh in several pieces."""

from collections.abc import Sequence

import numpy as np

from ...errors import InputError, place, unknown
from .raw import RawMesh
from .topology import places_of

_MOST_LISTED = 8


class SeveralMeshesError(InputError):
    """A file holds several meshes, and none was chosen."""


def several_meshes(names: Sequence[str]) -> SeveralMeshesError:
    """The error that lists them."""
    listing = ", ".join(map(repr, names[:_MOST_LISTED]))
    if len(names) > _MOST_LISTED:
        listing += ", ..."
    return SeveralMeshesError(f"it holds the meshes {listing}; choose with mesh_name")


def chosen_mesh(names: Sequence[str], wanted: str | None) -> str:
    """The name that is `wanted`, or else the only one."""
    if not names:
        raise InputError("it holds no mesh")
    if wanted is not None:
        if wanted not in names:
            raise unknown("mesh_name", wanted, names)
        return wanted
    if len(names) > 1:
        raise several_meshes(names)
    return names[0]


def joined(pieces: Sequence[RawMesh]) -> RawMesh:
    """One mesh, in which the points that two pieces have at one place are one point."""
    if len(pieces) == 1:
        return pieces[0]
    # All points count as foreign, since a piece may hold facets without their cells.
    whole = RawMesh(np.zeros((0, 3)), [])
    for piece in pieces:
        whole.attach(piece)
    if whole.dim == 0:
        return whole
    cells = [block.nodes.ravel() for block in whole.blocks if block.dim == whole.dim]
    used, uses = np.unique(np.concatenate(cells), return_counts=True)
    if uses.max() == 1:  # all cells have their own nodes, which the checks merge
        return whole
    places = places_of(whole.points, used)
    piece_of = np.repeat(np.arange(len(pieces)), [len(piece.points) for piece in pieces])
    is_shared = np.isin(places, places[piece_of != piece_of[places]])
    pairs = np.column_stack([places, piece_of])[is_shared]
    distinct_pairs, counts = np.unique(pairs, axis=0, return_counts=True)
    if np.any(counts > 1):
        where = place(whole.points[distinct_pairs[counts.argmax(), 0], : whole.dim])
        raise InputError(
            f"its pieces meet at {where}, where one has several nodes, as on a crack; "
            "save it in one piece"
        )
    merged = np.where(is_shared, places, np.arange(len(places)))
    whole.blocks = [block._replace(nodes=merged[block.nodes]) for block in whole.blocks]
    whole.point_sets = {name: merged[rows] for name, rows in whole.point_sets.items()}
    return whole

"""Finds what each pixel of a picture shows. Each rank fills its own pixels; no mesh is gathered.

Cells, or the facets of a surface, are split into simplices. On each of those, the barycentric
coordinates of the point that a pixel (i, j) shows are affine in i and j.
"""

from typing import NamedTuple

from mpi4py import MPI

import basix
import dolfinx
import numpy as np

from .. import compat
from ..arrays import Floats, Ints
from ..errors import InputError, number
from ..mesh.grid import bounding_box, exterior_facets
from ..parallel import lasting, total

#: An axis, for a cut through the middle; or an axis and a place on it.
Cut = str | tuple[str, float]

#: By the number of corners and the dimension, the simplices of a cell or a facet.
_SIMPLICES = {
    (4, 2): [[0, 1, 3], [0, 2, 3]],
    (8, 3): [[0, 1, 3, 7], [0, 1, 5, 7], [0, 2, 3, 7], [0, 2, 6, 7], [0, 4, 5, 7], [0, 4, 6, 7]],
}
#: The direction from which a surface is seen.
_EYE = np.array([0.8, -1.4, 0.8])
#: A cut moves by this share of the extent, so that no vertices lie in it.
_OFF_VERTICES = 1.3e-5


class Pixels(NamedTuple):
    """Those that show this rank's cells."""

    #: Their places in the image, as its indices i and j.
    places: tuple[Ints, Ints]
    #: The simplex of the canvas that each shows.
    simplices: Ints


class Canvas:
    """A view of a mesh, and its pixels. Making one is collective.

    Args:
        mesh: The mesh.
        pixels: The number of pixels along the picture's longer side.
        cut: For a 3D mesh, a plane; or None for its surface.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, pixels: int, cut: Cut | None) -> None:
        self._comm = lasting(mesh.comm)
        self.dim: int = mesh.topology.dim
        low, high = bounding_box(self._comm, mesh.geometry.x)
        is_flat = high[2] - low[2] <= 1e-10 * np.max(high - low)
        #: Whether the picture shows a surface in space, from a slant.
        self.is_surface = cut is None and not is_flat
        #: What the title should say of the view; and the names of the picture's axes.
        self.caption, self.axis_names = "", ["x", "y"]
        #: The directions right, up, and toward the eye, as rows; and the cut's place on the last.
        self._frame, self._level = np.eye(3), 0.0
        if cut is not None:
            self._set_cut(cut, low, high)
        elif self.is_surface:
            right = np.cross((0, 0, 1), _EYE)
            frame = np.array([right, np.cross(_EYE, right), _EYE])
            self._frame = frame / np.linalg.norm(frame, axis=1, keepdims=True)

        in_view = bounding_box(self._comm, mesh.geometry.x @ self._frame.T)
        (left, bottom, _), (right, top, _) = in_view.tolist()
        if self.dim == 1:
            bottom, top = -0.5, 0.5
        self.extent = (left, right, bottom, top)
        self._origin = np.array([left, bottom])
        size = np.array([right - left, top - bottom])
        #: The number of pixels along the picture's two axes.
        self.shape = np.maximum(np.round(pixels * size / size.max()), 1).astype(int)
        if self.dim == 1:
            self.shape = np.array([pixels, 1])
        self._pixel_size = size / self.shape

        #: For each simplex, its cell; a number for that cell or facet on all ranks; and its
        #: vertices, (simplices, any, 3).
        self.cells, self.labels, self.vertices = self._simplices(mesh)
        self._keep_those_in_view()

    def _set_cut(self, cut: Cut, low: Floats, high: Floats) -> None:
        if self.dim < 3:
            raise InputError("cut is for meshes of three dimensions")
        name, place = cut if isinstance(cut, tuple | list) and len(cut) == 2 else (cut, None)
        if name not in ("x", "y", "z"):
            raise InputError(f'cut must be "x", "y" or "z", or a pair like ("z", 0.5), not {cut!r}')
        axis = "xyz".index(name)
        middle, margin = (low[axis] + high[axis]) / 2, _OFF_VERTICES * (high[axis] - low[axis])
        level = (
            middle if place is None else number(f"the cut's {name}", place, low[axis], high[axis])
        )
        self._level = level + (margin if level <= middle else -margin)
        others = [other for other in range(3) if other != axis]
        self._frame = np.eye(3)[[*others, axis]]
        self.caption = f" at {name} = {level:.3g}"
        self.axis_names = ["xyz"[other] for other in others]

    def _simplices(self, mesh: dolfinx.mesh.Mesh) -> tuple[Ints, Ints, Floats]:
        entities = basix.topology(mesh.basix_cell())
        cell_map = mesh.topology.index_map(self.dim)
        cells, dim = np.arange(cell_map.size_local), self.dim
        parts = np.zeros_like(cells)
        if self.is_surface and dim == 3:
            cells, parts = np.nonzero(exterior_facets(mesh, self._comm)[: len(cells)])
            dim = 2
        corners = np.array(entities[dim])
        nodes = compat.geometry_dofmap(mesh)[cells[:, None], corners[parts]]
        labels = (cell_map.local_range[0] + cells) * len(corners) + parts
        split = _SIMPLICES.get((corners.shape[1], dim), [list(range(dim + 1))])
        vertices = mesh.geometry.x[nodes[:, split].reshape(-1, dim + 1)]
        return np.repeat(cells, len(split)), np.repeat(labels, len(split)), vertices

    def _in_pixels(self) -> Floats:
        """The vertices' (i, j, distance from the cut). Centres of pixels have whole i and j."""
        coordinates = self.vertices @ self._frame.T - (*self._origin, self._level)
        coordinates[..., :2] = coordinates[..., :2] / self._pixel_size - 0.5
        return coordinates

    def _homogeneous(self) -> Floats:
        """The matrices from barycentric coordinates to (1, i, j, distance), as far as they go."""
        coordinates = self._in_pixels()
        with_ones = np.pad(coordinates, [(0, 0), (0, 0), (1, 0)], constant_values=1)
        return with_ones[..., : coordinates.shape[1]].transpose(0, 2, 1)

    def _keep_those_in_view(self) -> None:
        """Drop the simplices that miss the cut, or are seen from their edge."""
        is_kept = np.linalg.det(self._homogeneous()) != 0
        if self.vertices.shape[1] == 4:
            distances = self._in_pixels()[..., 2]
            is_kept &= (distances.min(axis=1) < 0) & (distances.max(axis=1) > 0)
        self.cells, self.labels = self.cells[is_kept], self.labels[is_kept]
        self.vertices = self.vertices[is_kept]

    def _barycentric_maps(self) -> Floats:
        """From (1, i, j) to the barycentric coordinates: (simplices, vertices, 3)."""
        inverses = np.linalg.inv(self._homogeneous())
        return np.pad(inverses, [(0, 0), (0, 0), (0, 1)])[..., :3]

    def points(self, pixels: Pixels) -> Floats:
        """The points in space that these pixels show, (pixels, 3)."""
        by_simplex = self._barycentric_maps().transpose(0, 2, 1) @ self.vertices
        (i, j), rows = pixels
        return (
            by_simplex[rows, 0]
            + i[:, None] * by_simplex[rows, 1]
            + j[:, None] * by_simplex[rows, 2]
        )

    def visible_pixels(self) -> Pixels:
        """Those whose centres show this rank's simplices. Collective."""
        pixels = self._covered_pixels()
        if not self.is_surface:
            return pixels
        nearness = self.points(pixels) @ self._frame[2]
        is_nearest = nearness == self.image(pixels, nearness)[pixels.places]
        (i, j), simplices = pixels
        return Pixels((i[is_nearest], j[is_nearest]), simplices[is_nearest])

    def _covered_pixels(self) -> Pixels:
        """In each row j of a simplex, its coordinates are positive for a range of i."""
        heights = self._in_pixels()[..., 1]
        simplices, j = _ranges(heights.min(axis=1), heights.max(axis=1), self.shape[1])
        constants, by_i, by_j = self._barycentric_maps()[simplices].transpose(2, 0, 1)
        at_zero = constants + by_j * j[:, None] + 1e-9
        with np.errstate(divide="ignore", invalid="ignore"):
            roots = -at_zero / by_i
        firsts = np.where(by_i > 0, roots, -np.inf).max(axis=1)
        lasts = np.where(by_i < 0, roots, np.inf).min(axis=1)
        lasts[np.any((by_i == 0) & (at_zero < 0), axis=1)] = -1
        rows, i = _ranges(firsts, lasts, self.shape[0])
        return Pixels((i, j[rows]), simplices[rows])

    def image(self, pixels: Pixels, values: Floats | Ints) -> Floats:
        """The greatest of all ranks' values at each pixel, or else minus infinity. Collective."""
        image = np.full(self.shape, -np.inf)
        with np.errstate(invalid="ignore"):
            np.maximum.at(image, pixels.places, values.astype(float))
        return total(self._comm, image, MPI.MAX)

    def slants(self) -> Floats:
        """For each triangle of a surface, how far it faces a light from above, from 0 to 1."""
        sides = self.vertices[:, 1:] - self.vertices[:, :1]
        normals = np.cross(sides[:, 0], sides[:, -1])
        lengths = np.linalg.norm(normals, axis=1) + np.finfo(float).tiny
        return np.abs(normals @ (0.15, -0.5, 0.85)) / lengths


def _ranges(lows: Floats, highs: Floats, size: int) -> tuple[Ints, Ints]:
    """All pairs (r, k) with lows[r] <= k <= highs[r] and 0 <= k < `size`, as two arrays."""
    firsts = np.ceil(np.clip(lows - 1e-9, 0, size)).astype(int)
    lasts = np.floor(np.clip(highs + 1e-9, -1, size - 1)).astype(int)
    counts = np.maximum(lasts - firsts + 1, 0)
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) - (np.cumsum(counts) - counts - firsts)[rows]

"""Pictures of meshes and fields. Each rank fills its own pixels, so no mesh is gathered.

A 3D domain is cut at half its height, z = constant.
"""

from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from .. import compat
from ..arrays import Floats, Ints
from ..mesh import simplex
from ..mesh.grid import bounding_box
from ..parallel import total
from .charts import axes


class _View:
    """The plane of a picture, its pixels, and this rank's cells in it."""

    def __init__(self, mesh: dolfinx.mesh.Mesh, pixels: int) -> None:
        self.dim = mesh.topology.dim
        box = bounding_box(mesh.comm, mesh.geometry.x)
        # Slightly off the middle, where vertices would lie in the plane.
        self.height = float(box[0, 2] + 0.500013 * (box[1, 2] - box[0, 2]))
        self.origin, size = box[0, :2], box[1, :2] - box[0, :2]
        self.shape = np.maximum(np.round(pixels * size / size.max()), 1).astype(int)
        self.step, self.extent = size / self.shape, box[:, :2].T.ravel().tolist()
        owned = mesh.topology.index_map(self.dim).size_local
        vertices = mesh.geometry.x[compat.geometry_dofmap(mesh)[:owned, : self.dim + 1], : self.dim]
        above = vertices[..., -1] > self.height
        self.cells = np.flatnonzero((self.dim == 2) | (above.any(axis=1) & ~above.all(axis=1)))
        self.vertices = vertices[self.cells]

    def show(self, ax: Any, image: Floats, title: str, **style: Any) -> Any:
        cut = f" at z = {self.height:.3g}" if self.dim == 3 else ""
        ax.set(title=title + cut, xlabel="x", ylabel="y")
        return ax.imshow(image.T, origin="lower", extent=self.extent, **style)

    def segments(self) -> Floats:
        """The edges, or the cuts through the faces: (segments, 2 ends, 2 coordinates)."""
        if self.dim == 2:
            return self.vertices[:, simplex.edges(2)].reshape(-1, 2, 2)
        faces = self.vertices[:, [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]]].reshape(-1, 3, 3)
        sides = faces[:, simplex.edges(2)].reshape(-1, 2, 3)
        heights = sides[..., 2] - self.height
        crossing = (heights[:, 0] > 0) != (heights[:, 1] > 0)
        (start, end), (low, high) = sides[crossing].transpose(1, 0, 2), heights[crossing].T
        return (start + (low / (low - high))[:, None] * (end - start))[:, :2].reshape(-1, 2, 2)

    def located(self) -> tuple[Ints, Ints, Floats]:
        """The pixels whose centres lie in this rank's cells: their (i, j), cells and points."""
        scaled = (self.vertices[..., :2] - self.origin) / self.step - 0.5
        low = np.ceil(scaled.min(axis=1)).astype(int)
        high = np.floor(scaled.max(axis=1)).astype(int)
        spans = np.maximum(high - low + 1, 0)
        rows, offsets = _ranges(spans.prod(axis=1))
        pixels = low[rows] + np.column_stack(np.divmod(offsets, spans[rows, 1]))
        centres = self.origin + (pixels + 0.5) * self.step
        x = np.column_stack([centres, np.full(len(rows), self.height)])
        inside = simplex.coordinates_in(self.vertices[rows], x.T[:, None])[0].min(axis=1) > -1e-9
        return pixels[inside], self.cells[rows[inside]], x[inside]


def _ranges(counts: Ints) -> tuple[Ints, Ints]:
    """All pairs (i, k) with k < counts[i]."""
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]


def mesh(mesh: dolfinx.mesh.Mesh, ax: Any = None, *, pixels: int = 1800) -> Any:
    """The edges of a mesh, `pixels` wide. Collective."""
    view = _View(mesh, pixels)
    ends = (view.segments() - view.origin) / view.step
    counts = np.abs(ends[:, 1] - ends[:, 0]).max(axis=1).astype(int) + 2
    rows, steps = _ranges(counts)
    points = ends[rows, 0] + (steps / (counts[rows] - 1))[:, None] * (ends[rows, 1] - ends[rows, 0])
    ink = np.zeros(view.shape)
    ink[tuple(np.clip(points.astype(int), 0, view.shape - 1).T)] = 1
    cells = mesh.topology.index_map(view.dim).size_global
    ax = axes(ax)
    # Shrinking the image thins the lines; a coarse mesh can afford darker ones.
    darkest = float(np.clip(cells**0.25 / 16, 0.25, 1))
    style = {"cmap": "Greys", "vmin": 0, "vmax": darkest, "interpolation_stage": "data"}
    view.show(ax, total(mesh.comm, ink, MPI.MAX), f"{cells:,} cells", **style)
    return ax


def field(
    function: dolfinx.fem.Function, ax: Any = None, *, pixels: int = 500, **style: Any
) -> Any:
    """A Function, or a vector's length, with a colour bar; `style` goes to `imshow`. Collective."""
    domain = function.function_space.mesh
    view = _View(domain, pixels)
    where, cells, x = view.located()
    image = np.full(view.shape, -np.inf)
    if len(cells):
        x[:, domain.geometry.dim :] = 0
        values = function.eval(x, cells.astype(np.int32)).reshape(len(cells), -1)
        is_scalar = values.shape[1] == 1
        image[tuple(where.T)] = values[:, 0] if is_scalar else np.linalg.norm(values, axis=1)
    ax, title = axes(ax), f"|{function.name}|" if function.ufl_shape else function.name
    shown = view.show(ax, np.ma.masked_invalid(total(domain.comm, image, MPI.MAX)), title, **style)
    ax.figure.colorbar(shown, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
    return ax

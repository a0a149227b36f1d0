"""Pictures of meshes and fields. Each rank fills its own pixels, so no mesh is gathered.

A 3D domain is cut at half its height, z = constant.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np

from .. import compat
from ..arrays import Floats, Ints
from ..mesh import simplex
from ..mesh.grid import bounding_box
from ..parallel import total
from .charts import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage

_FACES_OF_TETRAHEDRON = [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]]


class _CoveredPixels(NamedTuple):
    """The pixels whose centres lie in this rank's cells."""

    #: Their places (i, j) in the image, (pixels, 2).
    places: Ints
    #: The cell that holds each centre.
    cells: Ints
    #: The centres, (pixels, 3).
    centres: Floats


class _Canvas:
    """The plane of a picture, its pixels, and this rank's cells in it. Making one is collective.

    Args:
        mesh: The mesh.
        pixels: The number of pixels along the picture's longer side.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, pixels: int) -> None:
        self.dim = mesh.topology.dim
        (left, bottom, floor), (right, top, ceiling) = bounding_box(mesh.comm, mesh.geometry.x)
        #: The plane's z: slightly off the middle, where vertices would lie in the plane.
        self.height = float(floor + 0.500013 * (ceiling - floor))
        self.origin = np.array([left, bottom])
        self.extent = (float(left), float(right), float(bottom), float(top))
        size = np.array([right - left, top - bottom])
        #: The number of pixels along x and along y.
        self.shape = np.maximum(np.round(pixels * size / size.max()), 1).astype(int)
        self.pixel_size = size / self.shape

        num_owned = mesh.topology.index_map(self.dim).size_local
        corner_nodes = compat.geometry_dofmap(mesh)[:num_owned, : self.dim + 1]
        vertices = mesh.geometry.x[corner_nodes, : self.dim]
        #: This rank's cells that meet the plane.
        self.cells: Ints = np.arange(num_owned)
        if self.dim == 3:
            is_above = vertices[..., 2] > self.height
            self.cells = np.flatnonzero(is_above.any(axis=1) & ~is_above.all(axis=1))
        #: Their vertices, (cells, dim + 1, dim).
        self.vertices = vertices[self.cells]

    def show(self, ax: "Axes", image: Floats, title: str, **style: Any) -> "AxesImage":
        """Draw an image of the canvas's `shape`; `style` goes to `imshow`."""
        cut = f" at z = {self.height:.3g}" if self.dim == 3 else ""
        ax.set(title=title + cut, xlabel="x", ylabel="y")
        return ax.imshow(image.T, origin="lower", extent=self.extent, **style)

    def segments(self) -> Floats:
        """The edges, or the cuts through the faces: (segments, 2 ends, 2 coordinates)."""
        if self.dim == 2:
            return self.vertices[:, simplex.edges(2)].reshape(-1, 2, 2)
        faces = self.vertices[:, _FACES_OF_TETRAHEDRON].reshape(-1, 3, 3)
        starts, ends = faces[:, simplex.edges(2)].reshape(-1, 2, 3).transpose(1, 0, 2)
        start_heights = starts[:, 2] - self.height
        end_heights = ends[:, 2] - self.height
        crosses = (start_heights > 0) != (end_heights > 0)
        fractions = start_heights[crosses] / (start_heights - end_heights)[crosses]
        crossings = starts[crosses] + fractions[:, None] * (ends - starts)[crosses]
        # The plane crosses two sides of a face or none, so the crossings come in pairs.
        return crossings[:, :2].reshape(-1, 2, 2)

    def covered_pixels(self) -> _CoveredPixels:
        """Try all pixels in each cell's bounding box, and keep those whose centres it holds."""
        # In these coordinates, the centres of pixels are whole numbers.
        scaled = (self.vertices[..., :2] - self.origin) / self.pixel_size - 0.5
        first_pixels = np.ceil(scaled.min(axis=1)).astype(int)
        last_pixels = np.floor(scaled.max(axis=1)).astype(int)
        box_shapes = np.maximum(last_pixels - first_pixels + 1, 0)
        boxes, number_in_box = _ranges(box_shapes.prod(axis=1))
        place_in_box = np.column_stack(np.divmod(number_in_box, box_shapes[boxes, 1]))
        places = first_pixels[boxes] + place_in_box
        in_plane = self.origin + (places + 0.5) * self.pixel_size
        centres = np.column_stack([in_plane, np.full(len(boxes), self.height)])
        (barycentric,) = simplex.coordinates_in(self.vertices[boxes], centres.T[:, None])
        is_inside = barycentric.min(axis=1) > -1e-9
        return _CoveredPixels(
            places=places[is_inside], cells=self.cells[boxes[is_inside]], centres=centres[is_inside]
        )


def _ranges(counts: Ints) -> tuple[Ints, Ints]:
    """All pairs (i, k) with k < counts[i], as an array of the i and one of the k."""
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]


def mesh(mesh: dolfinx.mesh.Mesh, ax: "Axes | None" = None, *, pixels: int = 1800) -> "Axes":
    """Draw the edges of a mesh; in 3D, a cut at half its height. Collective.

    Args:
        mesh: The mesh, such as `result.primal.mesh`.
        ax: The axes to draw on; by default new ones.
        pixels: The number of pixels along the picture's longer side.
    """
    canvas = _Canvas(mesh, pixels)
    in_pixels = (canvas.segments() - canvas.origin) / canvas.pixel_size
    starts, ends = in_pixels.transpose(1, 0, 2)
    directions = ends - starts
    # Each segment gets points that are less than a pixel apart.
    num_points = np.abs(directions).max(axis=1).astype(int) + 2
    segments, steps = _ranges(num_points)
    fractions = steps / (num_points[segments] - 1)
    points = starts[segments] + fractions[:, None] * directions[segments]
    i, j = np.clip(points.astype(int), 0, canvas.shape - 1).T
    ink = np.zeros(canvas.shape)
    ink[i, j] = 1

    num_cells = mesh.topology.index_map(canvas.dim).size_global
    ax = axes(ax)
    # Shrinking the image thins the lines; a coarse mesh can afford darker ones.
    darkest = float(np.clip(num_cells**0.25 / 16, 0.25, 1))
    style = {"cmap": "Greys", "vmin": 0, "vmax": darkest, "interpolation_stage": "data"}
    canvas.show(ax, total(mesh.comm, ink, MPI.MAX), f"{num_cells:,} cells", **style)
    return ax


def field(
    function: dolfinx.fem.Function, ax: "Axes | None" = None, *, pixels: int = 500, **style: Any
) -> "Axes":
    """Draw a Function with a colour bar; in 3D, a cut at half the domain's height. Collective.

    Args:
        function: The Function, such as `result.primal.mean()`. Of a vector, the length is drawn.
        ax: The axes to draw on; by default new ones.
        pixels: The number of pixels along the picture's longer side.
        **style: Keywords for matplotlib's `imshow`, such as `cmap`.
    """
    domain = function.function_space.mesh
    canvas = _Canvas(domain, pixels)
    places, cells, centres = canvas.covered_pixels()
    image = np.full(canvas.shape, -np.inf)  # so that the maximum over the ranks fills it in
    if len(cells) > 0:
        centres[:, domain.geometry.dim :] = 0
        values = function.eval(centres, cells.astype(np.int32)).reshape(len(cells), -1)
        is_scalar = values.shape[1] == 1
        i, j = places.T
        image[i, j] = values.ravel() if is_scalar else np.linalg.norm(values, axis=1)
    ax = axes(ax)
    title = f"|{function.name}|" if function.ufl_shape else function.name
    whole_image = np.ma.masked_invalid(total(domain.comm, image, MPI.MAX))
    shown = canvas.show(ax, whole_image, title, **style)
    ax.figure.colorbar(shown, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
    return ax

"""Pictures of meshes and fields. In 3D they show the surface, or a cut."""

from typing import TYPE_CHECKING, Any

import dolfinx
import numpy as np

from ..arrays import Floats, Mask
from ..errors import InputError
from .canvas import Canvas, Cut, Pixels
from .charts import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage

#: A surface has an edge where the light on it changes by this much from one pixel to the next.
_EDGE_CONTRAST = 0.2


def mesh(
    mesh: dolfinx.mesh.Mesh,
    ax: "Axes | None" = None,
    *,
    pixels: int = 1800,
    cut: Cut | None = None,
) -> "Axes":
    """Draw the edges of a mesh. Collective.

    Args:
        mesh: The mesh, such as `result.primal.mesh`.
        ax: The axes to draw on; by default new ones.
        pixels: The number of pixels along the picture's longer side.
        cut: In 3D, a plane such as `("y", 0.2)`, or `"y"` for the middle. By default the surface
            is shown.
    """
    canvas = Canvas(mesh, pixels, cut)
    visible = canvas.visible_pixels()
    ink = _jumps(canvas.image(visible, canvas.labels[visible.simplices]), least=0.5)
    num_cells = mesh.topology.index_map(canvas.dim).size_global
    ax = axes(ax)
    # Shrinking the image thins the lines; a coarse mesh can afford darker ones.
    darkest = float(np.clip(num_cells**0.25 / 16, 0.25, 1))
    style = {"cmap": "Greys", "vmin": 0, "vmax": darkest, "interpolation_stage": "data"}
    _show(canvas, ax, ink.astype(float), f"{num_cells:,} cells", **style)
    return ax


def field(
    function: dolfinx.fem.Function, ax: "Axes | None" = None, *, pixels: int = 500, **style: Any
) -> "Axes":
    """Draw a Function with a colour bar; on an interval, as a curve. Collective.

    Args:
        function: The Function, such as `result.primal.mean()`. Of a vector, the length is drawn.
        ax: The axes to draw on; by default new ones.
        pixels: The number of pixels along the picture's longer side.
        **style: `cut`, as for `mesh`; a Function that is constant on the surface gets `"z"`. Other
            keywords, such as `cmap`, go to matplotlib's `imshow`, or on an interval to `plot`.
    """
    space = function.function_space
    if space.ufl_element().is_mixed:
        raise InputError("a Function of a mixed space is drawn part by part: pass function.sub(0)")
    canvas = Canvas(space.mesh, pixels, style.pop("cut", None))
    visible = canvas.visible_pixels()
    image = np.ma.masked_invalid(canvas.image(visible, _values(function, canvas, visible)))
    if canvas.is_surface and canvas.dim == 3:
        largest = space.mesh.comm.allreduce(np.abs(function.x.array).max(initial=0), op=max)
        if np.ptp(image.compressed()) <= 1e-9 * largest:
            return field(function, ax, pixels=pixels, cut="z", **style)
    ax = axes(ax)
    title = f"|{function.name}|" if function.ufl_shape else function.name
    if canvas.dim == 1:
        ends = np.linspace(*canvas.extent[:2], pixels + 1)
        ax.plot((ends[:-1] + ends[1:]) / 2, image[:, 0], **style)
        ax.set(title=title, xlabel="x")
        return ax
    shown = _show(canvas, ax, image, title, **style)
    ax.figure.colorbar(shown, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
    if canvas.is_surface:
        light = canvas.image(visible, canvas.slants()[visible.simplices])
        edges = np.ma.masked_equal(_jumps(light, _EDGE_CONTRAST), 0)
        _show(canvas, ax, edges, title, cmap="Greys", vmin=0, vmax=1, alpha=0.6)
    return ax


def _values(function: dolfinx.fem.Function, canvas: Canvas, pixels: Pixels) -> Floats:
    """Those of a Function, or its lengths, at this rank's pixels."""
    cells = canvas.cells[pixels.simplices].astype(np.int32)
    if len(cells) == 0:
        return np.zeros(0)
    values = function.eval(canvas.points(pixels), cells).reshape(len(cells), -1)
    return values.ravel() if values.shape[1] == 1 else np.linalg.norm(values, axis=1)


def _jumps(image: Floats, least: float) -> Mask:
    """Where an image of numbers from 0 up differs from the next pixel, or its content ends."""
    padded = np.pad(np.maximum(image, -1), 1, constant_values=-1)
    inner = padded[1:-1, 1:-1]
    has_jump = (np.abs(inner - padded[2:, 1:-1]) >= least) | (padded[:-2, 1:-1] < 0)
    if image.shape[1] > 1:
        has_jump |= (np.abs(inner - padded[1:-1, 2:]) >= least) | (padded[1:-1, :-2] < 0)
    return has_jump & (inner >= 0)


def _show(canvas: Canvas, ax: "Axes", image: Floats, title: str, **style: Any) -> "AxesImage":
    """Draw an image of the canvas's shape; `style` goes to `imshow`."""
    horizontal, vertical = canvas.axis_names
    ax.set(title=title + canvas.caption, xlabel=horizontal, ylabel=vertical)
    if canvas.is_surface:
        ax.set_axis_off()
    if canvas.dim == 1:
        ax.set(yticks=[], ylabel="")
        style["aspect"] = (canvas.extent[1] - canvas.extent[0]) / 10
    return ax.imshow(image.T, origin="lower", extent=canvas.extent, **style)

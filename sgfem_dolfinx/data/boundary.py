"""Boundary conditions, and the parts of the boundary that they apply to."""

from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any

import numpy as np

from ..arrays import Mask
from ..errors import InputError, integer, place
from ..mesh import simplex
from ..mesh.grid import Grid
from ..mesh.simplex import facet_corners
from ..parallel import announce, collective
from .functions import Data, Points, SpatialFunction


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """u = `value` on a part of the boundary."""

    #: A function of space.
    value: Data = 0.0
    _: KW_ONLY
    #: A facet tag, or a callable of x or an inequality that is true there. None: everywhere.
    on: Any = None
    #: Fix only this component of a vector; `value` is then a scalar.
    component: int | None = None


@dataclass(frozen=True, eq=False)
class Neumann:
    """a du/dn = `value` on a part of the boundary; for other forms, their natural flux."""

    #: A function of space.
    value: Data = 0.0
    _: KW_ONLY
    #: A facet tag, or a callable of x or an inequality that is true there. None: everywhere.
    on: Any = None


class BoundaryPart:
    """Boundary facets, chosen once on `grid` and followed through refinement. Collective."""

    def __init__(self, on: Any, name: str, grid: Grid) -> None:
        exterior = grid.data["exterior"]
        is_formula = isinstance(on, str) and {"<", ">"} & set(on) and on not in grid.groups["facet"]
        if on is None:
            mask = exterior
        elif isinstance(on, str | Integral) and not is_formula:
            mask = grid.tagged("facet", on if isinstance(on, str) else int(on))
            if grid.comm.allreduce(np.count_nonzero(mask & ~exterior)):
                raise InputError(f"{name}: the tag {on!r} has facets inside the domain")
        elif callable(on) or is_formula:
            mask = _located(SpatialFunction(on, f"the place of {name}", grid), name, grid)
        else:
            raise InputError(f"{name}: give a facet tag or a callable of x, not {on!r:.60}")
        if not grid.comm.allreduce(np.count_nonzero(mask)):
            raise InputError(f"{name} selects no facet of the boundary")
        grid.data[self] = mask

    def facets(self, grid: Grid) -> Mask:
        """The part's facets, as a mask (cells, dim + 1)."""
        return grid.data[self]


def _located(marker: SpatialFunction, name: str, grid: Grid) -> Mask:
    """Facets with the marker true at all vertices, as in DOLFINx, or all over their inside."""
    dim = grid.dim
    mask = np.zeros_like(grid.data["exterior"])
    probes = np.vstack([np.eye(dim), simplex.near_corners(dim - 1, 0.2), np.full(dim, 1 / dim)])
    cut = []
    with collective(grid.comm):
        for facet in range(dim + 1):
            cells = np.flatnonzero(grid.data["exterior"][:, facet])
            x = simplex.positions(grid.vertices[cells], probes @ facet_corners(dim, facet))
            hits = marker(Points(grid, cells, x))[0] != 0
            mask[cells, facet] = whole = hits[:dim].all(axis=0) | hits[dim:].all(axis=0)
            cut += x[:dim, -1, ~whole & hits[dim:].any(axis=0)].T[:1].tolist()
    if cut := grid.comm.allreduce(cut):
        message = (
            f"{name} covers only some of the facet at {place(min(cut))}, which is left out whole; "
            "put mesh vertices where the part ends"
        )
        announce(grid.comm, message, grid.warnings)
    return mask


class FixedValues:
    """A `Dirichlet` condition checked against a grid. Making one is collective."""

    def __init__(self, given: Dirichlet, name: str, grid: Grid, shape: tuple[int, ...]) -> None:
        self.components = np.arange(shape[0] if shape else 1)
        if given.component is not None:
            chosen = integer(f"{name}: component", given.component, 0, self.components[-1])
            self.components, shape = np.array([chosen]), ()
        self.part = BoundaryPart(given.on, name, grid)
        self.value = SpatialFunction(given.value, name, grid, shape)

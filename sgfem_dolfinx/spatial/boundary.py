"""Boundary conditions, and the parts of the boundary that they apply to."""

import functools
import itertools
import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..errors import InputError, integer, place
from ..parallel import collective
from . import simplex
from .functions import Data, Points, SpatialFunction
from .grid import Grid
from .quadrature import subdivided
from .space import Layout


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


def facet_corners(dim: int, facet: int) -> Floats:
    """The vertices of a local facet, which lies opposite the vertex of the same number."""
    return np.delete(np.eye(dim + 1), facet, axis=0)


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
    if (cut := grid.comm.allreduce(cut)) and grid.comm.rank == 0:
        warnings.warn(
            f"{name} covers only some of the facet at {place(min(cut))}, which is left out whole; "
            "put mesh vertices where the part ends",
            stacklevel=2,
        )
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


def boundary_nodes(layout: Layout, facets: Mask) -> tuple[Ints, Ints]:
    """The cells and local positions of the nodes that lie on `facets`."""
    cells, sides = np.nonzero(facets)
    rows, nodes = np.nonzero(np.abs(layout.nodes.T[sides]) < 1e-12)
    return cells[rows], nodes


def fixed_unknowns(layout: Layout, conditions: Sequence[FixedValues]) -> tuple[Mask, Floats]:
    """Which local unknowns are fixed, and their values. Where parts meet, the later one holds.

    Collective.
    """
    grid, halo = layout.grid, layout.halo
    fixed, values = np.zeros(halo.size, dtype=bool), np.zeros(halo.size)
    for condition in conditions:
        cells, nodes = boundary_nodes(layout, condition.part.facets(grid))
        x = np.zeros((3, 1, len(cells)))
        x[: grid.dim, 0] = np.einsum("ni,nij->jn", layout.nodes[nodes], grid.vertices[cells])
        with collective(grid.comm):
            data = condition.value(Points(grid, cells, x))[:, 0].T
        unknowns = layout.unknowns(layout.cell_nodes[cells, nodes])[:, condition.components].ravel()
        local = [np.bincount(unknowns, weights, halo.size) for weights in (None, data.ravel())]
        counts, sums = halo.summed(np.array(local))
        here = counts > 0
        fixed[here], values[here] = True, sums[here] / counts[here]
    return fixed, values


def unresolved_data(layout: Layout, conditions: Sequence[FixedValues], degree: int) -> Floats:
    """By owned unknown, the mean square on its facets of the Dirichlet data minus its interpolant
    of the given degree. Collective."""
    grid, halo = layout.grid, layout.halo
    varying = [condition for condition in conditions if condition.value.constant is None]
    if not varying:
        return np.zeros(halo.owned)
    basis, (points, weights) = simplex.basis(grid.dim - 1, degree), _composite_rule(grid.dim - 1)
    interpolation, sums = basis.values(points), np.zeros((2, halo.size))
    with collective(grid.comm):
        for condition, facet in itertools.product(varying, range(grid.dim + 1)):
            cells = np.flatnonzero(condition.part.facets(grid)[:, facet])
            reference = np.vstack([basis.nodes, points]) @ facet_corners(grid.dim, facet)
            x = simplex.positions(grid.vertices[cells], reference)
            at_nodes, values = np.split(condition.value(Points(grid, cells, x)), [basis.size], 1)
            missed = weights @ (values - interpolation @ at_nodes) ** 2
            nodes = layout.cell_nodes[cells][:, np.abs(layout.nodes[:, facet]) < 1e-12]
            unknowns = layout.unknowns(nodes)[..., condition.components]
            np.add.at(sums[0], unknowns, missed.T[:, None])
            np.add.at(sums[1], unknowns, 1)
    squares, counts = halo.collect(sums)
    return squares / np.maximum(counts, 1)


@functools.cache
def _composite_rule(dim: int) -> tuple[Floats, Floats]:
    """A Gauss rule on each of 16 equal pieces of a facet."""
    pieces = np.eye(dim + 1)[None]
    while len(pieces) < 16:
        pieces = subdivided(pieces, simplex.REGULAR[dim])
    points, weights = simplex.rule(dim, 4)
    return (points @ pieces).reshape(-1, dim + 1), np.tile(weights, 16) / 16

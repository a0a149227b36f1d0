"""Boundary conditions, and the parts of the boundary that they apply to."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..errors import InputError, place
from ..mesh import simplex
from ..mesh.grid import Grid, entities_of_cells
from ..mesh.simplex import facet_corners
from ..parallel import Halo, announce, collective, largest
from ..stochastic.indices import MAX_PARAMETERS
from ..stochastic.monomials import Monomial, last
from .functions import Data, Points, SpatialFunction
from .uncertain import Uncertain


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """u = `value` on a part of the boundary."""

    #: A function of space.
    value: Data = 0.0
    _: KW_ONLY
    #: A facet tag; a callable of x or an inequality that is true there; a NumPy array of this
    #: rank's facet numbers; or a list of these. None: the whole boundary. Tags and numbers may
    #: also name facets inside the domain.
    on: Any = None
    #: Fix only this component of a vector; `value` is then a scalar.
    component: int | None = None


@dataclass(frozen=True, eq=False)
class Neumann:
    """a du/dn = `value` on a part of the boundary; for other forms, their natural flux."""

    #: A function of space.
    value: Data = 0.0
    _: KW_ONLY
    #: As for `Dirichlet`.
    on: Any = None


@dataclass(frozen=True, eq=False)
class Robin:
    """-a du/dn = `coefficient` (u - `ambient`) on a part of the boundary."""

    #: A scalar function of space.
    coefficient: Data
    #: A function of space.
    ambient: Data = 0.0
    _: KW_ONLY
    #: As for `Dirichlet`.
    on: Any = None


class BoundaryPart:
    """Boundary facets, chosen once on `grid` and followed through refinement. Collective."""

    def __init__(self, on: Any, name: str, grid: Grid) -> None:
        grid.data[self] = facets_of(on, name, grid)

    def facets(self, grid: Grid) -> Mask:
        """The part's facets, as a mask (cells, dim + 1)."""
        return grid.data[self]

    def check_one_value(self, function: SpatialFunction, name: str, grid: Grid) -> None:
        """Refuse data that differs on the two sides of a facet inside the domain. Collective."""
        cells, sides = np.nonzero(self.facets(grid) & ~grid.data["exterior"])
        if function.constant is not None or not grid.comm.allreduce(len(cells)):
            return
        x = np.zeros((3, 1, len(cells)))
        corners = grid.vertices[cells]
        x[: grid.dim, 0] = (
            corners.sum(axis=1) - corners[np.arange(len(cells)), sides]
        ).T / grid.dim
        with collective(grid.comm):
            values = function(Points(grid, cells, x))[:, 0]
        facets = entities_of_cells(grid.mesh, grid.dim - 1)[cells, sides]
        halo = Halo(grid.comm, grid.mesh.topology.index_map(grid.dim - 1))
        sums = halo.summed(np.array([np.bincount(facets, own, halo.size) for own in values]))
        gaps = np.abs(sums[:, facets] - 2 * values).max(axis=0)
        differs = gaps > 1e-9 * largest(grid.comm, values) + 1e-14
        if found := grid.comm.allreduce(sorted(x[: grid.dim, 0, differs].T.tolist())[:1]):
            raise InputError(
                f"{name} has two values on the facet at {place(min(found))}, one for each side; "
                "inside the domain it needs one"
            )


def is_formula(place: Any, grid: Grid, kind: str) -> bool:
    """Whether a place is given by an inequality, and not by a "cell" or "facet" tag."""
    return (
        isinstance(place, str) and bool({"<", ">"} & set(place)) and place not in grid.groups[kind]
    )


def facets_of(on: Any, name: str, grid: Grid) -> Mask:
    """The facets that `on` stands for, as a mask (cells, dim + 1). Collective.

    Tags and numbers may name facets inside the domain; both their cells then have them.
    """
    if on is None:
        mask = grid.data["exterior"]
    elif isinstance(on, list | tuple | set | frozenset | range) and on:
        parts = sorted(on, key=str) if isinstance(on, set | frozenset) else on
        mask = np.logical_or.reduce([facets_of(part, name, grid) for part in parts])
    elif isinstance(on, np.ndarray):
        mask = _numbered(on, name, grid)
    elif callable(on) or is_formula(on, grid, "facet"):
        mask = _located(SpatialFunction(on, f"the place of {name}", grid), name, grid)
    elif isinstance(on, str | Integral):
        mask = grid.tagged("facet", on if isinstance(on, str) else int(on))
    else:
        raise InputError(
            f"{name}: give a facet tag, a callable of x or an array of facets, not {on!r:.60}"
        )
    if not grid.comm.allreduce(np.count_nonzero(mask)):
        raise InputError(f"{name} selects no facet of the boundary")
    return mask


def _numbered(facets: Ints, name: str, grid: Grid) -> Mask:
    if facets.dtype == bool and facets.shape == grid.data["exterior"].shape:
        return facets  # the package's own way to name facets
    with collective(grid.comm):
        if facets.ndim != 1 or (facets.size and facets.dtype.kind not in "iu"):
            raise InputError(f"{name}: an array must hold the numbers of facets")
    tags = SimpleNamespace(dim=grid.dim - 1, indices=facets.astype(np.int64), values=1)
    return grid.values_of(tags, "facet", f"the array of {name}") == 1


def _located(marker: SpatialFunction, name: str, grid: Grid) -> Mask:
    """Facets with the marker true at all vertices, as in DOLFINx, or all over their inside."""
    dim = grid.dim
    mask = np.zeros_like(grid.data["exterior"])
    probes = np.vstack([np.eye(dim), simplex.near_corners(dim - 1, 0.2), np.full(dim, 1 / dim)])
    cut = []
    with collective(grid.comm):
        for facet in range(dim + 1):
            cells = np.flatnonzero(grid.data["exterior"][:, facet])
            x = simplex.positions(grid.vertices[cells], probes @ facet_corners(dim)[facet])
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


class FixedValues(NamedTuple):
    """Dirichlet values of some components on a part of the boundary."""

    part: BoundaryPart
    components: Ints
    value: Uncertain
    #: That value as its condition states it.
    given: Data = None

    def values(self, points: Points, term: Monomial) -> Floats:
        """The coefficient of a monomial, (components, q, n). Raises on this rank alone."""
        shape = (len(self.components), *points.x.shape[1:])
        if term not in self.value.terms(last(term)):
            return np.zeros(shape)
        return np.reshape(next(self.value.values(points, [term])), shape)


def monomials_of(conditions: Sequence[FixedValues]) -> list[Monomial]:
    """`()`, and all others that these values have."""
    found = (term for each in conditions for term in each.value.terms(MAX_PARAMETERS))
    return list(dict.fromkeys([(), *found]))

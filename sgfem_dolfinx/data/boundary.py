"""Boundary conditions, and the parts of the boundary that they apply to."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeAlias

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

#: What a user may give for a part of the boundary; see the argument `on` of `Dirichlet`.
Facets: TypeAlias = Any

#: The two sides of a facet agree if they differ by less than these, relatively and absolutely.
_RELATIVE_ROUNDING = 1e-9
_ABSOLUTE_ROUNDING = 1e-14
#: How far toward its centre a facet's inner probes lie from its corners.
_PROBE_DISTANCE = 0.2


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """u = `value` on a part of the boundary.

    Args:
        value: A function of space with the shape of the solution.
        on: The part of the boundary: a facet tag; a callable of x or an inequality that is true
            there; a NumPy array of this rank's facet numbers; or a list of these. None: the whole
            boundary. Tags and numbers may also name facets inside the domain.
        component: Fix only this component of a vector; `value` is then a scalar.
    """

    #: The value of u.
    value: Data = 0.0
    _: KW_ONLY
    #: The part of the boundary.
    on: Facets = None
    #: The one component that is fixed, or None for all.
    component: int | None = None


@dataclass(frozen=True, eq=False)
class Neumann:
    """a du/dn = `value` on a part of the boundary; for other forms, their natural flux.

    Args:
        value: A function of space with the shape of the solution.
        on: The part of the boundary, given as for `Dirichlet`. None: the whole boundary.
    """

    #: The flux into the domain.
    value: Data = 0.0
    _: KW_ONLY
    #: The part of the boundary.
    on: Facets = None


@dataclass(frozen=True, eq=False)
class Robin:
    """-a du/dn = `coefficient` (u - `ambient`) on a part of the boundary.

    Args:
        coefficient: A scalar function of space.
        ambient: A function of space with the shape of the solution.
        on: The part of the boundary, given as for `Dirichlet`. None: the whole boundary.
    """

    #: The transfer coefficient.
    coefficient: Data
    #: The value of u at which nothing flows.
    ambient: Data = 0.0
    _: KW_ONLY
    #: The part of the boundary.
    on: Facets = None


class BoundaryPart:
    """Facets that are chosen once on the starting grid, and followed through refinement.

    Making one is collective. Messages call it `name`.
    """

    def __init__(self, on: Facets, name: str, grid: Grid) -> None:
        grid.data[self] = facets_of(on, name, grid)

    def facets(self, grid: Grid) -> Mask:
        """The part's facets, as a mask (cells, dim + 1)."""
        return grid.data[self]

    def check_one_value(self, function: SpatialFunction, name: str, grid: Grid) -> None:
        """Refuse data that differs on the two sides of a facet inside the domain. Collective."""
        cells, sides = np.nonzero(self.facets(grid) & ~grid.data["exterior"])
        if function.constant is not None or grid.comm.allreduce(len(cells)) == 0:
            return
        vertices = grid.vertices[cells]
        opposite_vertices = vertices[np.arange(len(cells)), sides]
        midpoints = (vertices.sum(axis=1) - opposite_vertices) / grid.dim
        x = np.zeros((3, 1, len(cells)))
        x[: grid.dim, 0] = midpoints.T
        with collective(grid.comm):
            values = function(Points(grid, cells, x))[:, 0]  # (components, sides of facets)

        # The other side may be on another rank. If both agree, their sum is twice each of them.
        facets = entities_of_cells(grid.mesh, grid.dim - 1)[cells, sides]
        halo = Halo(grid.comm, grid.mesh.topology.index_map(grid.dim - 1))
        local_sums = [np.bincount(facets, component, halo.size) for component in values]
        sums = halo.summed(np.array(local_sums))
        gaps = np.abs(sums[:, facets] - 2 * values).max(axis=0)
        differs = gaps > _RELATIVE_ROUNDING * largest(grid.comm, values) + _ABSOLUTE_ROUNDING
        examples = grid.comm.allreduce(sorted(midpoints[differs].tolist())[:1])
        if examples:
            raise InputError(
                f"{name} has two values on the facet at {place(min(examples))}, one for each side; "
                "inside the domain it needs one"
            )


def is_formula(place: object, grid: Grid, kind: str) -> bool:
    """Whether a place is given by an inequality, and not by a "cell" or "facet" tag."""
    if not isinstance(place, str):
        return False
    has_comparison = "<" in place or ">" in place
    return has_comparison and place not in grid.groups[kind]


def facets_of(on: Facets, name: str, grid: Grid) -> Mask:
    """The facets that `on` stands for, as a mask (cells, dim + 1). Collective.

    Tags and numbers may name facets inside the domain; both their cells then have them.
    """
    if on is None:
        mask = grid.data["exterior"]
    elif isinstance(on, list | tuple | set | frozenset | range) and on:
        # All ranks must take a set's entries in the same order.
        entries = sorted(on, key=str) if isinstance(on, set | frozenset) else on
        mask = np.logical_or.reduce([facets_of(entry, name, grid) for entry in entries])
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
    if grid.comm.allreduce(np.count_nonzero(mask)) == 0:
        raise InputError(f"{name} selects no facet of the boundary")
    return mask


def _numbered(facets: Ints, name: str, grid: Grid) -> Mask:
    """The mask of the facets that have these numbers in the user's mesh. Collective."""
    if facets.dtype == bool and facets.shape == grid.data["exterior"].shape:
        return facets  # a mask already: the package's own way to name facets
    with collective(grid.comm):
        if facets.ndim != 1 or (facets.size > 0 and facets.dtype.kind not in "iu"):
            raise InputError(f"{name}: an array must hold the numbers of facets")
    # Read them as if they were MeshTags with the one value 1.
    tags = SimpleNamespace(dim=grid.dim - 1, indices=facets.astype(np.int64), values=1)
    return grid.values_of(tags, "facet", f"the array of {name}") == 1


def _located(marker: SpatialFunction, name: str, grid: Grid) -> Mask:
    """Boundary facets with the marker true at all vertices, as in DOLFINx, or all over the inside.

    It warns of a facet that the marker covers only in part. Collective.
    """
    dim = grid.dim
    centre = np.full(dim, 1 / dim)
    probes = np.vstack([np.eye(dim), simplex.near_corners(dim - 1, _PROBE_DISTANCE), centre])
    at_vertices = slice(0, dim)
    inside = slice(dim, None)
    at_centre = len(probes) - 1

    mask = np.zeros_like(grid.data["exterior"])
    cut_centres = []
    with collective(grid.comm):
        for side, corners in enumerate(facet_corners(dim)):
            cells = np.flatnonzero(grid.data["exterior"][:, side])
            x = simplex.positions(grid.vertices[cells], probes @ corners)
            is_marked = marker(Points(grid, cells, x))[0] != 0  # (probes, facets)
            is_covered = is_marked[at_vertices].all(axis=0) | is_marked[inside].all(axis=0)
            mask[cells, side] = is_covered
            is_cut = ~is_covered & is_marked[inside].any(axis=0)
            cut_centres += x[:dim, at_centre, is_cut].T[:1].tolist()  # one example is enough
    examples = grid.comm.allreduce(cut_centres)
    if examples:
        message = (
            f"{name} covers only some of the facet at {place(min(examples))}, "
            "which is left out whole; put mesh vertices where the part ends"
        )
        announce(grid.comm, message, grid.warnings)
    return mask


class FixedValues(NamedTuple):
    """Dirichlet values of some components on a part of the boundary."""

    part: BoundaryPart
    components: Ints
    value: Uncertain
    #: The value as the user's condition states it.
    given: Data = None

    def values(self, points: Points, term: Monomial) -> Floats:
        """A monomial's coefficient: (components, points, cells). Raises on this rank alone."""
        shape = (len(self.components), *points.x.shape[1:])
        if term not in self.value.terms(last(term)):
            return np.zeros(shape)
        return np.reshape(next(self.value.values(points, [term])), shape)


def monomials_of(conditions: Sequence[FixedValues]) -> list[Monomial]:
    """`()`, and then each other monomial that any of these conditions' values has, once."""
    monomials: list[Monomial] = [()]
    for condition in conditions:
        monomials += condition.value.terms(MAX_PARAMETERS)
    return list(dict.fromkeys(monomials))

"""Turns the measures of a user's form into subdomains that can be found on any refined grid.

A measure names cells or facets by tags on the starting mesh. The tags are kept as cell data of the
grid, which refinement hands down.
"""

from collections.abc import Hashable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import ufl
from dolfinx.mesh import MeshTags
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag

from ..arrays import Mask
from ..data.boundary import BoundaryPart
from ..errors import InputError
from ..mesh.grid import Grid
from ..mesh.tags import Groups, groups_of, look_up
from ..parallel import distinct_values
from .affinity import rebuilt
from .form_parts import EVERYWHERE, Locator

#: What a measure names: one tag, several, or `EVERYWHERE`.
_SubdomainId: TypeAlias = int | tuple[int, ...] | str
_Entity = Literal["cell", "facet"]
_ENTITY_OF_INTEGRAL: dict[str, _Entity] = {"cell": "cell", "exterior_facet": "facet"}


class _InteriorFacets(NamedTuple):
    """The `subdomain_data` of an integral that was over dS; it holds what dS was given."""

    tags: MeshTags | None
    subdomain_id: _SubdomainId


class NumberedIntegrals(NamedTuple):
    """A form's integrals, whose subdomains are `EVERYWHERE` or numbered 0, 1, ..."""

    integrals: list[ufl.Integral]
    #: For each of those numbers, what finds the cells or facets on a grid.
    locators: list[Locator]


class Subdomains:
    """Numbers the subdomains of one problem's forms, given its starting grid. Collective."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        #: For the measures' own MeshTags, by their key in `Grid.data`, the tags that they have.
        self._groups: dict[Hashable, Groups] = {}

    def numbered(self, form: ufl.Form, name: str) -> NumberedIntegrals:
        """The form's integrals without their `subdomain_data`. Messages call the form `name`."""
        number_of: dict[Hashable, int] = {}
        integrals = []
        locators: list[Locator] = []
        for integral in form.integrals():
            integral_type = integral.integral_type()
            if integral_type not in _ENTITY_OF_INTEGRAL:
                raise InputError(f"{name} may integrate over cells (dx) and the boundary (ds) only")
            subdomain = integral.subdomain_id()
            if subdomain != EVERYWHERE:
                key = (integral_type, id(integral.subdomain_data()), subdomain)
                if key not in number_of:
                    number_of[key] = len(locators)
                    locators.append(self._locator(integral, name))
                subdomain = number_of[key]
            renumbered = ufl.Integral(
                integral.integrand(),
                integral_type,
                domain=self._grid.mesh.ufl_domain(),
                subdomain_id=subdomain,
                metadata=integral.metadata(),
                subdomain_data=None,
            )
            integrals.append(renumbered)
        return NumberedIntegrals(integrals, locators)

    def _locator(self, integral: ufl.Integral, name: str) -> Locator:
        """What finds the cells or facets of an integral that is not over `EVERYWHERE`."""
        entity = _ENTITY_OF_INTEGRAL[integral.integral_type()]
        tags = integral.subdomain_data()
        subdomain_id = integral.subdomain_id()
        if isinstance(tags, BoundaryPart):
            return tags.facets
        is_interior = isinstance(tags, _InteriorFacets)
        if is_interior:
            subdomain_id = tags.subdomain_id
            tags = tags.tags
            if subdomain_id == EVERYWHERE:
                return lambda grid: ~grid.data["exterior"]

        data_key, groups = self._tags_in_grid(tags, entity, name)
        wanted_values: list[int] = []
        for tag in np.atleast_1d(subdomain_id).tolist():
            wanted_values += look_up(groups, tag, entity)

        def locate(grid: Grid) -> Mask:
            is_tagged = np.isin(grid.data[data_key], wanted_values)
            if entity == "cell":
                return is_tagged
            if is_interior:
                return is_tagged & ~grid.data["exterior"]
            return is_tagged & grid.data["exterior"]

        return locate

    def _tags_in_grid(self, tags: object, entity: _Entity, name: str) -> tuple[Hashable, Groups]:
        """The key in `Grid.data` of a measure's tags, and which there are. New ones are stored."""
        grid = self._grid
        tags_of_mesh = getattr(grid.origin, f"{entity}_tags")
        if tags is None or tags is tags_of_mesh:
            return f"{entity}_tag", grid.groups[entity]
        if not isinstance(tags, MeshTags):
            raise InputError(f"{name} has a measure whose subdomain_data are no MeshTags")
        key = (entity, tags)
        if key not in self._groups:
            grid.data[key] = grid.values_of(tags, entity, f"the measure of {name}")
            present = distinct_values(grid.comm, grid.data[key])
            self._groups[key] = groups_of(present, tags, {})
        return key, self._groups[key]


def one_sided(form: ufl.Form, name: str) -> ufl.Form:
    """The form with each integral over dS as half of one over the facets of both their cells.

    No rank has ghost cells, so DOLFINx could not see both sides of a facet at once.
    """
    if not form.integrals_by_type("interior_facet"):
        return form

    def drop_restrictions(node: Expr, *operands: Expr) -> Expr:
        if _may_jump(node):
            raise InputError(f"over dS, {name} may hold only what is the same on both sides")
        if isinstance(node, classes.Restricted):
            (unrestricted,) = operands
            return unrestricted
        return rebuilt(node, operands)

    integrals = []
    for integral in form.integrals():
        if integral.integral_type() == "interior_facet":
            integral = ufl.Integral(
                map_expr_dag(drop_restrictions, integral.integrand()) / 2,
                "exterior_facet",
                domain=integral.ufl_domain(),
                subdomain_id=0,  # any number: the subdomain_data say which facets are meant
                metadata=integral.metadata(),
                subdomain_data=_InteriorFacets(integral.subdomain_data(), integral.subdomain_id()),
            )
        integrals.append(integral)
    return ufl.Form(integrals)


def _may_jump(node: Expr) -> bool:
    """Whether a node can differ on the two sides of a facet, though its operands do not."""
    if isinstance(node, classes.Coefficient):
        return node.ufl_element() not in ufl.H1
    if isinstance(node, classes.SpatialCoordinate):
        return False
    return isinstance(node, classes.GeometricQuantity | classes.Derivative)

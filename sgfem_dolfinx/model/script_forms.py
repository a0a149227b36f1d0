"""A script's forms in one style: not compiled, and with MeshTags in their measures.

The helpers that list what such forms hold are here too.
"""

from collections.abc import Iterable, Sequence
from typing import TypeAlias

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, meshtags

from .. import compat
from ..arrays import Floats, Ints
from ..data.functional import Term
from ..errors import InputError
from ..mesh.grid import entities_of_cells, exterior_facets
from ..parallel import collective, lasting
from .statement import Symbol

#: What a script writes in UFL: a form, or an expression such as that of an average.
UflData: TypeAlias = ufl.Form | ufl.core.expr.Expr
#: DOLFINx's other kind of `subdomain_data`: each number with its integration entities.
EntityLists = list[tuple[int, Ints]]

#: An entity is a cell; a cell and its local facet; or two such pairs.
_ENTITY_WIDTHS = {"cell": 1, "exterior_facet": 2, "interior_facet": 4}


def ufl_data_of(summands: Sequence[Term]) -> list[UflData]:
    """The UFL forms and expressions in the summands of a source or a goal."""
    return [summand.data for summand in summands if isinstance(summand.data, UflData)]


def integrals_of(forms: Sequence[UflData]) -> list[ufl.Integral]:
    """The integrals of all these forms; a bare expression has none."""
    integrals = []
    for form in forms:
        if isinstance(form, ufl.Form):
            integrals += form.integrals()
    return integrals


def symbols_in(forms: Sequence[UflData]) -> set[Symbol]:
    """The Constants and Functions in these forms and expressions."""
    symbols = set()
    for form in forms:
        symbols |= ufl.algorithms.extract_type(form, (ufl.Constant, ufl.Coefficient))
    return symbols


def uncompiled(given: object, variables: Iterable[object], name: str) -> object:
    """For a compiled form, its UFL form among the `variables`; anything else as it is. Collective.

    DOLFINx does not keep the UFL form, only its signature, Constants and Functions.
    """
    if not isinstance(given, fem.Form):
        return given
    for form in variables:
        if not (isinstance(form, ufl.Form) and compat.may_be_source_of(form, given)):
            continue
        # A signature tells nothing of the measures' tags, nor of the compiler's options.
        expected = _entries(given)
        assembled = _entries(fem.form(form, dtype=given.dtype))
        rounding = 100 * np.finfo(given.dtype).eps * np.abs(expected).max(initial=0)
        agrees = expected.shape == assembled.shape and np.allclose(
            assembled, expected, rtol=0, atol=rounding
        )
        if given.mesh.comm.allreduce(agrees, op=MPI.LAND):
            return form
    raise InputError(
        f"{name} is compiled, and no variable of the script holds a UFL form that gives the same "
        "numbers; pass the UFL form itself, with any quadrature_degree in its measures"
    )


def _entries(form: fem.Form) -> Floats:
    """This rank's contribution to the form's number, vector or matrix."""
    if form.rank == 0:
        return np.array([fem.assemble_scalar(form)])
    if form.rank == 1:
        return fem.assemble_vector(form).array.copy()
    return fem.assemble_matrix(form).data.copy()


class ListedSubdomains:
    """Turns `EntityLists` into MeshTags, once for all forms of a mesh. All is collective.

    Unless that `is_needed` to follow refinement, it leaves the lists to DOLFINx.
    """

    def __init__(self, mesh: Mesh, is_needed: bool) -> None:
        self._is_needed = is_needed
        self._mesh = mesh
        self._comm = lasting(mesh.comm)
        #: By the `id` of the lists and the type of integral, the MeshTags for each number.
        self._tags: dict[tuple[int, str], dict[int, MeshTags]] = {}

    def tagged(self, form: object, name: str) -> object:
        """A form with MeshTags in place of lists; anything else as it is."""
        if not isinstance(form, ufl.Form) or not self._is_needed:
            return form
        if not any(isinstance(integral.subdomain_data(), list) for integral in form.integrals()):
            return form
        return ufl.Form([self._tagged_integral(integral, name) for integral in form.integrals()])

    def _tagged_integral(self, integral: ufl.Integral, name: str) -> ufl.Integral:
        """The integral with MeshTags for its `subdomain_data`, if that is a list of numbered
        entities."""
        lists = integral.subdomain_data()
        kind = integral.integral_type()
        if not isinstance(lists, list) or kind not in _ENTITY_WIDTHS:
            return integral
        if (id(lists), kind) not in self._tags:
            self._tags[id(lists), kind] = self._tags_by_number(lists, kind, name)
        by_number = self._tags[id(lists), kind]
        # Any of them serves an integral over everything, and reports a number that none has.
        tags = by_number.get(integral.subdomain_id(), next(iter(by_number.values())))
        return integral.reconstruct(subdomain_data=tags)

    def _tags_by_number(self, lists: EntityLists, kind: str, name: str) -> dict[int, MeshTags]:
        """One MeshTags for all numbers; or, where subdomains overlap, one for each."""
        entities = self._entities(lists, kind, name)
        numbers = sorted(set(self._comm.allreduce(list(entities))))
        if not numbers:
            raise InputError(f"{name} has a measure whose subdomain_data is an empty list")
        entities = {number: entities.get(number, np.zeros(0, np.int32)) for number in numbers}
        joined = np.concatenate(list(entities.values()))
        if self._comm.allreduce(len(np.unique(joined)) < len(joined), op=MPI.LOR):
            return {number: self._meshtags({number: entities[number]}, kind) for number in numbers}
        return dict.fromkeys(numbers, self._meshtags(entities, kind))

    def _entities(self, lists: EntityLists, kind: str, name: str) -> dict[int, Ints]:
        """For each number, this rank's cells or facets."""
        cell_facets = entities_of_cells(self._mesh, self._mesh.topology.dim - 1)
        is_exterior = exterior_facets(self._mesh, self._comm)
        entities = {}
        with collective(self._comm):
            try:
                for number, flat in lists:
                    rows = np.asarray(flat, dtype=np.int32).reshape(-1, _ENTITY_WIDTHS[kind])
                    if kind == "interior_facet":  # one of the two cells may be a ghost
                        rows = rows.reshape(-1, 2)
                    rows = rows[rows[:, 0] < len(cell_facets)]
                    if kind == "exterior_facet" and not is_exterior[tuple(rows.T)].all():
                        raise ValueError("ds has facets inside the domain")
                    listed = rows[:, 0] if kind == "cell" else cell_facets[tuple(rows.T)]
                    entities[int(number)] = np.unique(listed)
            except (TypeError, ValueError, IndexError) as error:
                raise InputError(
                    f"{name} has a measure whose subdomain_data is no usable list of (number, "
                    f"integration entities): {error}"
                ) from None
        return entities

    def _meshtags(self, entities: dict[int, Ints], kind: str) -> MeshTags:
        """MeshTags that give each number to its cells or facets."""
        dim = self._mesh.topology.dim
        entity_dim = dim if kind == "cell" else dim - 1
        indices = np.concatenate(list(entities.values()))
        counts = [len(listed) for listed in entities.values()]
        values = np.repeat(list(entities), counts).astype(np.int32)
        order = np.argsort(indices)
        return meshtags(self._mesh, entity_dim, indices[order], values[order])

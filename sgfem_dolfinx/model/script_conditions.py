"""DOLFINx's Dirichlet conditions, which name unknowns, as conditions on facets."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags

from .. import compat
from ..arrays import Floats, Ints, Mask
from ..data.boundary import Dirichlet
from ..data.functions import Data, real_values
from ..errors import InputError, OwnSpaceError, place
from ..mesh import simplex
from ..mesh.grid import entities_of_cells, exterior_facets, tag_values
from ..mesh.readings import Origin, Readings
from ..parallel import Halo, collective, lasting
from .boundary_terms import BoundaryTerm
from .held_facets import Facets, decide
from .script_inputs import UNNAMED


class Held(NamedTuple):
    """The facets on which one condition holds one component: masks (cells, dim + 1)."""

    name: str
    component: int
    facets: Mask
    #: The held facets that may as well be meant to be free.
    doubtful: Mask


class ScriptConditions:
    """Reads `dirichletbc`s on one space. All is collective.

    Args:
        space: The space of the script's forms.
        terms: The forms' integrals over ds.
        tags: All facet tags that the script has.
    """

    def __init__(
        self, space: fem.FunctionSpace, terms: Sequence[BoundaryTerm], tags: Sequence[MeshTags]
    ) -> None:
        mesh = space.mesh
        dim = mesh.topology.dim
        self._space = space
        self._terms = terms
        self._tags = tags
        self._comm = lasting(mesh.comm)
        self._cell_facets = entities_of_cells(mesh, dim - 1)
        self._is_exterior = exterior_facets(mesh, self._comm)
        layout = space.dofmap.dof_layout
        num_cells = len(self._cell_facets)
        closures = np.array([layout.entity_closure_dofs(dim - 1, side) for side in range(dim + 1)])
        #: The nodes of each facet of each cell: (cells, dim + 1, nodes of a facet).
        self._facet_nodes = space.dofmap.list[:num_cells, closures]
        self._node_halo = Halo(self._comm, space.dofmap.index_map)
        self._degree = space.ufl_element().embedded_superdegree
        self._held: list[Held] = []

    def read(
        self, bcs: Sequence[object], uncertain: Mapping[object, Data], readings: Readings
    ) -> list[Dirichlet]:
        """A `Dirichlet` condition for each component that each `dirichletbc` fixes.

        Args:
            bcs: The script's conditions.
            uncertain: The data that its uncertain Constants and Functions stand for.
            readings: Takes the conditions' values.
        """
        space = self._space
        is_vector = bool(space.ufl_element().reference_value_shape)
        conditions = []
        for position, bc in enumerate(bcs, 1):
            name = f"boundary condition {position}"
            if not (isinstance(bc, fem.DirichletBC) and compat.contains(space, bc.function_space)):
                raise InputError(
                    f"{name} must be a dirichletbc on the forms' space or a component of it"
                )
            fixed_by_component, values_by_component = self._nodal_values(bc, name, readings)
            stand_in = _stand_in(bc, uncertain)
            for component, is_fixed in enumerate(fixed_by_component):
                if not self._comm.allreduce(np.count_nonzero(is_fixed)):
                    continue
                value = stand_in[component] if isinstance(stand_in, list) else stand_in
                if value is None:
                    values = values_by_component[component]
                    value = self._certain_value(bc, component, is_fixed, values, readings)
                held = self._held_facets(is_fixed, component, name)
                self._held.append(held)
                facets = self._cell_facets[held.facets]
                conditions.append(
                    Dirichlet(value, on=facets, component=component if is_vector else None)
                )
        return conditions

    def _nodal_values(
        self, bc: fem.DirichletBC, name: str, readings: Readings
    ) -> tuple[Mask, Floats]:
        """Which unknowns a condition fixes on any rank, and their values: (components, nodes)."""
        dofmap = self._space.dofmap
        num_components = dofmap.index_map_bs
        halo = Halo(self._comm, dofmap.index_map, num_components)
        fixed_unknowns, _ = bc.dof_indices()
        marks = np.zeros(halo.size)
        marks[fixed_unknowns] = 1
        values = readings.read(bc, functools.partial(_values, bc, halo.size))
        with collective(self._comm):
            values = real_values(values, f"the value of {name}")
        # A node may be fixed on only some of the ranks that have it, so take the mean over those.
        counts, sums = halo.summed(np.array([marks, marks * values])).reshape(2, -1, num_components)
        if not self._comm.allreduce(np.count_nonzero(counts)):
            raise InputError(f"{name} fixes no unknown")
        means = sums / np.maximum(counts, 1)
        return counts.T > 0, means.T

    def warnings(self) -> list[str]:
        """For each condition that was read, one about facets which it may not mean."""
        messages: dict[str, str] = {}
        for held in self._held:
            doubtful = held.doubtful
            for other in self._held:
                if other.component == held.component:
                    doubtful = doubtful & ~(other.facets & ~other.doubtful)
            centres = self._comm.allreduce(self._corners(doubtful).mean(axis=1).tolist())
            if centres:
                where = place(min(centres), np.abs(centres).max())
                further = f" and {len(centres) - 1} more" if len(centres) > 1 else ""
                messages[held.name] = (
                    f"{held.name} is taken to hold the facet at {where}{further}, but would fix "
                    "the same nodes if that were free. To say which you mean, give each side that "
                    "is held a dirichletbc of its own, or use a finer mesh there"
                )
        return list(messages.values())

    def _certain_value(
        self,
        bc: fem.DirichletBC,
        component: int,
        is_fixed: Mask,
        values: Floats,
        readings: Readings,
    ) -> Data:
        """The callable that a condition's Function interpolates, if known; else its `values`."""
        function = next((f for f in readings.origins if compat.is_value_of(bc, f)), None)
        origin = Origin(UNNAMED)
        if function is not None:
            origin = readings.origin(function)
            evaluate = origin.evaluate
            if evaluate is not None:
                row = component if function.ufl_shape else 0
                return lambda x: evaluate(x)[row]
        data = self._data(is_fixed, values)
        if isinstance(data, fem.Function):
            readings.origins[data] = replace(origin, is_boundary_value=True)
        return data

    def _data(self, is_fixed: Mask, values: Floats) -> float | fem.Function:
        """A number if the fixed nodes share one, else a scalar Function."""
        fixed_values = values[is_fixed]
        ends = [fixed_values.min(), fixed_values.max()] if len(fixed_values) else []
        ends = self._comm.allreduce(ends)
        if not np.ptp(ends) > 1e-15 * np.abs(ends).max():
            return float(np.max(ends))
        # The script's own element, as the unknowns of a Bernstein basis are no values at nodes.
        mesh = self._space.mesh
        element = self._space.ufl_element()
        scalar_element = element.sub_elements[0] if element.sub_elements else element
        scalar_space = fem.functionspace(mesh, scalar_element)
        function = fem.Function(scalar_space, dtype=mesh.geometry.x.dtype)
        function.x.array[scalar_space.dofmap.list] = values[self._space.dofmap.list]
        return function

    def _held_facets(self, is_fixed: Mask, component: int, name: str) -> Held:
        """The facets that a condition means, among the *covered* ones, whose nodes are all fixed.

        A facet inside the domain counts only if it has a node on no covered facet of the boundary.
        A fixed node on no covered facet at all is refused.
        """
        nodes = self._facet_nodes
        is_exterior = self._is_exterior
        numbers = self._node_halo.numbers
        is_covered = is_fixed[nodes].all(axis=2)
        is_unexplained = is_fixed & ~self._nodes_of(is_covered & is_exterior)
        is_inner = is_covered & is_unexplained[nodes].any(axis=2)
        self._check_no_pins(is_unexplained & ~self._nodes_of(is_inner), name)
        self._check_no_cells(is_inner.any(axis=1) & is_covered.all(axis=1), name)
        boundary = Facets(
            nodes=numbers[nodes[is_exterior]],
            is_fixed=is_fixed[nodes[is_exterior]],
            normals=self._normals,
            labels=self._labels(component),
        )
        held_inside = numbers[nodes[is_inner]].ravel()
        decision = decide(self._comm, boundary, held_inside, self._terms, component)
        facets = is_inner.copy()
        doubtful = np.zeros_like(is_inner)
        facets[is_exterior] = decision.is_held
        doubtful[is_exterior] = decision.is_doubtful
        return Held(name, component, facets, doubtful)

    def _nodes_of(self, facets: Mask) -> Mask:
        """Which nodes lie on these facets, or on those of other ranks."""
        counts = np.bincount(self._facet_nodes[facets].ravel(), minlength=self._node_halo.size)
        return self._node_halo.summed(counts) > 0

    def _labels(self, component: int) -> Ints:
        """For each boundary facet, its tags and whether each piecewise term acts on it."""
        mesh = self._space.mesh
        dim = mesh.topology.dim
        columns = [np.zeros(np.count_nonzero(self._is_exterior), dtype=np.int32)]
        for tags in self._tags:
            values = tag_values(mesh, self._comm, tags, dim - 1, "facet_tags")
            columns.append(values[self._is_exterior])
        if self._degree == 1:  # else the nodes tell enough to spare the compilation
            columns += [term.acts(component) for term in self._terms if term.is_piecewise]
        return np.column_stack(columns)

    def _vertices(self, cells: Ints) -> Floats:
        """The vertices of these cells: (cells, dim + 1, dim)."""
        mesh = self._space.mesh
        dim = mesh.topology.dim
        return mesh.geometry.x[compat.geometry_dofmap(mesh)[cells, : dim + 1], :dim]

    def _corners(self, facets: Mask) -> Floats:
        """The vertices of the facets of a mask: (facets, dim, dim)."""
        cells, sides = np.nonzero(facets)
        return simplex.facet_corners(self._space.mesh.topology.dim)[sides] @ self._vertices(cells)

    @functools.cached_property
    def _normals(self) -> Floats:
        """The outward unit normals of the boundary facets: (facets, dim)."""
        cells, sides = np.nonzero(self._is_exterior)
        with np.errstate(all="ignore"):  # a degenerate cell is reported with the grid
            # The barycentric coordinate of the opposite vertex grows inward.
            gradients = simplex.barycentric_gradients(self._vertices(cells))
            inward = gradients[sides, :, np.arange(len(cells))]
            return -inward / np.linalg.norm(inward, axis=1, keepdims=True)

    def _place(self, cell: int, barycentric: Floats) -> str:
        size = np.abs(self._space.mesh.geometry.x).max()
        return place(barycentric @ self._vertices(np.array([cell]))[0], size)

    def _check_no_pins(self, is_pinned: Mask, name: str) -> None:
        """Refuse a condition that fixes a node which lies on none of its facets. `is_pinned` marks
        such local nodes. Collective."""
        basis = simplex.basis(self._space.mesh.topology.dim, self._degree)
        pins = np.argwhere(is_pinned[self._space.dofmap.list[: len(self._cell_facets)]])
        with collective(self._comm):
            if len(pins):
                cell, node = pins[0].tolist()
                where = self._place(cell, basis.nodes[node])
                raise OwnSpaceError(
                    f"{name} pins the point {where}, which would lose its hold on finer meshes"
                )

    def _check_no_cells(self, is_filled: Mask, name: str) -> None:
        """With all nodes of a cell fixed, nothing tells which of its facets were meant."""
        corners = self._space.mesh.topology.dim + 1
        with collective(self._comm):
            if is_filled.any():
                where = self._place(int(is_filled.argmax()), np.full(corners, 1 / corners))
                raise InputError(
                    f"{name} fixes all nodes of a cell at {where} inside the domain, so it is not "
                    "clear which facets are meant; use degree 2, or cut that region out"
                )


def _stand_in(bc: fem.DirichletBC, uncertain: Mapping[object, Data]) -> Data:
    """What a condition's value stands for, if that is uncertain; else None."""
    for symbol, data in uncertain.items():
        if compat.is_value_of(bc, symbol):
            return data
    return None


def _values(bc: fem.DirichletBC, size: int) -> Floats:
    """A vector of all local unknowns with a condition's values, and 0 where it fixes none."""
    values = np.zeros(size, dtype=compat.array_of(bc).dtype)
    bc.set(values)
    return values

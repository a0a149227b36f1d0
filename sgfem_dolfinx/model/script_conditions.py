"""DOLFINx's Dirichlet conditions, which name unknowns, as conditions on facets."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from .. import compat
from ..arrays import Floats, Ints, Mask
from ..data.boundary import Dirichlet
from ..errors import InputError, place
from ..mesh import simplex
from ..mesh.grid import entities_of_cells, exterior_facets
from ..mesh.readings import Readings
from ..parallel import Halo, collective, lasting


def dirichlet_conditions(
    bcs: Sequence[Any], space: fem.FunctionSpace, uncertain: Mapping[Any, Any], readings: Readings
) -> list[Dirichlet]:
    """One for each component that each condition fixes. Collective.

    `uncertain` has the data that some Constants and Functions stand for.
    """
    comm, block = lasting(space.mesh.comm), space.dofmap.index_map_bs
    halo, found = Halo(comm, space.dofmap.index_map, block), []
    for position, bc in enumerate(bcs, 1):
        name = f"boundary condition {position}"
        if not isinstance(bc, fem.DirichletBC) or not compat.contains(space, bc.function_space):
            raise InputError(
                f"{name} must be a dirichletbc on the forms' space or a component of it"
            )
        marks = np.zeros(halo.size)
        marks[bc.dof_indices()[0]] = 1
        values = readings.read(bc, functools.partial(_values, bc, halo.size))
        counts, sums = halo.summed(np.array([marks, marks * values])).reshape(2, -1, block)
        if not comm.allreduce(np.count_nonzero(counts)):
            raise InputError(f"{name} fixes no unknown")
        own = next((data for key, data in uncertain.items() if compat.is_value_of(bc, key)), None)
        for c, fixed in enumerate(counts.T > 0):
            if not comm.allreduce(np.count_nonzero(fixed)):
                continue
            value = own[c] if isinstance(own, list) else own
            if value is None:
                value = _data(space, fixed, sums[:, c] / np.maximum(counts[:, c], 1), comm)
            component = c if space.ufl_element().reference_value_shape else None
            found.append(
                Dirichlet(value, on=_facets(space, fixed, comm, name), component=component)
            )
    return found


def _values(bc: fem.DirichletBC, size: int) -> Floats:
    values = np.zeros(size, dtype=bc.g.dtype if hasattr(bc.g, "dtype") else bc.g.x.array.dtype)
    bc.set(values)
    return values


def _data(space: fem.FunctionSpace, fixed: Mask, values: Floats, comm: Any) -> Any:
    """A number if the fixed nodes share one, else a scalar Function."""
    own = values[fixed]
    ends = comm.allreduce([own.min(), own.max()] if len(own) else [])
    if not np.ptp(ends) > 1e-15 * np.abs(ends).max():
        return float(np.max(ends))
    element = simplex.element(space.mesh.topology.dim, space.ufl_element().embedded_superdegree)
    result = fem.Function(fem.functionspace(space.mesh, element))
    result.x.array[result.function_space.dofmap.list] = values[space.dofmap.list]
    return result


def _facets(space: fem.FunctionSpace, fixed: Mask, comm: Any, name: str) -> Ints:
    """The numbers of the facets whose nodes are all fixed; no other node may be.

    Inside the domain only those count that have a node which the boundary's do not explain.
    """
    mesh, dim = space.mesh, space.mesh.topology.dim
    cell_facets, exterior = entities_of_cells(mesh, dim - 1), exterior_facets(mesh, comm)
    layout = space.dofmap.dof_layout
    closures = np.array([layout.entity_closure_dofs(dim - 1, side) for side in range(dim + 1)])
    nodes, halo = (
        space.dofmap.list[: len(cell_facets), closures],
        Halo(comm, space.dofmap.index_map),
    )

    def loose(facets: Mask) -> Mask:
        return fixed & (halo.summed(np.bincount(nodes[facets].ravel(), minlength=halo.size)) == 0)

    whole = fixed[nodes].all(axis=2)
    inner = whole & loose(whole & exterior)[nodes].any(axis=2)
    chosen = (whole & exterior) | inner
    left = np.flatnonzero(loose(chosen))
    with collective(comm):
        # With all nodes of a cell fixed, nothing tells which of its facets were meant.
        wrong = left if len(left) else nodes[inner & whole.all(axis=1, keepdims=True)].ravel()
        if len(wrong):
            x = space.tabulate_dof_coordinates()[:, :dim]
            where = place(x[wrong[0]], np.abs(x).max())
            raise InputError(
                f"{name} fixes the node at {where} without a whole facet round it. A pinned point "
                "loses its hold as the mesh is refined; fix some facets"
                if len(left)
                else f"{name} fixes all nodes of a cell at {where} inside the domain, so it is not "
                "clear which facets are meant; use degree 2, or cut that region out"
            )
    return cell_facets[chosen]

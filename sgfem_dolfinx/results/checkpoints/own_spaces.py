"""What a checkpoint holds of a script's own space. See `docs/formats.md`. All is collective.

The meaning of an unknown may depend on how the mesh is numbered, as the sign of a flux does. So
functions are stored cell by cell, in the discontinuous version of each element.
"""

import contextlib
from collections.abc import Mapping
from functools import cached_property

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.finiteelement import AbstractFiniteElement

from ... import compat
from ...arrays import Floats, Ints
from ...assembly.own_space import OwnSpace, lagrange_for, mapped_leaves
from ...parallel import Halo, largest, share
from ...system.own_system import OwnSystem
from ...system.realisations import goals_of_realisation, solution_of
from ..kept_level import Prints
from .fingerprint import law_groups
from .small_systems import Header


def _entry_of(element: AbstractFiniteElement) -> Header:
    if element.is_mixed:
        return {"mixed": [_entry_of(part) for part in element.sub_elements]}
    scalar = element.basix_element
    is_blocked = tuple(scalar.value_shape) != element.reference_value_shape
    return {
        "family": scalar.family.name,
        "cell": scalar.cell_type.name,
        "degree": scalar.degree,
        "lagrange_variant": scalar.lagrange_variant.name,
        "dpc_variant": scalar.dpc_variant.name,
        "discontinuous": scalar.discontinuous,
        "shape": element.reference_value_shape if is_blocked else None,
    }


def _element_of(entry: Header) -> AbstractFiniteElement:
    if "mixed" in entry:
        return basix.ufl.mixed_element([_element_of(part) for part in entry["mixed"]])
    return basix.ufl.element(
        basix.ElementFamily[entry["family"]],
        basix.CellType[entry["cell"]],
        entry["degree"],
        lagrange_variant=basix.LagrangeVariant[entry["lagrange_variant"]],
        dpc_variant=basix.DPCVariant[entry["dpc_variant"]],
        discontinuous=entry["discontinuous"],
        shape=None if entry["shape"] is None else tuple(entry["shape"]),
    )


def _described(leaf: AbstractFiniteElement) -> AbstractFiniteElement:
    """The leaf, if a header can describe it; else one that holds its functions, as for MINI."""
    with contextlib.suppress(RuntimeError, ValueError):
        if _element_of(_entry_of(leaf)) == leaf:
            return leaf
    return lagrange_for(leaf)


def _broken(leaf: AbstractFiniteElement) -> AbstractFiniteElement:
    with contextlib.suppress(RuntimeError, ValueError):
        return _element_of({**_entry_of(_described(leaf)), "discontinuous": True})
    return lagrange_for(leaf)


def _cell_unknowns(space: OwnSpace) -> Ints:
    """Those of each owned cell, (cells, unknowns of a cell)."""
    dofmap = space.function_space.dofmap
    nodes = dofmap.list[: space.num_cells]
    unknowns = dofmap.bs * nodes[:, :, None] + np.arange(dofmap.bs)
    return unknowns.reshape(len(nodes), nodes.shape[1] * dofmap.bs)


def header_of(space: OwnSpace) -> Header:
    """The header's entry "own_space"."""
    return {
        "geometry": _entry_of(space.mesh.ufl_domain().ufl_coordinate_element()),
        "element": _entry_of(mapped_leaves(space.element, _described)),
    }


def arrays_of(space: OwnSpace, basis: Floats) -> dict[str, Floats]:
    """This rank's rows of the mesh, and of the functions `basis`, (size, owned unknowns)."""
    geometry = space.mesh.geometry
    nodes = Halo(space.comm, geometry.index_map())
    broken = space.with_leaves(_broken)
    by_cell = broken.interpolated(space, basis).T[_cell_unknowns(broken)]
    return {
        "points": geometry.x[: nodes.owned, : geometry.dim],
        "cells": nodes.numbers[compat.geometry_dofmap(space.mesh)[: space.num_cells]].astype(
            np.int64
        ),
        "cell_tags": space.cell_tags.astype(np.int32),
        "basis": by_cell,
    }


def read(entry: Header, arrays: Mapping[str, Floats], comm: MPI.Comm) -> tuple[OwnSpace, Floats]:
    """The space and the basis, on any number of ranks."""
    cells = arrays["cells"][share(comm, len(arrays["cells"]))]
    points = arrays["points"][share(comm, len(arrays["points"]))]
    mesh = compat.create_mesh(comm, cells, points, element=_element_of(entry["geometry"]))
    stored_cells = mesh.topology.original_cell_index
    function_space = fem.functionspace(mesh, _element_of(entry["element"]))
    space = OwnSpace(function_space, arrays["cell_tags"][stored_cells])
    broken = space.with_leaves(_broken)
    by_unknown = np.empty((broken.halo.owned, arrays["basis"].shape[2]))
    by_unknown[_cell_unknowns(broken)] = arrays["basis"][stored_cells]
    return space, space.interpolated(broken, np.ascontiguousarray(by_unknown.T))


class OwnFingerprint:
    """The fingerprint of a problem on its own space: what it gives for one value of the parameters.

    No number here may ever change, as stored results hold them.
    """

    def __init__(self, system: OwnSystem) -> None:
        self._model = system.model
        self._options = system.options

    def __call__(self, parameters: int) -> Prints:
        return self._prints

    @cached_property
    def _prints(self) -> Prints:
        system = OwnSystem(self._model, self._options)
        model, space, halo = system.model, system.space, system.space.halo
        laws = model.own_laws(0).marginals
        steps = np.array([[law.std() * 0.4 / (2 + m) ** 0.5 for m, law in enumerate(laws)]])
        centred = model.derived.widened(steps)
        centred[:, model.derived.columns] = model.derived.centred(
            steps + [law.mean() for law in laws]
        )
        (inputs,) = system.inputs_at(centred)
        realised = system.realised(centred[0], inputs)

        def size_of(contribution: Floats) -> list[float]:
            return [space.comm.allreduce(float(np.abs(halo.collect(contribution.copy())).sum()))]

        goals = goals_of_realisation(system, centred[0], inputs)
        # A goal that is zero is noise, so it is compared with the sizes that its terms have.
        size_of_u = largest(space.comm, solution_of(system, realised))
        scales = [1e-3 * size_of_u * size_of(load)[0] for load in realised.loads[1:]]
        system.release()
        volume = fem.assemble_scalar(fem.form(1 * ufl.dx(domain=space.mesh)))
        return {
            "mesh": [[float(space.global_cells)], [space.comm.allreduce(volume)]],
            "degree or shape": [[float(space.comm.allreduce(halo.owned)), float(system.num_free)]],
            "distribution": law_groups(model, 0),
            "Dirichlet data": [
                [space.comm.allreduce(np.abs(realised.boundary[0, : halo.owned]).sum())]
            ],
            "form": [size_of(realised.matrix.diagonal())],
            "source": [size_of(realised.loads[0])],
            "goal": np.column_stack([goals, scales]).tolist(),
        }

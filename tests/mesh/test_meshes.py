"""Domains, refinement, and the traps in DOLFINx that it steps round."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, integral, largest, mesh_from

import sgfem_dolfinx as sg
from sgfem_dolfinx.assembly.space import Space
from sgfem_dolfinx.data.functions import Points, SpatialFunction
from sgfem_dolfinx.mesh import simplex
from sgfem_dolfinx.mesh.grid import starting_grid
from sgfem_dolfinx.mesh.refinement import closure, refine

pytestmark = pytest.mark.ranks


@pytest.mark.parametrize(
    ("name", "h", "cells", "interior", "area"),
    [
        ("square", 0.25, 128, 49, 4),
        ("unit_square", 1 / 3, 18, 4, 1),
        ("l_shape", 0.25, 96, 33, 3),
        ("slit", 0.25, 128, 45, 3.995),
        ("slit", 0.125, 512, 217, 3.995),
        ("unit_cube", 0.5, 48, 1, 1),
    ],
)
def test_domains(name, h, cells, interior, area):
    problem = sg.Problem(getattr(sg.domains, name)(COMM, h), 1.0)
    start = sg.Discretization(problem)
    assert (start.cells, start.dofs) == (cells, interior)
    assert COMM.allreduce(problem._model.grid.volumes.sum()) == pytest.approx(area)


def tagged_box(dim, comm=COMM):
    """DOLFINx's own ghosted mesh, with cells x < 1/2 tagged 1 and the side x = 0 tagged 7."""
    make = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    mesh = make(comm, *[6 if dim == 2 else 2] * dim)
    cells = dolfinx.mesh.locate_entities(mesh, dim, lambda x: x[0] < 0.51)
    facets = dolfinx.mesh.locate_entities_boundary(mesh, dim - 1, lambda x: x[0] < 1e-9)
    return sg.TaggedMesh(
        mesh,
        dolfinx.mesh.meshtags(mesh, dim, cells, np.int32(1) + 0 * cells),
        dolfinx.mesh.meshtags(mesh, dim - 1, facets, np.int32(7) + 0 * facets),
    )


def corner_edges(grid):
    near = np.linalg.norm(grid.vertices.mean(axis=1) - 0.1, axis=1) < 0.37
    along_x = np.abs(np.diff(grid.vertices[:, simplex.edges(grid.dim), 0], axis=2))[..., 0] > 0
    return grid.sum_on_edges(1.0 * (near[:, None] & along_x)) > 0


@pytest.mark.parametrize("dim", [2, 3])
def test_tags_data_and_solutions_follow_refinement_and_rebalancing(dim):
    def parabola(x):
        return x[0] ** 2 - 2 * x[0] * x[1] + x[2]

    tagged = tagged_box(dim)
    given = fem.Function(fem.functionspace(tagged.mesh, ("P", 2)))
    given.interpolate(parabola)
    grid = starting_grid(tagged)
    data, space = SpatialFunction(given, "data", grid), Space(grid, simplex.basis(dim, 2), ())
    values = parabola(space.function_space.tabulate_dof_coordinates().T)[None, : space.halo.owned]
    for _ in range(3):
        bisected = closure(grid, corner_edges(grid))
        vertices = grid.mesh.topology.index_map(0).size_global + COMM.allreduce(bisected.sum())
        grid, lineage = refine(grid, bisected)
        assert grid.mesh.topology.index_map(0).size_global == vertices  # the closure is DOLFINx's
        coarse, space = space, Space(grid, space.basis, ())
        (values,) = space.transfer(coarse, lineage, [values])
    exact = parabola(space.function_space.tabulate_dof_coordinates().T)[: space.halo.owned]
    assert largest(values[0] - exact) < 1e-13
    x = simplex.positions(grid.vertices, simplex.near_corners(dim, 0.3))
    assert largest(data(Points(grid, np.arange(grid.num_cells), x))[0] - parabola(x)) < 1e-13
    assert not largest(grid.tagged("cell", 1) ^ (grid.vertices[..., 0].mean(axis=1) < 0.5))
    facet_x = grid.vertices[..., 0].sum(axis=1, keepdims=True) - grid.vertices[..., 0]
    assert not largest(grid.tagged("facet", 7) ^ (facet_x < 1e-12))
    assert COMM.allreduce(grid.num_cells, op=MPI.MAX) <= 1.2 * grid.global_cells / COMM.size


def test_refinement_in_3d_does_not_depend_on_the_ranks():
    centres = []
    for comm in (COMM, MPI.COMM_SELF):
        grid = starting_grid(tagged_box(3, comm))
        for _ in range(3):
            grid, _ = refine(grid, closure(grid, corner_edges(grid)))
        centres.append(sorted(comm.allreduce(grid.vertices.sum(axis=1).tolist())))
    assert centres[0] == centres[1]


def test_an_empty_rank_gets_its_share():
    whole = starting_grid(sg.domains.l_shape(MPI.COMM_SELF)).vertices.reshape(-1, 2)
    points, cells = np.unique(whole, axis=0, return_inverse=True)
    results = [
        sg.adapt(sg.Problem(mesh, sg.fields.fourier(1, 0.5, 2), 1.0, "x > 0"), 1e-3)
        for mesh in (
            mesh_from(points, cells.reshape(-1, 3), distribute=False),
            sg.domains.l_shape(MPI.COMM_SELF),
        )
    ]
    assert results[0].history["cells"].tolist() == results[1].history["cells"].tolist()
    assert results[0].goal_value == pytest.approx(results[1].goal_value, rel=1e-8)
    cells = results[0].primal.mesh.topology.index_map(2)
    assert largest(cells.size_local) <= 1.2 * cells.size_global / COMM.size


def test_two_triangles_are_enough_to_start():
    mesh = mesh_from([(0, 0), (1, 0), (1, 1), (0, 1)], [(0, 1, 2), (0, 2, 3)])
    result = sg.adapt(sg.Problem(mesh, 1.0, 1.0, 1.0), 5e-4)
    assert result.history[0].dofs == 0
    torsion = 0.0351443
    assert np.all(np.abs(result.history["goal"][1:] - torsion) < 3 * result.history["estimate"][1:])


def test_nothing_is_compiled_or_left_behind_after_the_first_level(monkeypatch):
    def free_communicators():
        taken = []
        try:
            while len(taken) < 2100:
                taken.append(MPI.COMM_SELF.Dup())
        except MPI.Exception:
            pass
        for comm in taken:
            comm.Free()
        return len(taken)

    compiled, counts = [], []
    original = dolfinx.jit.ffcx_jit
    monkeypatch.setattr(
        dolfinx.jit, "ffcx_jit", lambda *a, **k: compiled.append(1) or original(*a, **k)
    )
    problem, settings = sg.read_problem("l-shape", COMM, overrides=["adapt.max_levels=14"])

    def watch(result):
        if len(result.history) in (3, 13):
            counts.append((len(compiled), free_communicators()))

    sg.adapt(problem, callback=watch, **settings)
    assert counts[0][0] == counts[1][0] > 0
    assert counts[1][1] >= counts[0][1] - 5


def test_flat_meshes_in_3d_and_single_precision_work():
    points, cells = [(0, 0, 2), (1, 0, 2), (1, 1, 2), (0, 1, 2)], [(0, 1, 2), (0, 3, 2)]
    rows = slice(None if COMM.rank == 0 else 0)
    flat = dolfinx.mesh.create_mesh(
        COMM,
        np.array(cells)[rows],
        x=np.array(points, dtype=float)[rows],
        e=ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(3,))),
    )
    for mesh in (flat, dolfinx.mesh.create_unit_square(COMM, 4, 4, dtype=np.float32)):
        result = sg.adapt(sg.Problem(mesh, 1.0, 1.0, 1.0, degree=2), 1e-4)
        assert integral(result.primal.mean() * ufl.dx) == pytest.approx(0.0351443, abs=2e-4)


def test_unusable_meshes():
    nodes = [(0, 0), (1, 0), (0, 1), (0.1, 0.1), (0, 0.5), (0.5, 0)]
    for mesh, message in [
        (
            dolfinx.mesh.create_unit_square(COMM, 3, 3, dolfinx.mesh.CellType.quadrilateral),
            "quadrilateral.*export",
        ),
        (mesh_from(nodes, [range(6)]), "curved cell.*folds over"),
        (
            mesh_from([(0, 0), (1, 0), (2, 0), (0, 1)], [(0, 1, 2), (0, 1, 3)]),
            r"\(1, 0\) is degenerate",
        ),
        ("part.msh", "must be a DOLFINx mesh"),
    ]:
        with pytest.raises(sg.InputError, match=message):
            sg.Problem(mesh, 1.0)

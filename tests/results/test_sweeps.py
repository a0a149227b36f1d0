"""A sweep can keep its results, although MPI has few communicators."""

import copy
import pickle
import weakref

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, diffusion, integral, wall
from scipy import stats

import sgfem_dolfinx as sg
from sgfem_dolfinx import compat
from sgfem_dolfinx.results import kept_level
from sgfem_dolfinx.results.packed_space import _PackedMap

pytestmark = pytest.mark.ranks
REFINING = {"tol": 1e-9, "max_levels": 2}


def script(heat=1.0):
    """All is made anew, as in a function that a sweep calls. The goal is the integral of u."""
    mesh = dolfinx.mesh.create_unit_square(COMM, 4, 4)
    space = fem.functionspace(mesh, ("P", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    k, source = fem.Constant(mesh, 1.0), fem.Function(space)
    source.x.array[:] = heat
    forms = diffusion(k, u, v), source * v * ufl.dx
    return sg.Problem.from_forms(*forms, [wall(space)], v * ufl.dx, {k: stats.uniform(1, 0.1)})


def cube():
    return sg.Problem(sg.domains.unit_cube(COMM, 0.5), sg.fields.affine(1, [0.01]), 1, 1)


def curved():
    square = sg.domains.unit_square(COMM)
    space = fem.functionspace(square, ("P", 2))
    nodes = space.tabulate_dof_coordinates()[space.dofmap.list, :2]
    nodes[..., 1] += 0.2 * nodes[..., 0] ** 2
    return sg.Problem(compat.second_order(square, nodes), 1, 1, 1, degree=2)


@pytest.fixture
def pack_all(monkeypatch):
    """Packs the results so far, as a long sweep does with the older ones."""

    def pack():
        with monkeypatch.context() as patch:
            patch.setattr(kept_level, "MOST_UNPACKED", 0)
            sg.adapt(sg.Problem(sg.domains.unit_square(COMM), 1, 1))

    return pack


def snapshot(result):
    functions = [result.primal.std(), result.dual.mean(), result.indicators()]
    arrays = [result.primal.function_space.tabulate_dof_coordinates()]
    return [array.tolist() for array in arrays + [function.x.array for function in functions]]


@pytest.mark.parametrize(
    "make",
    [*(pytest.param(make, marks=pytest.mark.slow) for make in (cube, curved)), script],
)
def test_an_old_result_frees_its_meshes_and_stays_whole(make, pack_all, folder):
    problem = make()
    result = sg.adapt(problem, **REFINING)
    assert result.history[1].cells > result.history[0].cells
    before = snapshot(result)
    meshes = [weakref.ref(mesh) for mesh in (problem.mesh, result.primal.mesh)]
    del problem
    pack_all()
    assert [mesh() for mesh in meshes] == [None, None]
    assert snapshot(result) == before
    assert result.primal.apply(1.0).mean() == pytest.approx(result.goal_value, rel=1e-4)
    result.export(folder / "old.pvd")
    result.save(folder / "old.sgfem")
    for earlier in (result, sg.load(folder / "old.sgfem")):
        resumed = sg.adapt(make(), tol=1e-9, max_levels=3, resume=earlier)
        assert resumed.history[1].goal == pytest.approx(result.goal_value, rel=1e-6)
        assert resumed.history[2].cells > result.history[1].cells
    with pytest.raises(sg.InputError, match="another problem"):
        sg.adapt(script(2.0), resume=result)


def test_an_index_map_whose_ghosts_go_one_way():
    """All ranks have the first one's entry. On meshes, sources and destinations tend to agree."""
    first = np.zeros(min(COMM.rank, 1), dtype=np.int32)
    index_map = _PackedMap(1, first.astype(np.int64), first).unpacked(COMM)
    vector = dolfinx.la.vector(index_map)
    vector.array[0] = 7 + COMM.rank
    vector.scatter_forward()
    assert vector.array[-1] == 7


def test_what_the_user_holds_still_goes_with_an_old_result(pack_all):
    problem = script()
    unrefined, refined = sg.adapt(problem), sg.adapt(problem, **REFINING)
    on_first_rank = [sg.adapt(problem, **REFINING)][: 1 if COMM.rank == 0 else 0]
    mean = refined.primal.mean()
    pack_all()
    assert refined.primal.function_space is mean.function_space
    assert refined.primal.mesh is mean.function_space.mesh
    weight = fem.Function(fem.functionspace(problem.mesh, ("P", 1)))
    weight.interpolate(lambda x: x[0])
    assert unrefined.primal.apply(weight).mean() == pytest.approx(
        unrefined.primal.apply("x").mean()
    )
    assert [repr(result.primal) for result in on_first_rank] in ([], [repr(refined.primal)])


def test_an_old_problem_that_fails_stops_no_other_run(pack_all, folder):
    settings = {"heat": 1.0}
    result = sg.adapt(sg.Problem(sg.domains.unit_square(COMM), 1, lambda x: settings["heat"]))
    settings.clear()
    pack_all()
    with pytest.raises(sg.InputError, match="could no longer be evaluated: 'heat'"):
        result.save(folder / "old.sgfem")


@pytest.mark.slow
def test_a_thousand_results(folder):
    heats = np.linspace(1, 2, 1000)
    results = [sg.adapt(script(heat), **REFINING) for heat in heats]
    for heat, result in zip(heats, results, strict=True):
        assert result.primal.mesh.topology.index_map(2).size_global > 32
        expected = heat * results[0].goal_value
        assert integral(result.primal.mean() * ufl.dx) == pytest.approx(expected, rel=1e-3)
        result.save(folder / "last.sgfem", overwrite=True)
        result.export(folder / "last.pvd")
    loaded = [sg.load(folder / "last.sgfem") for _ in heats]
    assert integral(loaded[0].primal.mean() * ufl.dx) == pytest.approx(expected, rel=1e-3)


def test_pickling_points_to_save():
    result = sg.adapt(script())
    with pytest.raises(TypeError, match=r"result\.save\(path\)"):
        pickle.dumps(result)
    assert pickle.loads(pickle.dumps(result.quantity))([1.02]) == result.quantity([1.02])
    assert copy.copy(result).primal.mesh is result.primal.mesh

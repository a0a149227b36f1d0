"""`refine=False`: the tolerance is for the rest, and the mesh's error stands beside it."""

import contextlib

import pytest
import ufl
from dolfinx import fem
from helpers import COMM, assert_statistics, deterministic, diffusion, integral, moments, wall
from scipy import stats

import sgfem_dolfinx as sg

pytestmark = pytest.mark.ranks
LAW = stats.uniform(0.5, 1)
TORSION = 0.03514425  # the integral of the unit square's torsion function


def problem(h, degree):
    mesh = sg.domains.unit_square(COMM, h)
    return sg.Problem(mesh, "k", 1, 1, degree=degree, parameters={"k": LAW})


def torsion_on(mesh, degree):
    space = fem.functionspace(mesh, ("P", degree))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    return integral(deterministic(diffusion(1, u, v), v * ufl.dx, [wall(space)]) * ufl.dx)


def test_a_coarse_mesh_stays_and_is_a_warning(method, folder):
    stated = problem(0.25, degree=1)
    with pytest.warns(match="mesh's error") if COMM.rank == 0 else contextlib.nullcontext():
        result = sg.adapt(stated, 1e-5, method=method, refine=False)
    assert set(result.history["cells"]) == {32}
    on_mesh = torsion_on(stated.mesh, 1)
    assert_statistics(result, moments(lambda k: on_mesh / k, [LAW]))
    true_error = (TORSION - on_mesh) * LAW.expect(lambda k: 1 / k)
    assert result.mesh_error / 3 < true_error < 3 * result.mesh_error
    assert f"mesh error           {result.mesh_error:.3g}" in str(result)
    result.save(folder / "run")
    assert sg.load(folder / "run").mesh_error == result.mesh_error


def test_a_fine_mesh_is_no_warning(method):
    result = sg.adapt(problem(1 / 16, degree=2), 1e-4, method=method, refine=False)
    assert result.warnings == []
    assert 0 < result.mesh_error < 1e-5
    assert_statistics(result, moments(lambda k: TORSION / k, [LAW]), slack=3 * result.mesh_error)


@pytest.mark.filterwarnings("ignore:the mesh's error")
def test_a_run_that_kept_its_mesh_can_go_on_to_refine(method):
    kept = sg.adapt(problem(0.25, degree=2), 2e-5, method=method, refine=False)
    result = sg.adapt(problem(0.25, degree=2), 2e-5, resume=kept)
    assert 0 < result.mesh_error <= result.error_estimate
    assert_statistics(result, moments(lambda k: TORSION / k, [LAW]))

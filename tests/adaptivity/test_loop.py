from mpi4py import MPI

import numpy as np
import pytest
import threadpoolctl
from helpers import COMM, example

import sgfem_dolfinx as sg
from sgfem_dolfinx.mesh.grid import starting_grid

pytestmark = pytest.mark.ranks


@pytest.mark.long
def test_ones_own_loop_is_adapt():
    problem, _ = sg.read_problem("l-shape", COMM)
    discretization, goals = sg.Discretization(problem), []
    while True:
        solution = sg.solve(discretization)
        found = sg.estimate(solution, extra_parameters=1)
        goals.append(solution.goal_value)
        if found.error_estimate <= 5e-4:
            break
        discretization = sg.refine(sg.mark(found))
    seen = []
    result = sg.adapt(
        problem, 5e-4, extra_parameters=1, callback=lambda level: seen.append(level.status)
    )
    assert result.history["goal"] == pytest.approx(goals, rel=1e-12)
    assert seen == ["running"] * (len(goals) - 1) + ["converged"]


@pytest.mark.parametrize(
    ("name", "tol"), [("l-shape", 1e-4), ("square", 3e-4), ("slit", 3e-2), ("heat-sink", 0.02)]
)
def test_ranks_do_not_matter(name, tol):
    together, alone = example(name, tol=tol), example(name, tol=tol, comm=MPI.COMM_SELF)
    assert together.history["cells"].tolist() == alone.history["cells"].tolist()
    assert together.indices == alone.indices
    assert together.history["goal"] == pytest.approx(alone.history["goal"], rel=1e-8)


def test_ranks_get_one_blas_thread_unless_the_user_chooses(monkeypatch):
    def threads():
        return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())

    def threads_in_a_run():
        seen = set()
        field = sg.fields.affine(lambda x: seen.add(threads()) or 1 + x[0], [])
        problem = sg.Problem(sg.domains.unit_square(COMM), field, 1)
        seen.clear()
        sg.adapt(problem)
        return seen

    for library in ("OMP", "OPENBLAS", "MKL"):
        monkeypatch.delenv(f"{library}_NUM_THREADS", raising=False)
    with threadpoolctl.threadpool_limits(2):
        before = threads()
        assert threads_in_a_run() == {before if COMM.size == 1 else 1}
        monkeypatch.setenv("OMP_NUM_THREADS", "2")
        assert threads_in_a_run() == {before}


def test_each_solution_draws_the_mesh_to_its_own_singularity():
    shares = {}
    for drive in ("primal", "dual", "goal"):
        result = example("square", drive=drive, max_levels=4)
        centres = starting_grid(result.primal.mesh).vertices.mean(axis=1)
        shares[drive] = (
            COMM.allreduce(np.sum(centres.sum(axis=1) < -1e-9)) / result.history[-1].cells
        )
        if drive == "dual":
            last = result.history[-1]
            assert result.error_estimate == pytest.approx(
                np.hypot(last.zeta_space, last.zeta_param)
            )
    assert shares["dual"] < 0.35 < shares["goal"] < 0.65 < shares["primal"]


@pytest.mark.parametrize("estimator", ["two-level", "hierarchical"])
def test_energy_driven_run(estimator):
    problem = sg.Problem(sg.domains.unit_square(COMM), sg.fields.fourier(1, 0.547, 2), 1.0)
    result = sg.adapt(problem, 1e-2, estimator=estimator)
    assert result.converged
    assert (result.dual, result.goal_value, result.quantity) == (None, None, None)
    errors = np.sqrt(0.190117**2 - result.history["energy"] ** 2)  # from Stochastic T-IFISS
    assert result.history["estimate"] / errors == pytest.approx(0.85, abs=0.2)


def test_marking_rules_can_be_replaced():
    def everything(indicators, theta, comm):
        return indicators >= 0

    assert example("l-shape", marking=everything, max_levels=2).history[1].cells == 4 * 96
    assert example("l-shape", marking="maximum", tol=3e-3).converged
    with pytest.raises(sg.InputError, match="one boolean"):
        example("l-shape", marking=lambda indicators, theta, comm: np.arange(2))


def test_reference_solution_and_effectivity():
    problem, settings = sg.read_problem("l-shape", COMM)
    result = sg.adapt(problem, **{**settings, "tol": 4e-4})
    reference = sg.reference_solution(problem, result, indices=[(0, 0, 0, 1)])
    assert reference.discretization.cells == 4 * result.history[-1].cells
    assert {*result.indices, (0, 0, 0, 1)} < set(reference.primal.indices)
    published = 1.789774e-2
    assert abs(reference.goal_value - published) < abs(result.goal_value - published) / 8
    assert result.history.effectivity(reference.goal_value)[-1] == pytest.approx(4.5, abs=1)

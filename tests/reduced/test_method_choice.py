"""Which method runs, and runs that go on from another."""

import contextlib

import numpy as np
import pytest
from helpers import COMM, assert_statistics, example, moments, rod
from scipy import stats

import sgfem_dolfinx as sg

pytestmark = pytest.mark.ranks


def affine():
    return rod(sg.fields.affine(1, [0.5]), h=0.5)


def lognormal():
    return rod(sg.fields.lognormal(log_mean=0, modes=[0.5]), h=0.5)


@pytest.mark.parametrize(
    ("problem", "keywords", "expected"),
    [
        (affine, {}, "chaos"),
        (affine, {"method": "reduced"}, "reduced"),
        (lognormal, {"method": "chaos"}, "chaos"),
        (lognormal, {"theta_param": 0.8}, "chaos"),
        (lognormal, {"indices": [(), (1,)]}, "chaos"),
        (lognormal, {"extra_parameters": 1}, "chaos"),
        (lognormal, {"solver_tolerance": 0}, "chaos"),
        (lognormal, {"drive": "primal"}, "chaos"),
        (lognormal, {"petsc_options": {"ksp_rtol": 1e-8}}, "chaos"),
        (lognormal, {"petsc_options": {"mean_pc_type": "gamg"}}, "reduced"),
        (lognormal, {}, "reduced"),
    ],
)
def test_the_choice(problem, keywords, expected):
    result = sg.adapt(problem(), **keywords)
    assert result.method == expected
    assert str(result.history).split()[-1] == expected


def test_what_the_reduced_method_cannot_use_is_said():
    with pytest.raises(sg.InputError, match="did you mean 'reduced'"):
        sg.adapt(affine(), method="reduce")
    with pytest.raises(sg.InputError, match="needs method='chaos'"):
        sg.adapt(affine(), method="reduced", drive="dual")
    with pytest.warns(match="ignores.*theta_param") if COMM.rank == 0 else contextlib.nullcontext():
        sg.adapt(affine(), method="reduced", theta_param=0.5)


def test_a_problem_file_chooses_too():
    result = example("heat-sink", "adapt.method=reduced", "adapt.refine=false", tol=1.0)
    assert (result.method, result.settings["refine"]) == ("reduced", False)


def test_a_resumed_run_keeps_its_method_unless_another_is_named(method, folder):
    other = {"chaos": "reduced", "reduced": "chaos"}[method]
    truth = moments(lambda y: np.exp(-0.5 * y), [stats.norm()])
    first = sg.adapt(lognormal(), 0.05, method=method, checkpoint=folder / "run")
    kept = sg.adapt(lognormal(), 2e-3, checkpoint=folder / "run", resume=True)
    changed = sg.adapt(lognormal(), 2e-3, resume=first, method=other)
    assert (kept.method, changed.method) == (method, other)
    assert_statistics(kept, truth)
    assert_statistics(changed, truth)

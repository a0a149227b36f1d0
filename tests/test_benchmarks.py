"""What the benchmarks rest on: a fair race, and stopwatches that find their functions."""

import os
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from scipy import stats

import sgfem_dolfinx as sg

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def benchmarks_in_reach(monkeypatch):
    """Importing them limits the threads, which later tests must not inherit."""
    monkeypatch.syspath_prepend(Path(__file__).parent.parent)
    with mock.patch.dict(os.environ):
        yield


@pytest.mark.filterwarnings("ignore:the modes that num_modes cuts off")
@pytest.mark.parametrize("name", ["heat-sink", "cookies", "fourier", "lognormal-mild", "lognormal"])
def test_the_rivals_solve_our_problems(name):
    from benchmarks.race.cases import CASES
    from benchmarks.race.points import sobol_points
    from benchmarks.race.solver import goals

    case = CASES[name]()
    result = sg.adapt(case.problem(), std_rtol=0.03)
    y = sobol_points(case.laws, 6, seed=0)
    differences = goals(result.primal.mesh, case.equation, y) - result.quantity(y)
    assert np.abs(differences).mean() < 3 * result.error_estimate
    for ours, theirs in zip(result.quantity.distributions, case.laws, strict=False):
        assert (ours.mean(), ours.std()) == pytest.approx((theirs.mean(), theirs.std()))


def test_the_replay_gives_what_dakota_returns_when_stopped():
    from importlib.util import find_spec

    from benchmarks.race.dakota_replay import replay
    from benchmarks.race.dakota_runs import run_dakota

    if find_spec("dakota") is None:
        pytest.skip("needs the extra `benchmarks`")
    laws = [stats.beta(2, 5, 1, 2), stats.uniform(-1, 2), stats.truncnorm(-1, 1, 2, 0.5)]

    def goal(y):
        return np.exp(y @ [0.9, 0.7, 0.5])

    steps = list(replay(laws, goal, run_dakota(laws, goal, 100, most_solves=200).trials))
    for count in (1, 4, len(steps)):
        stopped = run_dakota(laws, goal, count, np.inf)
        assert stopped.statistics == pytest.approx(steps[count - 1], rel=1e-6)


def test_a_run_passes_every_stopwatch():
    from benchmarks.phases import phases

    problem, settings = sg.read_problem("l-shape")
    with phases() as by_phase:
        sg.adapt(problem, **{**settings, "max_levels": 2})
    assert [phase for phase, seconds in by_phase.items() if seconds == 0] == []

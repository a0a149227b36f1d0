"""Random scripts in the plane, against quadrature over plain solves on graded meshes."""

import gc

import numpy as np
import pytest
from plane_problems import KINDS, draw
from plane_runs import errors, run
from plane_truths import stored, truth

pytestmark = pytest.mark.filterwarnings("ignore:.*chance")
TRUTHS = stored()
QUICK = range(len(KINDS))


def assert_within_three_estimates(seed, method):
    result = run(seed, method)
    gc.collect()  # meshes hold communicators, of which MPI has few
    if result.status == "limit":
        assert "corner to corner" in result.message
        return []
    assert result.converged, result.message
    by_goal = errors(result, TRUTHS[seed])
    for goal in by_goal:
        assert max(goal.mean, goal.deviation) < 3, (seed, draw(seed).kind, goal)
    return by_goal


@pytest.mark.ranks
@pytest.mark.parametrize("seed", QUICK[::-1])
def test_one_problem_of_each_kind(seed, method):
    assert assert_within_three_estimates(seed, method)


@pytest.mark.properties
@pytest.mark.parametrize("kind", KINDS)
def test_the_estimates_of_a_kind_are_neither_too_low_nor_far_too_high(kind, method):
    seeds = [seed for seed in TRUTHS if draw(seed).kind == kind]
    by_seed = [assert_within_three_estimates(seed, method) for seed in seeds]
    assert sum(map(bool, by_seed)) >= 0.9 * len(seeds)
    worst = [max(goal.mean, goal.deviation) for by_goal in by_seed for goal in by_goal]
    assert np.median(worst) > 1 / 5


@pytest.mark.properties
def test_the_stored_truths_are_those_of_their_script():
    for name, (mean, deviation, _) in truth(draw(2)).items():
        assert TRUTHS[2][name][:2] == pytest.approx([mean, deviation], rel=1e-6)

"""Random scripts that only the reduced method takes, against quadrature over plain solves."""

import gc

import numpy as np
import pytest
from general_problems import KINDS, kind_of, run, stored, truth
from plane_runs import errors

TRUTHS = stored()


def worst_errors(seed):
    result = run(seed)
    gc.collect()  # meshes hold communicators, of which MPI has few
    assert result.converged, (seed, result.message)
    worst = [max(goal.mean, goal.deviation) for goal in errors(result, TRUTHS[seed])]
    assert max(worst) < 3, (seed, worst)
    return worst


@pytest.mark.properties
@pytest.mark.parametrize("kind", KINDS)
def test_the_estimates_of_a_kind_are_neither_too_low_nor_far_too_high(kind):
    seeds = [seed for seed in TRUTHS if kind_of(seed) == kind and seed < 20]
    assert np.median([error for seed in seeds for error in worst_errors(seed)]) > 1 / 20


@pytest.mark.properties
def test_the_stored_truths_are_those_of_their_script():
    for name, (mean, deviation, _) in truth(0).items():
        assert TRUTHS[0][name][:2] == pytest.approx([mean, deviation], rel=1e-6)

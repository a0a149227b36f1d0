"""The paper's three experiments to their full tolerances."""

import functools
import itertools
import json

import pytest
from helpers import example, python

import sgfem_dolfinx as sg

# The groups in which indices arrive, from the paper's Tables 3 and 4.
GROUPS = {
    "l-shape": ["01 2", "001 11", "0001 101 21 3", "00001 02 1001 201 31", "000001 011 10001 12 4"],
    "slit": [
        "01 2",
        "001 11 3",
        "0001 101 21",
        "00001 1001 201 4",
        "000001 011 02 10001 2001 301 31",
    ],
}
# Tolerance; unknowns and goal of an independent NumPy implementation; the paper's reference goal.
BANDS = {
    "square": (7e-6, 405_314, -3.179587e-3, -3.180377e-3),
    "l-shape": (1e-5, 638_740, 1.789574e-2, 1.789774e-2),
    "slit": (6e-4, 648_900, 1.444770, 1.44497),
}
full_run = functools.cache(example)


@pytest.mark.parametrize("name", BANDS)
def test_bands(name):
    result, (tol, dofs, goal, reference) = full_run(name), BANDS[name]
    assert result.converged
    assert result.error_estimate <= tol
    assert dofs / 2 <= result.history[-1].dofs <= 2 * dofs
    assert result.goal_value == pytest.approx(goal, abs=tol / 10)
    gain = 1.5 if name == "square" else 2
    assert gain * abs(result.corrected_goal_value - reference) < abs(result.goal_value - reference)


@pytest.mark.parametrize("name", GROUPS)
def test_index_groups(name):
    result = full_run(name)
    sizes = sorted(set(result.history["indices"]))
    groups = [result.indices[start:stop] for start, stop in itertools.pairwise(sizes)]
    assert [" ".join(sorted("".join(map(str, nu)) for nu in group)) for group in groups] == GROUPS[
        name
    ]


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_the_whole_l_shape_run_is_the_same_on_several_ranks(tmp_path, ranks):
    python("-m", "sgfem_dolfinx", "run", "l-shape", "--output", tmp_path, ranks=ranks, check=True)
    facts, alone = json.loads((tmp_path / "summary.json").read_text()), full_run("l-shape")
    assert facts["total_dofs"] == alone.history["dofs"].sum()
    assert sg.IndexSet(facts["indices"]) == alone.indices
    assert facts["goal_value"] == pytest.approx(alone.goal_value, rel=1e-8)


def test_p2_needs_a_third_of_the_unknowns():
    linear, quadratic = full_run("l-shape"), example("l-shape", "space.degree=2")
    error = abs(linear.goal_value - BANDS["l-shape"][3])
    enough = [row.dofs for row in quadratic.history if abs(row.goal - BANDS["l-shape"][3]) <= error]
    assert 3 * enough[0] <= linear.history[-1].dofs

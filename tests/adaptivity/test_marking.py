import numpy as np
import pytest
from helpers import COMM

import sgfem_dolfinx as sg

pytestmark = pytest.mark.ranks


def on_all_ranks(rule, values, parameter):
    """The last rank gets nothing, if there are several."""
    parts = [*np.array_split(values, max(COMM.size - 1, 1)), values[:0]]
    return np.concatenate(COMM.allgather(rule(parts[COMM.rank], parameter, COMM)))


@pytest.mark.parametrize("seed", range(8))
def test_rules_agree_with_sorting(seed):
    generator = np.random.default_rng(seed)
    values, theta = (
        10 ** generator.uniform(-seed - 1, 0, 200) * 10.0 ** (30 * seed - 120),
        generator.random(),
    )
    ranked = np.sort(values)[::-1]
    count = np.searchsorted(np.cumsum(ranked), theta * ranked.sum()) + 1
    assert np.array_equal(
        on_all_ranks(sg.rules.doerfler, values, theta), values >= ranked[count - 1]
    )
    assert np.array_equal(on_all_ranks(sg.rules.largest, values, 17), values >= ranked[16])
    expected = np.sqrt(values) >= (1 - theta) * np.sqrt(ranked[0])
    assert np.array_equal(on_all_ranks(sg.rules.maximum, values, theta), expected)


@pytest.mark.parametrize("rule", [sg.rules.doerfler, sg.rules.maximum])
def test_ties_and_extremes(rule):
    values = np.array([1, 3 + 1e-13, 0, 3, 3 - 1e-13, 2])
    assert on_all_ranks(rule, values, 0.1).tolist() == [False, True, False, True, True, False]
    assert not on_all_ranks(rule, values, 0).any()
    assert on_all_ranks(rule, values, 1).all()
    assert not on_all_ranks(rule, 0 * values, 0.5).any()


def test_a_bulk_that_is_met_exactly_takes_no_more():
    values = np.array([0.3, 0.1, 0.2])
    assert on_all_ranks(sg.rules.doerfler, values, 0.5).tolist() == [True, False, False]

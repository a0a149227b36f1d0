"""A finished run's solutions hold every parameter that matters to a goal."""

import contextlib

import pytest
from helpers import COMM, largest, moments, rod
from scipy import stats

import sgfem_dolfinx as sg
from sgfem_dolfinx.chaos import final_fields

pytestmark = pytest.mark.ranks
LAWS = {"k": stats.uniform(0.99, 0.02), "c": stats.uniform(0.99, 0.02), "f": stats.norm(1, 0.1)}


def problem():
    """u is f times a function that k and c hardly change."""
    mesh = sg.domains.unit_square(COMM)
    return sg.Problem(mesh, "where(x < 0.5, k, c)", "f", 1, degree=2, parameters=LAWS)


def spread(field):
    return largest(field.std().x.array) / largest(field.mean().x.array)


@pytest.mark.parametrize("options", [{"mean_pc_type": "gamg"}, None], ids=["multigrid", "direct"])
def test_the_solution_varies_with_a_load_that_no_index_uses(options, folder):
    result = sg.adapt(problem(), rtol=0.01, petsc_options=options)
    assert result.indices.num_parameters < 3
    assert len(result.indices) == result.history[-1].indices
    result.save(folder / "run")
    for run in (result, sg.load(folder / "run")):
        assert run.indices == result.indices
        assert spread(run.primal) == pytest.approx(0.1, rel=0.02)


def test_a_resumed_run_goes_on_from_the_last_levels_own_indices():
    whole = sg.adapt(problem(), rtol=1e-4)
    resumed = sg.adapt(problem(), rtol=1e-4, resume=sg.adapt(problem(), rtol=0.01))
    assert resumed.indices == whole.indices
    assert resumed.history["dofs"].tolist() == whole.history["dofs"].tolist()


@pytest.mark.parametrize("kind", ["affine", "lognormal"])
def test_the_modes_of_a_field_that_only_the_quantity_had(kind):
    """At the rod's end u is the quantity: the mean of 1 / a over four layers."""
    layers = [f"0.05 * (x > {i / 4} and x < {(i + 1) / 4})" for i in range(4)]
    if kind == "affine":
        field = sg.fields.affine(1, layers)
        deviation = moments(lambda y: 1 / (1 + 0.05 * y), [stats.uniform(-1, 2)])[1] / 2
    else:
        field = sg.fields.lognormal(log_mean=0, modes=layers)
        deviation = stats.lognorm(0.05).std() / 2
    result = sg.adapt(rod(field), rtol=0.1, method="chaos")
    assert len(result.indices) == 2
    assert largest(result.primal.std().x.array) == pytest.approx(deviation, rel=0.02)


def test_terms_that_do_not_fit_are_a_warning(monkeypatch):
    def full(*arguments):
        raise sg.LimitError("there is no room")

    monkeypatch.setattr(final_fields, "check_memory", full)
    with pytest.warns(match="no room") if COMM.rank == 0 else contextlib.nullcontext():
        result = sg.adapt(problem(), rtol=0.01)
    assert result.converged
    assert "lacks some terms" in result.warnings[0]
    assert spread(result.primal) < 0.01

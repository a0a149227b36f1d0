"""Forms that are not symmetric."""

import numpy as np
import pytest
import ufl
from helpers import COMM, assert_statistics, diffusion, integral, moments
from jobs import plume
from scipy import stats

import sgfem_dolfinx as sg

pytestmark = [pytest.mark.ranks, pytest.mark.filterwarnings("ignore:the mesh's error")]
#: `plume(48, degree=3).truth((14, 8))`; with 32 squares a side it differs by less than 1e-8.
PLUME = [0.07636375, 0.02865569]


def channel(field, goal, degree=2):
    """-k u'' + 3 u' = 0, with u = 0 at x = 0 and u = 1 at x = 1."""
    return sg.Problem(
        sg.domains.unit_square(COMM, 0.25),
        field,
        0,
        goal,
        boundary=[sg.Dirichlet(on="x < 1e-9"), sg.Dirichlet(1, on="x > 0.999")],
        degree=degree,
        form=lambda k, u, v: diffusion(k, u, v) + 3 * u.dx(0) * v * ufl.dx,
    )


@pytest.mark.parametrize("degree", [1, 2])
def test_a_boundary_layer_and_its_outflow(degree):
    goals = {"mean": sg.Functional(1), "upstream": sg.Functional.outflow("x < 1e-9")}
    law = stats.uniform(0.5, 1)
    problem = channel(sg.fields.affine(0, [1], distribution=law), goals, degree)
    result = sg.adapt(problem, std_rtol=0.02 / degree**6)
    assert "space" in result.history["step"]
    assert_statistics(
        result, moments(lambda k: [k / 3 - 1 / np.expm1(3 / k), 3 / np.expm1(3 / k)], [law])
    )


def test_the_dual_solution_is_the_adjoint_one():
    """-z'' - 3 z' = 1 leans upstream, so its first moment is that of u's mirror image."""
    result = sg.adapt(channel(1, 1), 1e-6)
    x = ufl.SpatialCoordinate(result.dual.mesh)[0]
    points = (np.arange(2000) + 0.5) / 2000
    z = (np.expm1(-3 * points) / np.expm1(-3) - points) / 3
    assert integral(x * result.dual.mean() * ufl.dx) == pytest.approx(np.mean(points * z), rel=1e-3)


def test_convection_in_a_log_normal_field(folder):
    problem = channel(sg.fields.lognormal(log_mean=0, modes=[0.5]), 1)
    result = sg.adapt(problem, std_rtol=5e-3, checkpoint=folder / "run")
    assert_statistics(result, moments(lambda k: k / 3 - 1 / np.expm1(3 / k), [stats.lognorm(0.5)]))
    assert np.array_equal(sg.load(folder / "run").quantity.sample(4), result.quantity.sample(4))
    assert sg.verify(problem, result, 8).surrogate_error < 3 * result.error_estimate


@pytest.mark.parametrize("is_stabilised", [False, True])
def test_a_plume_on_a_kept_mesh(is_stabilised):
    job = plume(is_stabilised=is_stabilised)
    result = sg.adapt(job.problem(), std_rtol=3e-3, refine=False)
    assert_statistics(result, job.truth((9, 5)))


@pytest.mark.parametrize("is_stabilised", [pytest.param(True, marks=pytest.mark.slow), False])
def test_a_plume_on_adapted_meshes(is_stabilised):
    result = sg.adapt(plume(is_stabilised=is_stabilised).problem(), std_rtol=0.02)
    assert result.history[-1].cells > result.history[0].cells
    assert_statistics(result, PLUME)

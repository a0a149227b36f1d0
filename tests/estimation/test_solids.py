"""The estimator's short cuts in 3D, against assembled matrices and a factorisation."""

import dolfinx
import pytest
import ufl
from helpers import COMM

import sgfem_dolfinx as sg
from sgfem_dolfinx.assembly import detail
from sgfem_dolfinx.estimation.safeguards import enriched_solve

pytestmark = pytest.mark.ranks


def beam(width, dilation):
    mesh = dolfinx.mesh.create_box(COMM, [(0, 0, 0), (1, width, width)], (4, 1, 1))
    ratio = dolfinx.fem.Constant(mesh, dilation)

    def elasticity(modulus, u, v):
        strains = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
        return modulus * (strains + ratio * ufl.div(u) * ufl.div(v)) * ufl.dx

    return sg.Problem(
        mesh,
        sg.fields.affine("1 + x / 2", [0.2, "0.1 * sin(3 * x)"]),
        sg.Functional.boundary([0, 1e-3, 0], on="x > 0.99999"),
        sg.Functional([0, 1e6, 2e6]),
        boundary=[sg.Dirichlet(on="x < 1e-9")],
        degree=2,
        form=elasticity,
        shape=(3,),
    )


def errors(problem):
    found = sg.estimate(sg.solve(sg.Discretization(problem, [(1,), (0, 1)])))
    return found, [found.primal.space, found.dual.space, found.corrected_goal_value]


@pytest.mark.long
def test_actions_give_the_residuals_of_matrices(monkeypatch):
    problem = beam(0.25, 0.75)
    _, by_actions = errors(problem)
    monkeypatch.setattr(detail, "_SMALL_ELEMENT", 1000)
    assert errors(problem)[1] == pytest.approx(by_actions, rel=1e-6)


@pytest.mark.parametrize(("width", "dilation"), [(0.25, 5000.0), (0.002, 50.0), (0.25, 15.0)])
def test_two_levels_find_the_energy_of_a_factorisation(width, dilation, monkeypatch):
    """The first two are too hard for them, though the second's residuals fall quickly."""
    problem = beam(width, dilation)
    found, by_two_levels = errors(problem)
    assert found.safeguards["enriched solve"] > 0.01
    monkeypatch.setitem(enriched_solve._CG, "ksp_max_it", 0)
    assert errors(problem)[1] == pytest.approx(by_two_levels, rel=1e-3)

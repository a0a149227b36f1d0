"""Which facets a `dirichletbc` holds, where its nodes cover more than were meant."""

import warnings

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM
from scripts import BOTTOM, LEFT, RIGHT, TOP, conduction, rectangle

import sgfem_dolfinx as sg
from sgfem_dolfinx.mesh.readings import Readings
from sgfem_dolfinx.model.script_conditions import ScriptConditions
from sgfem_dolfinx.problem import model_of

pytestmark = pytest.mark.ranks


def fixed_at(space, where):
    return fem.dirichletbc(0.0, fem.locate_dofs_geometrical(space, where), space)


def on_walls(x):
    return np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 0.5)


def on_floor_or_roof(x):
    return np.isclose(x[1], 0) | np.isclose(x[1], 1)


def held_count(problem):
    """The number of facets that any condition holds."""
    model = model_of(problem)
    held = np.logical_or.reduce([fixed.part.facets(model.grid) for fixed in model.fixed])
    return COMM.allreduce(np.count_nonzero(held))


def warnings_of(problem):
    return model_of(problem).grid.warnings


def heated_lid():
    """A cube with cold walls. Two triangles each of its lid and floor have only nodes of those."""
    mesh = dolfinx.mesh.create_unit_cube(COMM, 2, 2, 2)
    space = fem.functionspace(mesh, ("P", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    lid = ufl.conditional(ufl.SpatialCoordinate(mesh)[2] > 0.999, 1, 0) * v * ufl.ds
    a = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return sg.Problem.from_forms(a, lid, [fixed_at(space, on_walls)], lid)


@pytest.mark.slow
def test_a_lid_between_cold_walls_stays_free():
    m, n = np.meshgrid(*[np.arange(1, 400, 2) * np.pi] * 2)
    decay = np.hypot(m, n)
    truth = np.sum(64 / (m * n) ** 2 / (decay * np.tanh(decay)))
    problem = heated_lid()
    assert held_count(problem) == 32
    result = sg.adapt(problem, rtol=0.02)
    assert result.converged and not result.warnings
    assert result.goal_value == pytest.approx(truth, abs=3 * result.error_estimate)


def test_the_ends_of_a_strip_one_cell_thick():
    s = rectangle(cells=(4, 1))
    a, load = conduction(s) * s.dx, s.v * s.dx
    both = [fixed_at(s.space, on_floor_or_roof)]
    with warnings.catch_warnings(action="ignore"):
        open_ends = sg.Problem.from_forms(a, load, both, load)
        assert held_count(open_ends) == 10
        (message,) = sg.adapt(open_ends).warnings
        assert "facet at (0, 0.5) and 1 more" in message and "of its own" in message
        loaded_end = sg.Problem.from_forms(a, s.v * s.ds(LEFT), both)
        assert held_count(loaded_end) == 9 and "facet at (1, 0.5)," in warnings_of(loaded_end)[0]
    # Both ways to follow the advice.
    held_ends = sg.Problem.from_forms(a, load, [*both, s.fix(0.0, LEFT), s.fix(0.0, RIGHT)])
    assert held_count(held_ends) == 10 and not warnings_of(held_ends)
    free_ends = sg.Problem.from_forms(a, load, [s.fix(0.0, BOTTOM), s.fix(0.0, TOP)])
    assert held_count(free_ends) == 8 and not warnings_of(free_ends)


@pytest.mark.slow
def test_a_formula_frees_only_the_facet_that_it_is_written_for():
    s = rectangle()
    a, is_in_gap = conduction(s) * s.dx, abs(s.x[0] - 0.375) < 0.125
    floor = [s.fix(0.0, BOTTOM)]
    heater = ufl.conditional(ufl.And(is_in_gap, s.x[1] < 0.5), 1, 0) * s.v * ufl.ds
    problem = sg.Problem.from_forms(a, heater, floor)
    assert held_count(problem) == 3 and not warnings_of(problem)
    with warnings.catch_warnings(action="ignore"):
        problem = sg.Problem.from_forms(a, ufl.conditional(is_in_gap, 1, 0) * s.v * ufl.ds, floor)
    assert held_count(problem) == 4 and "(0.375, 0)" in warnings_of(problem)[0]


@pytest.mark.slow
def test_a_traction_frees_only_its_own_component():
    s = rectangle(cells=(4, 1), shape=(2,))
    (traction,) = s.constants([0, 1])
    dofs = fem.locate_dofs_geometrical(s.space, on_floor_or_roof)
    a = ufl.inner(ufl.grad(s.u), ufl.grad(s.v)) * s.dx
    load = ufl.dot(traction, s.v) * s.ds((LEFT, RIGHT))
    with warnings.catch_warnings(action="ignore"):
        model = model_of(
            sg.Problem.from_forms(a, load, fem.dirichletbc(np.zeros(2), dofs, s.space))
        )
    counts = [COMM.allreduce(fixed.part.facets(model.grid).sum()) for fixed in model.fixed]
    assert counts == [10, 8] and len(model.grid.warnings) == 1


def test_the_corners_of_a_free_face_stay_free():
    space = fem.functionspace(dolfinx.mesh.create_unit_cube(COMM, 2, 2, 2), ("P", 1))
    conditions = ScriptConditions(space, [], [])
    (walls,) = conditions.read([fixed_at(space, on_walls)], {}, Readings())
    assert COMM.allreduce(len(walls.on)) == 32 and not conditions.warnings()

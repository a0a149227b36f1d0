"""Functions that interpolate data: their error is counted with `data=`, else warned of."""

import re
import warnings

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, assert_statistics, largest, moments, wall
from scipy import stats
from scripts import BOTTOM, LEFT, RIGHT, TOP, conduction, rectangle

import sgfem_dolfinx as sg
from sgfem_dolfinx import compat
from sgfem_dolfinx.data.functions import polynomials
from sgfem_dolfinx.estimation.script_data.defects import cell_defects, facet_defects
from sgfem_dolfinx.mesh.grid import starting_grid

pytestmark = pytest.mark.ranks


def bowl(x):
    return 1 + x[0] ** 2 + 2 * x[1] ** 2


def growth(x):
    return np.exp(2 * x[0])


def interpolant(mesh, element, data):
    function = fem.Function(fem.functionspace(mesh, element))
    function.interpolate(data)
    return function


def on_all_sides(s, value):
    return [fem.dirichletbc(value, wall(s.space).dof_indices()[0])]


def warned_size(problem, **tolerances):
    """The result, and the size of the effect that its one warning names."""
    with warnings.catch_warnings(action="ignore"):
        result = sg.adapt(problem, **tolerances)
    (message,) = result.warnings
    return result, float(re.search(r"by about (\S+),", message)[1])


def assert_honest(result, truth):
    errors = np.abs(result.history["goal"] - truth)
    assert result.converged and not result.warnings, result.message
    assert np.all(errors <= 3 * result.history["estimate"]), errors / result.history["estimate"]


def test_boundary_values_as_the_fenicsx_tutorial_writes_them():
    """The solution is the bowl, whose mean is 2."""
    s = rectangle(cells=(8, 8))
    u_D = fem.Function(s.space)
    u_D.interpolate(bowl)
    forms = (conduction(s) * s.dx, -6 * s.v * s.dx, on_all_sides(s, u_D), s.v * s.dx)
    result, size = warned_size(sg.Problem.from_forms(*forms), tol=1e-3)
    assert "data={u_D: callable}" in result.warnings[0]
    assert size == pytest.approx(result.corrected_goal_value - 2, rel=0.3)
    assert_honest(sg.adapt(sg.Problem.from_forms(*forms, data={u_D: bowl}), 5e-4), 2)
    assert not sg.adapt(sg.Problem.from_forms(*forms, data={u_D: None}), 1e-3).warnings
    assert not sg.adapt(sg.Problem.from_forms(*forms), 0.1).warnings


def rod(place, element):
    """Problems in x alone, with f = exp(2 x) in one place: the forms, f and the true goal."""
    s = rectangle(degree=2)
    f, e = interpolant(s.mesh, element, growth), np.exp(2)
    a, end = conduction(s) * s.dx, s.v * s.ds(RIGHT)
    a, load, goal, truth = {
        "coefficient": (f * conduction(s) * s.dx, end, end, (1 - 1 / e) / 2),
        "resistance": (conduction(s) / f * s.dx, end, end, (e - 1) / 2),
        "source": (a, f * s.v * s.dx, end, (e + 1) / 4),
        "gradient": (a, f.dx(0) * s.v * s.dx, end, (e + 1) / 2),
        "flux": (a, f * s.v * s.ds(TOP), end, (e + 1) / 4),
        "goal": (a, end, f * s.v * s.dx, (e + 1) / 4),
        "offset": (a, end, (s.v + f) * s.dx, e / 2),
        "density": (a, end, sg.Functional(f), (e + 1) / 4),
    }[place]
    return (a, load, [s.fix(0.0, LEFT)], goal), f, truth


PLACES = [
    ("coefficient", ("DG", 0)),
    ("coefficient", ("P", 1)),
    ("resistance", ("P", 1)),
    ("source", ("DG", 0)),
    ("source", ("P", 2)),
    ("gradient", ("P", 1)),
    ("flux", ("P", 1)),
    ("goal", ("DG", 1)),
    ("offset", ("P", 1)),
    ("density", ("P", 1)),
]


@pytest.mark.parametrize(
    ("place", "element"),
    [*(pytest.param(*case, marks=pytest.mark.slow) for case in PLACES), ("source", ("P", 1))],
    ids=str,
)
def test_data_in_forms_and_goals(place, element):
    forms, f, truth = rod(place, element)
    assert_honest(sg.adapt(sg.Problem.from_forms(*forms, data={f: growth}), 1e-5), truth)
    result, size = warned_size(sg.Problem.from_forms(*forms), tol=1e-5)
    assert size == pytest.approx(abs(result.goal_value - truth), rel=0.5)


@pytest.mark.slow
def test_the_effect_of_a_smooth_coefficient_in_constants_on_degree_1():
    s = rectangle()
    k, end = interpolant(s.mesh, ("DG", 0), growth), s.v * s.ds(RIGHT)
    problem = sg.Problem.from_forms(k * conduction(s) * s.dx, end, [s.fix(0.0, LEFT)], end)
    result, size = warned_size(problem, tol=2e-4)
    assert size == pytest.approx(abs(result.goal_value + np.expm1(-2) / 2), rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("contrast", [1e-3, 10, 1e3])
def test_a_jump_that_crosses_cells(contrast):
    def layers(x):
        return np.where(x[0] < 0.41, 1, contrast)

    s = rectangle()
    k, bcs = interpolant(s.mesh, ("DG", 0), layers), [s.fix(0.0, LEFT), s.fix(1.0, RIGHT)]
    forms = (k * conduction(s) * s.dx, None, bcs, sg.Functional.outflow(bcs[0]))
    result = sg.adapt(sg.Problem.from_forms(*forms, data={k: layers}), rtol=0.03)
    assert_honest(result, 1 / (0.41 + 0.59 / contrast))
    assert result.safeguards["fitted data"] > 0.3


@pytest.mark.slow
def test_an_energy_estimate_counts_the_data_too():
    """u' = 0.41 - x up to the jump, and 0 past it."""

    def step(x):
        return np.where(x[0] < 0.41, 1.0, 0.0)

    s = rectangle(degree=2)
    f = interpolant(s.mesh, ("DG", 0), step)
    forms = (conduction(s) * s.dx, f * s.v * s.dx, [s.fix(0.0, LEFT)])
    result = sg.adapt(sg.Problem.from_forms(*forms, data={f: step}), 1e-3)
    assert result.converged and "fitted data" in result.safeguards
    errors = np.abs(result.history["energy"] - np.sqrt(0.41**3 / 3))
    assert np.all(errors < 3 * result.history["estimate"])


@pytest.mark.slow
@pytest.mark.parametrize("is_field", [True, False])
def test_uncertain_factors_and_resuming(is_field, folder):
    """The mean load is zero, so all of the data's effect is in the deviation."""
    s = rectangle(degree=2)
    k, q = s.constants(1, 0)
    f, g = (interpolant(s.mesh, ("P", 1), growth) for _ in range(2))
    laws = [stats.lognorm(0.2) if is_field else stats.uniform(0.7, 0.6), stats.norm(0, 1)]
    modulus = sg.fields.lognormal(log_mean=0, modes=[0.2]) if is_field else laws[0]
    forms = (
        k * f * conduction(s) * s.dx,
        q * g * s.v * s.dx,
        [s.fix(0.0, LEFT)],
        s.v * s.ds(RIGHT),
    )
    random, path = {k: modulus, q: laws[1]}, folder / "run"
    truth = moments(lambda k, q: q / k * (np.exp(2) - 3) / 4, laws)

    def problem(**data):
        return sg.Problem.from_forms(*forms, random, **data)

    data = {f: growth, g: growth}
    first = sg.adapt(problem(data=data), 4e-5, checkpoint=path)
    with pytest.raises(sg.InputError, match="belongs to another problem"):
        sg.adapt(problem(), 1e-5, checkpoint=path, resume=True)
    result = sg.adapt(problem(data=data), 1e-5, checkpoint=path, resume=True)
    assert_statistics(result, truth)
    assert 32 < first.history[-1].cells < result.history[-1].cells
    assert sg.verify(problem(data=data), sg.load(path), 8).surrogate_error < 3e-5
    plain, size = warned_size(sg.Problem.from_forms(*forms, random, data={f: growth}), tol=1e-3)
    assert size == pytest.approx(abs(plain.quantity.std() - truth[1]), rel=0.3)


@pytest.mark.slow
def test_the_mean_of_a_field():
    s = rectangle(degree=2)
    k, end = interpolant(s.mesh, ("P", 1), growth), s.v * s.ds(RIGHT)
    forms = (k * conduction(s) * s.dx, end, [s.fix(0.0, LEFT)], end)
    random = {k: sg.fields.affine(k, [lambda x: 0.2 * growth(x)])}
    truth = moments(lambda y: (1 - np.exp(-2)) / 2 / (1 + 0.2 * y), [stats.uniform(-1, 2)])
    assert_statistics(
        sg.adapt(sg.Problem.from_forms(*forms, random, data={k: growth}), 1e-5), truth
    )
    result, size = warned_size(sg.Problem.from_forms(*forms, random), tol=1e-4)
    assert size == pytest.approx(abs(result.goal_value - truth[0]), rel=0.3)


@pytest.mark.slow
def test_vectors_and_components_on_a_raised_flat_mesh():
    """Both components are harmonic, and they hold the mesh's height z = 2."""

    def displacement(x):
        return (x[2] * np.exp(x[0]) * np.cos(x[1]), x[0] ** 2 - x[1] ** 2 + x[2])

    def second(x):
        return displacement(x)[1]

    plane = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    rows = slice(None if COMM.rank == 0 else 0)
    cells, x = (
        compat.geometry_dofmap(plane).astype(np.int64),
        plane.geometry.x + np.array([0, 0, 2]),
    )
    domain = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(3,)))
    s = rectangle(mesh=dolfinx.mesh.create_mesh(COMM, cells[rows], e=domain, x=x[rows]), shape=(2,))
    whole, part = fem.Function(s.space), fem.Function(s.space.sub(1).collapse()[0])
    whole.interpolate(displacement)
    part.interpolate(second)
    pairs = fem.locate_dofs_topological((s.space.sub(1), part.function_space), 1, s.sides[TOP])
    bcs = [s.fix(whole, side) for side in (LEFT, RIGHT, BOTTOM, TOP)]
    bcs.append(fem.dirichletbc(part, pairs, s.space.sub(1)))
    a, goal = ufl.inner(ufl.grad(s.u), ufl.grad(s.v)) * s.dx, ufl.dot(whole, s.v) * s.dx
    problem = sg.Problem.from_forms(a, None, bcs, goal, data={whole: displacement, part: second})
    truth = 2 * np.expm1(2) * (1 / 2 + np.sin(2) / 4) + 4 + 8 / 45
    assert_honest(sg.adapt(problem, 1e-3), truth)


def test_bad_data():
    s = rectangle()
    f, spare = (interpolant(s.mesh, ("P", 1), bowl) for _ in range(2))
    g = fem.Function(s.space)
    g.interpolate(lambda x: bowl(x) * (x[0] < 1e-9))  # right where the condition reads it
    forms = (conduction(s) * s.dx, f * s.v * s.dx, [s.fix(g, LEFT)])
    for data, message in [
        ([f], "must be a dict"),
        ({s.constants(1)[0]: bowl}, "whole Functions"),
        ({f: 1.0}, "data of f must be a callable"),
        ({f: s.x[0]}, "UFL expression can stand in the forms"),
        ({interpolant(rectangle().mesh, ("P", 1), bowl): bowl}, "another mesh"),
        ({spare: bowl}, "spare is in data, but none of the forms"),
        ({f: lambda x: x[:2]}, r"data of f: .* must have shape \(\d+,\), not \(2, "),
        ({f: lambda x: 1j * x[0]}, "data of f: the callable must return real"),
        ({f: lambda x: 1 / np.round(x[0], 9)}, "data of f is not finite"),
        ({f: lambda x: bowl(x) + x[0] / 100}, "f differs from its data by up to 0.01,"),
        ({g: lambda x: bowl(x) + x[1] / 50}, "g differs from its data by up to 0.02,"),
    ]:
        with pytest.raises(sg.InputError, match=message):
            sg.Problem.from_forms(*forms, data=data)
    sg.Problem.from_forms(*forms, data={g: bowl})

    def on_the_end(x):
        return 1.0 * np.isclose(x[0], 1)

    f.interpolate(on_the_end)
    with pytest.raises(sg.InputError, match=r"another value on the boundary at \(1, 0.125\)"):
        sg.Problem.from_forms(forms[0], f * s.v * s.ds, forms[2], data={f: on_the_end})


def test_a_sweep_must_change_a_function_and_its_callable_together():
    s, level = rectangle(), 1.0

    def ramp(x):
        return level * x[0]

    g = fem.Function(s.space)
    g.interpolate(ramp)
    forms = (conduction(s) * s.dx, None, on_all_sides(s, g), s.v * s.dx)
    problem = sg.Problem.from_forms(*forms, data={g: ramp})
    level = 3.0
    with pytest.raises(sg.InputError, match="g differs from its data"):
        sg.adapt(problem)
    g.interpolate(ramp)
    assert sg.adapt(problem).goal_value == pytest.approx(1.5)


@pytest.mark.parametrize("dim", [3, 2])
def test_no_defect_is_seen_in_exact_data_or_in_materials(dim):
    square, cube = dolfinx.mesh.create_unit_square, dolfinx.mesh.create_unit_cube
    mesh = square(COMM, 8, 8) if dim == 2 else cube(COMM, 4, 4, 4)
    grid = starting_grid(mesh)

    def defects(element, data):
        function = interpolant(mesh, element, data)
        polynomials(function, grid)
        if element[0] == "DG":
            return [cell_defects(grid, function)]
        on_facets = facet_defects(grid, function, grid.data["exterior"], element[1] + 1)
        return [cell_defects(grid, function), on_facets]

    for element, data in [
        (("P", 1), lambda x: 300 + x[0] - 2 * x[1]),
        (("P", 2), bowl),
        (("P", 1), lambda x: np.abs(x[0] - 0.5)),
        (("P", 2), lambda x: np.maximum(x[0] - 0.5, 0) ** 2),
        (("DG", 0), lambda x: np.where(np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.3, 10, 1)),
        (("DG", 0), lambda x: 1 + np.floor((8 if dim == 2 else 4) * x[0])),
        (("DG", 0), lambda x: 2 + np.sin(1e4 * x[0] + 777 * x[1] ** 2 + 313 * x[2])),
    ]:
        assert all(defect is None for defect in defects(element, data))
    # At the middle of an edge of length h, x^2 is h^2 / 4 below its interpolant.
    for defect in defects(("P", 1), lambda x: x[0] ** 2):
        assert largest(defect) == pytest.approx((1 / 8 if dim == 2 else 1 / 4) ** 2 / 4)


def test_one_function_as_the_value_of_several_conditions():
    """The solution is the bowl, whose mean is 2. The sides have different numbers of facets."""
    s = rectangle(cells=(8, 5))
    value = fem.Function(s.space)
    value.interpolate(bowl)
    bcs = [s.fix(value, side) for side in (LEFT, RIGHT, BOTTOM, TOP)]
    problem = sg.Problem.from_forms(conduction(s) * s.dx, -6 * s.v * s.dx, bcs, s.v * s.dx)
    result, size = warned_size(problem, tol=1e-3)
    assert size == pytest.approx(result.corrected_goal_value - 2, rel=0.3)

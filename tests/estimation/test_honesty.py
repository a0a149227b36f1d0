"""Ways in which a wrong number could pass as converged."""

import re

import dolfinx
import numpy as np
import pytest
import ufl
from helpers import COMM, DATA, assert_reliable, diffusion, example, mesh_from

import sgfem_dolfinx as sg
from sgfem_dolfinx.estimation.safeguards.blind_spots import contrast
from sgfem_dolfinx.system import memory

pytestmark = pytest.mark.ranks

ROD = [sg.Dirichlet(on=lambda x: x[0] < 1e-9)]  # with f = 1, u = (x - x^2 / 2) / a


def square():
    return sg.domains.unit_square(COMM)


def assert_covered(result, truth, constant=3):
    errors = np.abs(result.history["goal"] - truth)
    assert result.converged, result.message
    assert np.max(errors / result.history["estimate"]) < constant


@pytest.mark.parametrize(
    ("coefficient", "message"),
    [
        (sg.fields.affine(1, [0.5, 0.5]), "reaches 0 at"),
        (sg.fields.affine(1, [0.1, 0, 0, 0, "1.5 * x * y"]), r"reaches -0.6 at \(1, 1\)"),
        (sg.fields.affine(1, [1.1], distribution={"name": "beta", "a": 3, "b": 2}), "reaches -0.1"),
        (sg.fields.fourier(1, 0.9, 1.1), "must stay positive"),
        ("x", r"reaches 0 at \(0, "),
        (lambda x: np.log(x[0] - 0.2), r"coefficient is not finite at \(0\.\d+, .*: it is nan"),
        (sg.fields.affine(1, [np.inf]), "mode 1 of the coefficient is not finite"),
    ],
)
def test_bad_coefficients(coefficient, message):
    with pytest.raises(sg.InputError, match=message):
        sg.adapt(sg.Problem(square(), coefficient, 1, 1), 1e-5)


def test_positivity_is_pointwise():
    field = sg.fields.affine(1, ["0.9 * (x < 0.5)", "0.9 * (x > 0.5)"])
    assert sg.adapt(sg.Problem(square(), field, 1)).converged


@pytest.mark.parametrize("radius", [0.3, 1e-3, 1e-7])
@pytest.mark.parametrize("point", [(0.37, 0.41), (0.5, 0.5), (0.31, 0.47, 0.6)])
def test_any_mollifier_is_found_and_has_unit_mass(point, radius):
    mesh = square() if len(point) == 2 else sg.domains.unit_cube(COMM, 0.5)
    goal = sg.Functional.point_value(point, radius=radius)
    problem = sg.Problem(mesh, 1.0, goal=goal, boundary=[sg.Dirichlet("1 + x")])
    assert sg.adapt(problem).goal_value == pytest.approx(1 + point[0], abs=1e-4 * radius + 1e-10)


def test_a_tiny_mollifier_converges_to_the_point_value():
    goal = sg.Functional.point_value((0.37, 0.41), radius=1e-3)
    result = sg.adapt(sg.Problem(square(), 1.0, 1.0, goal, boundary=ROD), 2e-3)
    assert_reliable(result, 0.37 - 0.37**2 / 2, constant=1)


@pytest.mark.parametrize(
    "goal",
    [
        sg.Functional.point_value((-0.5, -0.5), radius=0.2),
        "x > 7",
        0,
        sg.Functional(flux=["x < -1", 0]),
    ],
)
def test_a_goal_outside_the_domain_is_an_error(goal):
    with pytest.raises(sg.InputError, match="misses the domain"):
        sg.adapt(sg.Problem(sg.domains.l_shape(COMM), 1, 1, goal), 1e-3)


def test_data_that_jumps_inside_cells():
    """u is exact from the start, so mu zeta = 0 and only quadrature is left."""
    cut = 0.3337
    result = sg.adapt(sg.Problem(square(), 1, 1, f"x < {cut}", boundary=ROD, degree=2), 8e-6)
    assert result.converged
    assert np.all(
        np.abs(result.history["goal"] - cut**2 / 2 + cut**3 / 6) < result.history["estimate"]
    )


def test_a_source_that_the_detail_space_cannot_see():
    """Its moments against all hat functions of the first two meshes vanish."""
    mesh, source = sg.domains.unit_square(COMM, 0.5), "sin(8 * pi * x) * sin(8 * pi * y)"
    result = sg.adapt(sg.Problem(mesh, 1, source), 4e-3)
    errors = np.sqrt(0.25 / (128 * np.pi**2) - result.history["energy"] ** 2)
    assert result.converged
    assert np.all(errors < 3 * result.history["estimate"]), errors / result.history["estimate"]


@pytest.mark.parametrize(
    "modes", [lambda m: 0.5 * (m == 2), lambda m: 0.5 * (m == 9), [0] * 39 + [0.5]]
)
def test_idle_modes_hide_nothing(modes):
    problem = sg.Problem(square(), sg.fields.affine(1, modes), 1, 1, boundary=ROD, degree=2)
    result = sg.adapt(problem, 1e-4)
    assert result.converged
    assert result.goal_value == pytest.approx(np.log(3) / 3, abs=2e-4)


def test_limits_keep_the_results_so_far(monkeypatch):
    levels = example("l-shape", max_levels=3)
    assert (levels.status, len(levels.history), levels.converged) == ("limit", 3, False)
    assert "max_levels" in levels.message
    dofs = example("l-shape", max_dofs=100)
    assert (dofs.status, dofs.history[-1].dofs, dofs.history[-1].step) == ("limit", 80, "stop")
    assert dofs.primal.apply(sg.Functional(flux=["x - y > 1.5", 0])).mean() == pytest.approx(
        dofs.goal_value
    )
    monkeypatch.setattr(memory, "machine_memory", lambda: 2e6)
    small = example("l-shape", tol=1e-30)
    assert small.status == "limit"
    assert "of memory" in small.message


def test_a_failing_solver_is_reported():
    with pytest.raises(sg.SolverError, match=r"DIVERGED_(MAX_IT|ITS)"):
        example("l-shape", petsc_options={"ksp_max_it": 1})
    result = example(
        "l-shape", "mesh.h=0.125", petsc_options={"ksp_max_it": 15}, solver_tolerance=0
    )
    assert (result.status, result.converged) == ("solver failed", False)
    assert result.goal_value == pytest.approx(0.0177, abs=3e-4)


def test_a_solver_that_stops_early_does_not_converge():
    problem = sg.Problem(square(), sg.fields.affine(1, [0.9]), 1, 1, boundary=ROD, degree=2)
    indices = sg.IndexSet.total_degree(1, 30)
    result = sg.adapt(problem, 1e-6, indices=indices, petsc_options={"ksp_type": "preonly"})
    assert result.status == "stalled"
    assert "linear solver" in result.message


@pytest.mark.parametrize(
    ("space", "param", "reason"), [(0, 1, "theta_space"), (1, 0, "theta_param")]
)
def test_a_run_without_progress_says_why(space, param, reason):
    result = example(
        "l-shape",
        "coefficient.amplitude=0.9",
        "coefficient.decay=9",
        theta_space=space,
        theta_param=param,
    )
    assert result.status == "stalled"
    assert reason in result.message


def test_a_rule_that_marks_nothing_stalls():
    result = example("l-shape", marking=lambda indicators, theta, comm: indicators < 0)
    assert (result.status, len(result.history)) == ("stalled", 1)


def test_data_without_finite_energy_does_not_converge():
    result = sg.adapt(sg.Problem(square(), 1, boundary=[sg.Dirichlet("x > 0.3")]), 0.01)
    assert not result.converged


def test_singular_problems():
    with pytest.raises(sg.InputError, match="no part of the boundary has a Dirichlet"):
        sg.Problem(square(), 1, 1, boundary=[sg.Neumann(1)])
    with pytest.raises(sg.InputError, match="singular"):
        sg.adapt(sg.Problem(square(), 1.1, 1, boundary=[], form=diffusion))
    islands = mesh_from(
        [(0, 0), (1, 0), (0, 1), (2, 0), (3.1, 0.1), (2.2, 1)], [(0, 1, 2), (3, 4, 5)]
    )
    with pytest.raises(sg.InputError, match="singular"):
        sg.adapt(sg.Problem(islands, 1, 1, boundary=ROD))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"boundary": [sg.Dirichlet(on="inlte")]}, "did you mean 'inlet'"),
        ({"boundary": [sg.Robin(1, on="joint")]}, "inside the domain"),
        ({"boundary": [sg.Dirichlet(on=lambda x: x[0] > 5)]}, "selects no facet"),
        ({"boundary": [sg.Dirichlet(on="ends"), sg.Neumann(1, on="inlet")]}, "shares facets"),
        ({"source": "region('stel')"}, "did you mean 'steel'"),
        ({"source": {"all": 1, "foam": 2}}, "overlap"),
        ({"source": lambda x: x}, "must have shape"),
        ({"goal": sg.Functional(flux=[1, 2, 3])}, "list of 2 components"),
        ({"goal": sg.Functional.point_value((0, 0, 1), radius=1)}, "2 coordinates"),
        ({"degree": 3}, "at most 2"),
    ],
)
def test_bad_problems(options, message):
    with pytest.raises(sg.InputError, match=message):
        sg.Problem(sg.read_mesh(DATA / "layers-4.1-text.msh", COMM), 1, **options)


def test_an_error_in_one_corner_is_raised_on_all_ranks():
    def source(x):
        if np.any(x[0] + x[1] > 1.95):
            raise KeyError("the user's own")
        return x[0]

    with pytest.raises(KeyError, match="the user's own"):
        sg.adapt(sg.Problem(square(), 1, source))


@pytest.mark.parametrize(
    ("interface", "high", "degree"), [(0.3, 100, 1), (0.251, 2, 1), (0.26, 1.1, 1), (0.26, 5, 2)]
)
def test_an_interface_that_the_mesh_does_not_follow(interface, high, degree):
    """Two layers in series; the left one has the conductivity 1 + y / 2."""
    field = sg.fields.affine(f"1 + {high - 1} * (x > {interface})", [f"0.5 * (x < {interface})"])
    boundary = [sg.Dirichlet(on=lambda x: x[0] < 1e-9), sg.Neumann(1, on=lambda x: x[0] > 1 - 1e-9)]
    goal = sg.Functional.boundary_mean(lambda x: x[0] > 1 - 1e-9)
    result = sg.adapt(sg.Problem(square(), field, 0, goal, boundary=boundary, degree=degree), 2e-3)
    assert_covered(result, interface * np.log(3) + (1 - interface) / high)


def test_smooth_data_and_interfaces_on_edges_are_no_jumps():
    field = sg.fields.affine("2 + (x > 0.5 + 1e-12)", ["0.3 * sin(20 * x * y)", "0.2 * (y > 0.25)"])
    blocks = sg.Discretization(sg.Problem(square(), field, 1))._level.system
    assert not contrast(blocks, blocks.margins[0], 2).any()


@pytest.mark.parametrize(
    ("mean", "modes", "degree", "tol", "truth"),
    [
        (1, [0, "0.5 * cos(8 * pi * x)"], 1, 0.01, np.arcsin(0.5) / 0.5),
        ("1 + 0.9 * cos(16 * pi * x)", [], 1, 0.5, 0.19**-0.5),
        (1, [0, "0.9 * cos(8 * pi * x)"], 1, 0.05, np.arcsin(0.9) / 0.9),
        (1, [0, "0.9 * cos(12 * pi * x)"], 2, 0.05, np.arcsin(0.9) / 0.9),
    ],
)
def test_a_coefficient_that_oscillates_within_cells(mean, modes, degree, tol, truth):
    """With a unit flux through the rod, the outlet's value is the mean of 1 / a."""
    boundary = [*ROD, sg.Neumann(1, on=lambda x: x[0] > 1 - 1e-9)]
    goal = sg.Functional.boundary_mean(lambda x: x[0] > 1 - 1e-9)
    field = sg.fields.affine(mean, modes)
    result = sg.adapt(sg.Problem(square(), field, 0, goal, boundary=boundary, degree=degree), tol)
    assert_covered(result, truth)


@pytest.mark.parametrize("size", [0.99, 0.999])
def test_a_coefficient_that_comes_close_to_zero(size):
    problem = sg.Problem(square(), sg.fields.affine(1, [size]), 1, 1, boundary=ROD, degree=2)
    result = sg.adapt(problem, 0.03, max_levels=100)
    assert result.converged
    assert abs(result.goal_value - np.arctanh(size) / size / 3) < 3 * result.error_estimate


@pytest.mark.parametrize(
    ("aspect", "degree"), [(1.5, 1), (1.5, 2), (2, 1), (10, 1), (100, 1), (100, 2)]
)
def test_stretched_cells(aspect, degree):
    mesh = dolfinx.mesh.create_rectangle(COMM, [(0, 0), (1, 1 / aspect)], (4, 4))
    field, wave = sg.fields.affine(1, [0.5]), "sin(2.5 * pi * x)"
    problem = sg.Problem(mesh, field, wave, f"{aspect} * {wave}", boundary=ROD, degree=degree)
    assert_covered(sg.adapt(problem, 5e-4), np.log(3) / 2 / (2.5 * np.pi) ** 2)


@pytest.mark.parametrize("options", [None, {"mean_pc_type": "gamg"}])
def test_a_thin_plate(options):
    mesh = dolfinx.mesh.create_box(COMM, [(0, 0, 0), (1, 1, 0.02)], (4, 4, 1))
    problem = sg.Problem(mesh, sg.fields.affine(1, [0.5]), 1, 50, boundary=ROD)
    assert_covered(sg.adapt(problem, 2e-3, petsc_options=options), np.log(3) / 3)


def test_an_anisotropic_form():
    def form(a, u, v):
        return a * (u.dx(0) * v.dx(0) + 100 * u.dx(1) * v.dx(1)) * ufl.dx

    problem = sg.Problem(square(), sg.fields.affine(1, [0.5]), 1, 1, boundary=ROD, form=form)
    assert_covered(sg.adapt(problem, 1e-3), np.log(3) / 3)


def test_dirichlet_data_that_jumps_is_named():
    problem = sg.Problem(square(), 1, 0, 1, boundary=[sg.Dirichlet("y > 1 - 1e-14")])
    result = sg.adapt(problem, 1e-9)
    assert not result.converged
    assert re.search(r"cells at \([01], 1\) are too small.*Dirichlet data jumps", result.message)
    assert result.goal_value == pytest.approx(0.25, abs=0.01)


def test_a_narrow_peak_in_a_ufl_goal():
    """u = 1 + x is exact from the start, so only quadrature is left."""
    mesh, width = square(), 0.02
    offset = ufl.SpatialCoordinate(mesh) - ufl.as_vector([0.37, 0.41])
    peak = ufl.exp(-ufl.dot(offset, offset) / width**2) / (np.pi * width**2)
    goal = sg.Functional.from_form(lambda v: peak * v * ufl.dx)
    result = sg.adapt(sg.Problem(mesh, 1, goal=goal, boundary=[sg.Dirichlet("1 + x")]), 1e-3)
    assert_covered(result, 1.37)


@pytest.mark.parametrize(
    ("data", "mean"), [("max(0, 1 - abs(y - 0.31) / 0.05)", 0.05), ("sin(8 * pi * y)^2", 0.5)]
)
def test_dirichlet_data_between_the_nodes(data, mean):
    """With the other sides insulated, the mean of u is that of its data."""
    boundary = [sg.Dirichlet(data, on=lambda x: x[0] < 1e-9)]
    assert_covered(sg.adapt(sg.Problem(square(), 1, 0, 1, boundary=boundary), mean / 10), mean)


def test_boundary_data_that_is_rounding_noise_is_not_chased():
    sizes = []

    def flux(x):
        sizes.append(x.shape[1])
        return np.sin(np.pi * x[0] / 0.3)

    mesh = dolfinx.mesh.create_rectangle(COMM, [(0, 0), (0.3, 1)], (2, 4))
    boundary = [*ROD, sg.Neumann(flux, on=lambda x: x[0] > 0.3 - 1e-9)]
    sg.adapt(sg.Problem(mesh, 1, 1, boundary=boundary))
    assert 0 < COMM.allreduce(sum(sizes)) < 1000


def test_a_callback_that_fails_on_one_rank_fails_on_all():
    def callback(result):
        if COMM.rank == COMM.size - 1:
            raise OSError("the user's disk")

    with pytest.raises(OSError, match="the user's disk"):
        example("l-shape", callback=callback)


def test_a_mode_whose_tail_underflows_is_no_jump():
    field = sg.fields.affine(1, ["0.5 * exp(-1000 * ((x - 0.3)^2 + (y - 0.3)^2))"])
    result = sg.adapt(sg.Problem(sg.domains.unit_square(COMM, 1 / 16), field, 1, 1), 1e-3)
    assert_covered(
        result, 0.0351443
    )  # the torsion of a square, which so small a mode hardly changes


def test_degree_one_on_equilateral_triangles():
    """A hexagonal bar, whose torsion constant 4 Q is 1.0355. Bisection makes its cells obtuse."""
    nodes = [(i, j) for i in range(-5, 6) for j in range(-5, 6) if abs(i + j) <= 5]
    shapes = ([(0, 0), (1, 0), (0, 1)], [(0, 0), (-1, 0), (0, -1)])
    cells = [[(i + di, j + dj) for di, dj in shape] for i, j in nodes for shape in shapes]
    cells = [list(map(nodes.index, cell)) for cell in cells if set(cell) <= set(nodes)]
    mesh = mesh_from(np.array(nodes) @ [(1, 0), (0.5, 0.75**0.5)] / 5, cells)
    assert_reliable(sg.adapt(sg.Problem(mesh, 1, 1, 1), 1e-4), 1.0355 / 4)

"""Statistics, fields, files and pictures of a finished run."""

from xml.etree import ElementTree

import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, deterministic, diffusion, example, gauss, integral, largest, wall
from matplotlib.figure import Figure

import sgfem_dolfinx as sg

pytestmark = pytest.mark.ranks


def test_statistics_equal_quadrature_over_deterministic_solves():
    mesh = sg.domains.unit_square(COMM)
    problem = sg.Problem(mesh, sg.fields.affine(1, ["0.4 * x", "0.3 * y^2"]), 1, "x")
    solution = sg.solve(sg.Discretization(problem, sg.IndexSet.total_degree(2, 14)))
    field, quantity, space = solution.primal, solution.quantity, solution.primal.function_space
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
    y, samples = fem.Constant(mesh, np.zeros(2)), []
    form = diffusion(1 + 0.4 * x[0] * y[0] + 0.3 * x[1] ** 2 * y[1], u, v)
    for y.value[:], _ in gauss(2, 6):
        solved = deterministic(form, v * ufl.dx, [wall(space)])
        samples.append([integral(x[0] * solved * ufl.dx), *solved.x.array])
    assert quantity(y.value) == pytest.approx(samples[-1][0], rel=1e-7)
    assert largest(field.at(y.value).x.array - solved.x.array) < 1e-8

    values, weights = np.reshape(samples, (6, 6, -1)), np.polynomial.legendre.leggauss(6)[1] / 2
    given_first = np.einsum("j,ijn->in", weights, values)
    mean = weights @ given_first
    variance = np.einsum("i,j,ijn->n", weights, weights, (values - mean) ** 2)
    first = weights @ (given_first - mean) ** 2 / np.where(variance > 0, variance, 1)
    assert quantity.mean() == pytest.approx(mean[0], rel=1e-9)
    assert quantity.variance() == pytest.approx(variance[0], rel=1e-6)
    assert quantity.sobol_first()[0] == pytest.approx(first[0], rel=1e-6)
    assert quantity.sobol_total()[1] == pytest.approx(1 - first[0], rel=1e-5)
    assert largest(field.variance().x.array - variance[1:]) < 1e-10
    assert largest(field.sobol_first(1).x.array - first[1:]) < 1e-5
    assert largest(field.sobol_total(2).x.array - (1 - first[1:]) * (variance[1:] > 0)) < 1e-5


@pytest.fixture(scope="module")
def heat_sink():
    return example("heat-sink", tol=0.03)


def test_other_functionals_apply_to_a_finished_run(heat_sink):
    field = heat_sink.primal
    again = field.apply(sg.Functional.boundary_mean("chip"))
    chip = sg.Discretization(sg.read_problem("heat-sink", COMM)[0])
    solution = sg.solve(chip)
    assert solution.primal.apply(sg.Functional.boundary_mean("chip")).coefficients == pytest.approx(
        solution.quantity.coefficients
    )
    assert again.mean() == pytest.approx(heat_sink.goal_value, abs=heat_sink.error_estimate / 10)
    assert "no dual solution" in repr(again)
    with pytest.raises(sg.InputError, match="no dual solution"):
        again.exceedance_range(70)
    assert field.apply(sg.Functional.boundary_mean(lambda x: x[1] < 1e-9)).mean() == pytest.approx(
        25
    )
    y, v = [2.2, 0.24, 3.92], ufl.TestFunction(field.function_space)
    slope = integral(field.at(y).dx(1) * ufl.dx)
    assert field.apply(sg.Functional(flux=[0, -1]))(y) == pytest.approx(slope)
    assert field.apply(v.dx(1) * ufl.dx)(y) == pytest.approx(slope)
    parts = [field.apply({name: 1}).mean() for name in ("copper", "paste", "aluminium")]
    assert sum(parts) == pytest.approx(integral(field.mean() * ufl.dx))


def test_cell_indicators_sum_to_the_estimate(heat_sink):
    last = heat_sink.history[-1]
    for name, expected in (("primal", last.mu_space), ("dual", last.zeta_space)):
        assert COMM.allreduce(np.sum(heat_sink.indicators(name).x.array ** 2)) == pytest.approx(
            expected**2
        )


def test_samples_are_the_same_on_all_ranks(heat_sink):
    values = heat_sink.quantity.sample(20_000, seed=3)
    assert np.array_equal(values, COMM.bcast(values))
    assert values.std() == pytest.approx(heat_sink.quantity.std(), rel=0.02)


def test_tables(heat_sink):
    assert heat_sink.history._repr_html_().count("<tr>") == len(heat_sink.history) + 1
    assert f"<td>{heat_sink.goal_value:.9g}</td>" in heat_sink._repr_html_()
    assert len(str(heat_sink.history).splitlines()) == len(heat_sink.history) + 1


def pieces(path):
    whole = path.parent / ElementTree.parse(path).find(".//DataSet").get("file")
    files = [whole.parent / piece.get("Source") for piece in ElementTree.parse(whole).iter("Piece")]
    assert len(files) == COMM.size
    return map(meshio.read, files)


@pytest.mark.parametrize(("dim", "degree", "vector"), [(2, 1, False), (2, 2, True), (3, 2, False)])
def test_paraview_files_read_back(folder, dim, degree, vector, method):
    """With the form u v, the solution is the source (1 + y_1) w, which lies in the space."""

    def w(x):
        return x[0] * x[1] + x[2] if degree == 2 else x[0] + 2 * x[1]

    mesh = (sg.domains.unit_square if dim == 2 else sg.domains.unit_cube)(COMM, 0.5)
    data = [w, lambda x: -w(x)] if vector else w
    problem = sg.Problem(
        mesh,
        1,
        sg.Functional.affine(data, [data]),
        boundary=[],
        degree=degree,
        form=lambda a, u, v: a * ufl.inner(u, v) * ufl.dx,
        shape=(2,) * vector,
    )
    sg.adapt(problem, method=method).export(folder / "u.pvd")
    COMM.barrier()
    cells = 0
    for piece in pieces(folder / "u.pvd"):
        exact = np.outer(w(piece.points.T), [1, -1, 0] if vector else [1])
        fields = {"mean": exact, "variance": exact**2 / 3, "std": abs(exact) / 3**0.5}
        for name, values in fields.items():
            assert piece.point_data[name].reshape(exact.shape) == pytest.approx(values, abs=1e-9)
        assert "indicator" in piece.cell_data
        nodes = piece.points[piece.cells[0].data]
        if degree == 2:  # VTK lists the midpoint of the edge 0-1 right after the vertices
            assert nodes[:, dim + 1] == pytest.approx(nodes[:, :2].mean(axis=1))
        cells += len(nodes)
    assert cells == (8 if dim == 2 else 48)


def test_charts_show_the_numbers(heat_sink):
    axes = Figure().subplots(2, 2).ravel()
    assert heat_sink.history.plot(axes[0], reference=70.78) is axes[0]
    lines = {line.get_label(): line.get_ydata() for line in axes[0].lines}
    assert lines["error estimate"] == pytest.approx(heat_sink.history["estimate"])
    assert lines["true error"] == pytest.approx(abs(70.78 - heat_sink.history["goal"]))
    assert sg.plots.indices(heat_sink, axes[1]).lines[0].get_ydata()[-1] == len(heat_sink.indices)
    bars = sg.plots.sobol(heat_sink.quantity, axes[2]).patches
    assert [bar.get_width() for bar in bars[3:]] == pytest.approx(heat_sink.quantity.sobol_total())
    assert (
        sg.plots.density(heat_sink.quantity, axes[3]).lines[0].get_xdata()[0]
        == heat_sink.goal_value
    )


@pytest.mark.parametrize("domain", [sg.domains.l_shape, sg.domains.unit_cube])
def test_maps_show_the_whole_domain_on_every_rank(domain):
    mesh = domain(COMM, 0.5)
    function = fem.Function(fem.functionspace(mesh, ("P", 1)))
    function.interpolate(lambda x: x[0] + 3 * x[2])
    cut = "z" if mesh.topology.dim == 3 else None
    picture = sg.plots.field(function, Figure().subplots(), pixels=40, cut=cut).images[0]
    image, (left, right, *_) = picture.get_array(), picture.get_extent()
    assert image.count() == (1200 if domain is sg.domains.l_shape else 1600)
    x = left + (right - left) * (np.arange(40) + 0.5) / 40
    assert image[-1].data == pytest.approx(x + 1.5 * (mesh.topology.dim == 3), abs=1e-3)
    ink = sg.plots.mesh(mesh, Figure().subplots(), pixels=200, cut=cut).images[0].get_array()
    assert ink[-1].all() and 0.02 < ink.mean() < 0.15


@pytest.mark.parametrize("cell_type", ["tetrahedron", "hexahedron"])
def test_a_surface_hides_what_is_behind_it(cell_type):
    mesh = dolfinx.mesh.create_unit_cube(COMM, 2, 3, 2, dolfinx.mesh.CellType[cell_type])
    function = fem.Function(fem.functionspace(mesh, ("P", 2)))
    # It is zero on the three faces in view, and only there.
    function.interpolate(lambda x: (1 - x[0]) * x[1] * (1 - x[2]))
    ax = sg.plots.field(function, Figure().subplots(), pixels=40, cut=("y", 1))
    assert (ax.get_title(), ax.get_ylabel()) == ("f at y = 1", "z")
    assert ax.images[0].get_array()[0, 0] == pytest.approx((1 - 1 / 80) ** 2, abs=1e-4)
    assert sg.plots.field(function, Figure().subplots(), pixels=40).get_title() == "f at z = 0.5"
    function.interpolate(lambda x: x[2] + 100 * (1 - x[0]) * x[1] * (1 - x[2]))
    surface = sg.plots.field(function, Figure().subplots(), pixels=40).images[0].get_array()
    assert surface.min() < 0.05 and surface.max() == pytest.approx(1)
    for cut in ("w", ("x", 2)):
        with pytest.raises(sg.InputError, match="cut"):
            sg.plots.mesh(mesh, Figure().subplots(), cut=cut)


def test_a_field_on_an_interval_is_a_curve():
    function = fem.Function(fem.functionspace(dolfinx.mesh.create_unit_interval(COMM, 5), ("P", 2)))
    function.interpolate(lambda x: x[0] ** 2)
    (line,) = sg.plots.field(function, Figure().subplots(), pixels=20).lines
    assert np.array(line.get_ydata()) == pytest.approx(((np.arange(20) + 0.5) / 20) ** 2)

"""Quantiles of the solution, and statistics of expressions in it, against closed forms."""

import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, DATA, rod, wall
from scipy import stats

import sgfem_dolfinx as sg
from sgfem_dolfinx.cli import main

pytestmark = [pytest.mark.ranks, pytest.mark.filterwarnings("ignore:the mesh is kept")]


def x_of(function):
    return function.function_space.tabulate_dof_coordinates()[:, 0]


def loaded(result, folder):
    result.save(folder / "run.sgfem")
    return sg.load(folder / "run.sgfem")


def this_ranks_piece(folder):
    COMM.barrier()
    return meshio.read(folder / f"solution_p{COMM.rank}_000000.vtu")


def test_the_quantiles_and_the_exceedance_of_a_rod(method, folder):
    """u is x / k."""
    law = stats.uniform(1, 1)
    result = sg.adapt(rod("k", parameters={"k": law}), std_rtol=1e-3, method=method)
    u = loaded(result, folder).primal
    quantile, exceedance = u.quantile(0.9), u.exceedance(0.4)
    assert quantile.x.array == pytest.approx(x_of(quantile) / 1.1, abs=3e-3)
    assert exceedance.x.array == pytest.approx(law.cdf(x_of(exceedance) / 0.4), abs=0.01)
    with pytest.raises(sg.InputError, match="at most 1"):
        u.quantile(95)


def test_the_flux_through_a_random_field_is_certain(method):
    problem = rod(sg.fields.lognormal(log_mean=0.3, modes=["0.2 * (x < 0.5)", 0.1]))
    result = sg.adapt(problem, std_rtol=1e-3, method=method)
    flux = sg.field_of(problem, result, lambda a, v: -a * ufl.grad(v), "flux")
    assert np.abs(flux.mean().x.array.reshape(-1, 2) - (-1, 0)).max(initial=0) < 2e-3
    assert flux.std().x.array == pytest.approx(0, abs=5e-3)
    slope = sg.field_of(problem, result, lambda v: v.dx(0)).std()
    expected = [stats.lognorm(s, scale=np.exp(-0.3)).std() for s in (0.1, 0.05**0.5)]
    extremes = [COMM.allreduce(slope.x.array.min(), min), COMM.allreduce(slope.x.array.max(), max)]
    assert extremes == pytest.approx(expected, rel=5e-3)
    with pytest.raises(sg.InputError, match="gradient of a random field"):
        sg.field_of(problem, result, lambda a, v: a.dx(0))


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_the_stress_in_a_hanging_bar(cell, folder):
    """Under its weight w the stress is w (1 - x), whatever the modulus is."""
    mesh = dolfinx.mesh.create_unit_square(COMM, 4, 2, dolfinx.mesh.CellType[cell])
    cells = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[0] < 0.5 + 1e-9)
    tagged = sg.TaggedMesh(mesh, dolfinx.mesh.meshtags(mesh, 2, cells, 7))
    space = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
    u, v, uh = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    modulus, weight, area = (fem.Constant(mesh, value) for value in (9.0, 9.0, 3.0))

    def stress(u):
        return modulus * ufl.sym(ufl.grad(u))

    a = area * ufl.inner(stress(u), ufl.grad(v)) * ufl.dx
    law = stats.gumbel_r(5, 1)
    random = {modulus: stats.lognorm(0.3), weight: law}
    bcs = [wall(space, lambda x: x[0] < 1e-9)]
    problem = sg.Problem.from_forms(
        a, area * weight * v[0] * ufl.dx, bcs, uh[0] * ufl.dx, random, mesh=tagged
    )
    result = loaded(sg.adapt(problem, std_rtol=0.01), folder)

    size = ufl.sqrt(ufl.inner(stress(uh), stress(uh))) * area / 3
    field = sg.field_of(problem, result, size, "stress")
    functions = [field.mean(), field.std(), field.quantile(0.99), field.at({"weight": 2})]
    for function, value in zip(functions, [law.mean(), law.std(), law.ppf(0.99), 2], strict=True):
        assert function.x.array == pytest.approx(value * (1 - x_of(function)), rel=5e-3, abs=1e-6)
    tensor = sg.field_of(problem, result, stress(uh), "tensor").mean()
    expected = np.outer(law.mean() * (1 - x_of(tensor)), [1, 0, 0, 0]).ravel()
    assert tensor.x.array == pytest.approx(expected, abs=0.01)

    further = [*functions, tensor, field.exceedance(3), result.primal.quantile(0.5)]
    result.export(folder / "solution.pvd", further)
    piece = this_ranks_piece(folder)
    x = piece.points[:, 0]
    assert piece.point_data["stress_mean"].ravel() == pytest.approx(law.mean() * (1 - x), abs=0.01)
    assert {"mean", "tensor_mean", "stress_exceedance_3", "quantile_0.5"} < piece.point_data.keys()
    centres = x[piece.cells[0].data].mean(axis=1)
    assert np.array_equal(piece.cell_data["cell_tags"][0].ravel(), np.where(centres < 0.5, 7, -1))
    with pytest.raises(sg.InputError, match="two exported Functions have the name 'mean'"):
        result.export(folder / "solution.pvd", result.primal.mean())
    with pytest.raises(sg.InputError, match="not on the result's"):
        result.export(folder / "solution.pvd", uh)


def test_a_scripts_functions_follow_the_refinement(method):
    """The flux through two layers is 1 - x."""
    mesh = sg.domains.unit_square(COMM, 0.5)
    space = fem.functionspace(mesh, ("Lagrange", 1))
    u, v, uh = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    layers, stranger = (fem.Function(fem.functionspace(mesh, ("DG", 0))) for _ in range(2))
    layers.interpolate(lambda x: 1 + 4 * (x[0] > 0.5))
    k = fem.Constant(mesh, 1.0)
    a = k * layers * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    bcs = [wall(space, lambda x: x[0] < 1e-9)]
    problem = sg.Problem.from_forms(a, v * ufl.dx, bcs, v * ufl.dx, {k: stats.uniform(1, 0.5)})
    result = sg.adapt(problem, rtol=1e-3, method=method)
    x = ufl.SpatialCoordinate(mesh)
    mean = sg.field_of(problem, result, k * layers * uh.dx(0) + x[0]).mean()
    assert result.history[-1].cells > 50
    assert mean.x.array == pytest.approx(1, abs=0.15)
    with pytest.raises(sg.InputError, match="has not come along"):
        sg.field_of(problem, result, stranger * uh)
    with pytest.raises(sg.InputError, match="without a measure"):
        sg.field_of(problem, result, uh * ufl.dx)


def test_the_command_exports_the_fields_that_a_file_asks_for(folder):
    text = f"""
        mesh = {{file = '{(DATA / "layers-4.1-text.msh").as_posix()}'}}
        parameters = {{wall = {{distribution = "normal", mean = 20, std = 2}}}}
        coefficient = {{value = 1}}
        boundary = {{tag = "inlet", dirichlet = "wall"}}
        fields = {{quantiles = [0.975], thresholds = 22}}
    """
    if COMM.rank == 0:
        (folder / "problem.toml").write_text(text)
    assert main(["run", str(folder / "problem.toml"), "--output", str(folder / "out")]) == 0
    piece = this_ranks_piece(folder / "out" / "paraview")
    assert piece.point_data["quantile_0.975"] == pytest.approx(23.92, abs=0.01)
    assert piece.point_data["exceedance_22"] == pytest.approx(stats.norm.sf(1), abs=1e-3)
    assert len(COMM.allreduce(set(piece.cell_data["cell_tags"][0].ravel()), set.union)) == 2

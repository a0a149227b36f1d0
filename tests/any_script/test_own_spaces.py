"""Scripts whose space the package does not refine."""

import warnings

from mpi4py import MPI

import basix.ufl
import dolfinx
import meshio
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from helpers import COMM, assert_statistics, diffusion, integral, largest, moments, wall
from jobs import (
    Job,
    bracket,
    constants,
    functions,
    helmholtz,
    interior_penalty,
    measure,
    mixed_poisson,
    poisson,
    stokes,
)
from matplotlib.figure import Figure
from scipy import stats

import sgfem_dolfinx as sg

pytestmark = [pytest.mark.ranks, pytest.mark.filterwarnings("ignore:the mesh is kept")]


def square(cell_type, n=4):
    return dolfinx.mesh.create_unit_square(COMM, n, n, cell_type)


def distorted_quadrilaterals():
    mesh = square(CellType.quadrilateral)
    mesh.geometry.x[:, 0] += 0.3 * mesh.geometry.x[:, 0] * mesh.geometry.x[:, 1]
    return mesh


JOBS = {
    "quadrilaterals": (lambda: poisson(distorted_quadrilaterals(), ("Q", 1)), (7, 3)),
    "degree 3": (lambda: poisson(square(CellType.triangle, 2), ("P", 3)), (7, 3)),
    "hexahedra": (lambda: bracket(degree=1, cell_type=CellType.hexahedron), (4, 4, 2)),
    "interior penalty": (interior_penalty, 5),
    "mixed Poisson": (mixed_poisson, (12, 3)),
    "Stokes": (stokes, (5, 8)),
    "Helmholtz": (lambda: helmholtz(stats.uniform(5, 1.5)), 12),
}


def squares(function):
    return integral(
        ufl.inner(function, function)
        * ufl.SpatialCoordinate(function.function_space.mesh)[0]
        * ufl.dx
    )


def check_job(name, folder):
    make, points = JOBS[name]
    job = make()
    problem = job.problem()
    result = sg.adapt(problem, std_rtol=3e-3, checkpoint=folder / "run")
    assert (result.mesh_error, len(result.warnings)) == (None, 1)
    assert "error is not estimated" in result.warnings[0]
    assert "mesh error" in str(result)
    assert_statistics(result, job.truth(points))

    y = [law.ppf(0.3) for _, law in job.inputs.values()]
    job.solve(y)
    realisation = result.primal.at(y)
    assert realisation.function_space == job.uh.function_space
    assert largest(realisation.x.array - job.uh.x.array) < 0.01 * largest(job.uh.x.array)
    for comm in (COMM, MPI.COMM_SELF):
        loaded = sg.load(folder / "run", comm)
        assert str(loaded) == str(result)
        assert squares(loaded.primal.at(y)) == pytest.approx(squares(realisation), rel=1e-10)
        assert squares(loaded.primal.std()) == pytest.approx(
            squares(result.primal.std()), rel=1e-10
        )
    result.export(folder / "u.pvd")
    assert sg.verify(problem, loaded, 8).warnings == []


@pytest.mark.parametrize("name", ["degree 3", "Stokes", "Helmholtz"])
def test_against_plain_solves(name, folder):
    check_job(name, folder)


def test_quadrilaterals(folder):
    check_job("quadrilaterals", folder)


def test_hexahedra(folder):
    check_job("hexahedra", folder)


def test_an_interior_penalty_form(folder):
    check_job("interior penalty", folder)


def test_a_mixed_poisson_problem(folder):
    check_job("mixed Poisson", folder)


def wall_of_a_house(thickness=stats.uniform(0.2, 0.1)):  # noqa: B008
    """The unit interval stands for a wall of any thickness, with films on both sides."""
    mesh = dolfinx.mesh.create_unit_interval(COMM, 8)
    u, v, uh = functions(fem.functionspace(mesh, ("P", 1)))
    inputs, d, air = constants(mesh, d=thickness, air=stats.norm(0, 4))
    ds = measure("ds", mesh, room=lambda x: x[0] < 1e-9, outside=lambda x: x[0] > 0.999)
    a = diffusion(0.8 / d, u, v) + 8 * u * v * ds(1) + 25 * u * v * ds(2)
    goals = {"loss": 8 * (20 - uh) * ds(1), "radiated": (uh + 273) ** 4 * ds(2)}
    return Job(a, 160 * v * ds(1) + 25 * air * v * ds(2), [], uh, goals, inputs)


def test_an_uncertain_thickness_on_an_interval(folder):
    def quantities(d, air):
        loss = (20 - air) / (1 / 8 + d / 0.8 + 1 / 25)
        return [loss, (air + loss / 25 + 273) ** 4]

    job = wall_of_a_house()
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always")
        first = sg.adapt(job.problem(), std_rtol=0.1, checkpoint=folder / "run")
    assert len(issued) == (COMM.rank == 0)
    result = sg.adapt(job.problem(), std_rtol=1e-4, checkpoint=folder / "run", resume=True)
    assert_statistics(result, moments(quantities, [law for _, law in job.inputs.values()]))
    assert [constant.value for constant, _ in job.inputs.values()] == [0.25, 0]
    with pytest.raises(sg.InputError, match="belongs to another problem"):
        sg.adapt(wall_of_a_house(stats.uniform(0.2, 0.2)).problem(), resume=first)
    v = ufl.TestFunction(result.primal.function_space)
    assert result.primal.apply(v * ufl.dx).mean() == pytest.approx(
        integral(result.primal.mean() * ufl.dx)
    )
    with pytest.raises(sg.InputError, match="not estimated"):
        result.indicators()
    with pytest.raises(sg.InputError, match="interval cells, so the paper's method cannot"):
        sg.adapt(job.problem(), method="chaos")


def test_a_pinned_point():
    """A flux q passes through the square, whose corner (0, 0) is held at zero."""
    mesh = square(CellType.triangle)
    space = fem.functionspace(mesh, ("P", 1))
    u, v, uh = functions(space)
    law = stats.uniform(1, 1)
    _, k = constants(mesh, k=law)
    pin = fem.dirichletbc(
        0.0, fem.locate_dofs_geometrical(space, lambda x: x[0] + x[1] < 1e-9), space
    )
    load = ufl.FacetNormal(mesh)[0] * v * ufl.ds
    goal = sg.Functional.average(uh, over="x > 0.5")
    result = sg.adapt(sg.Problem.from_forms(diffusion(k, u, v), load, [pin], goal, {k: law}), 1e-5)
    assert "pins the point (0, 0)" in result.warnings[0]
    assert_statistics(result, moments(lambda k: 0.75 / k, [law]))


def test_the_export_has_the_deviation_of_a_flux(folder):
    """With the form u . v, the solution is the source f w, for a w that the space holds."""
    mesh = square(CellType.triangle, 2)
    u, v, uh = functions(fem.functionspace(mesh, basix.ufl.element("RT", "triangle", 1)))
    inputs, f = constants(mesh, f=stats.norm(2, 0.5))
    source = f * ufl.dot(ufl.SpatialCoordinate(mesh), v) * ufl.dx
    sg.adapt(Job(ufl.dot(u, v) * ufl.dx, source, [], uh, {}, inputs).problem()).export(
        folder / "u.pvd"
    )
    piece = meshio.read(folder / f"u_p{COMM.rank}_000000.vtu")
    assert piece.point_data["mean"] == pytest.approx(2 * piece.points, abs=1e-6)
    assert piece.point_data["std"] == pytest.approx(0.5 * piece.points, abs=1e-6)


def test_a_resonance_among_the_inputs_ends_the_run():
    result = sg.adapt(helmholtz(stats.uniform(6, 1.4)).problem(), std_rtol=0.01)
    assert not result.converged
    assert "singular somewhere between k = 6." in result.message


def test_what_an_own_space_cannot_take():
    job = poisson(square(CellType.quadrilateral), ("Q", 1))
    (k, _), _ = job.inputs.values()
    with pytest.raises(sg.InputError, match=r"random field.*quadrilateral cells"):
        sg.Problem.from_forms(job.a, job.L, job.bcs, random={k: sg.fields.affine(1, [0.1])})
    with pytest.raises(sg.InputError, match="must be a UFL form"):
        sg.Problem.from_forms(job.a, job.L, job.bcs, sg.Functional.boundary_mean())
    with pytest.raises(sg.InputError, match="singular: check that the boundary conditions"):
        sg.adapt(sg.Problem.from_forms(job.a, job.L))


def test_a_time_step_and_a_nonlinear_equation_get_one_line():
    space = fem.functionspace(square(CellType.quadrilateral), ("Q", 1))
    u, v, uh = functions(space)
    dt, before = 0.1, fem.Function(space)
    a, load = u * v * ufl.dx + diffusion(dt, u, v), (before + dt) * v * ufl.dx
    with warnings.catch_warnings(action="ignore"):
        result = sg.adapt(sg.Problem.from_forms(a, load, [wall(space)], uh * ufl.dx))
    assert "L holds before, and the script has a time step" in result.warnings[0]
    with pytest.raises(sg.InputError, match="nonlinear: a holds"):
        sg.Problem.from_forms(diffusion(1 + uh**2, u, v), load, [wall(space)], uh * ufl.dx)


def test_a_nonlinear_goal_over_the_whole_boundary_leaves_inner_facets_out():
    job = poisson(square(CellType.quadrilateral), ("Q", 1))
    job.goals = {"flux": ufl.dot(ufl.grad(job.uh), ufl.grad(job.uh)) * ufl.ds}
    assert_statistics(sg.adapt(job.problem(), std_rtol=0.01), job.truth((8, 1)))


def test_a_mixed_function_is_drawn_part_by_part():
    mean = sg.adapt(mixed_poisson(3).problem(), std_rtol=0.1).primal.mean()
    with pytest.raises(sg.InputError, match="part by part"):
        sg.plots.field(mean, Figure().subplots())
    assert (
        sg.plots.field(mean.sub(1), Figure().subplots(), pixels=9).images[0].get_array().min() > 0
    )

"""The estimators against the authors' toolbox, and against a mesh that is really refined."""

import json

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, DATA, diffusion, example, mesh_from

import sgfem_dolfinx as sg
from sgfem_dolfinx import fitted
from sgfem_dolfinx.chaos.safeguards import SAFEGUARDS

pytestmark = pytest.mark.ranks

FIELDS = {
    "square": (
        sg.fields.exponential([(-1, -1), (1, 1)], 2, 0.15, 2, distribution="truncated-gaussian"),
        sg.Functional(flux=["x + y < -1", 0]),
        sg.Functional(flux=["x + y > 1", 0]),
    ),
    "l-shape": (sg.fields.fourier(1, 0.547, 2), 1.0, sg.Functional(flux=["x - y > 1.5", 0])),
}


@pytest.mark.parametrize(("name", "thetas"), [("square", (0.5, 0.9)), ("l-shape", (0.3, 0.8))])
def test_one_level_of_the_toolbox(name, thetas):
    data = json.loads((DATA / f"toolbox-{name}.json").read_text())
    problem = sg.Problem(mesh_from(data["points"], data["cells"]), *FIELDS[name])
    solution = sg.solve(sg.Discretization(problem, data["indices"]))
    found = sg.estimate(solution, extra_parameters=1)
    marking = sg.mark(found, theta_space=thetas[0], theta_param=thetas[1])
    ours = {
        "dofs": solution.discretization.dofs,
        "goal": solution.goal_value,
        "energy": solution.energy_norm,
        "mu_space": found.primal.space,
        "mu_param": found.primal.param,
        "zeta_space": found.dual.space,
        "zeta_param": found.dual.param,
        "estimate": found.error_estimate,
        "detail_indices": len(found.detail_indices),
        "marked_edges": COMM.allreduce(marking.edges.sum()),
        "bisected_edges": COMM.allreduce(marking.bisected.sum()),
        "marked_indices": len(marking.indices),
        "rho_space": marking.rho_space,
        "rho_param": marking.rho_param,
    }
    assert ours == pytest.approx({key: data["expected"][key] for key in ours}, rel=2e-5)


@pytest.mark.parametrize("name", ["square", "l-shape"])
def test_first_levels_of_the_toolbox(name):
    rows = json.loads((DATA / f"toolbox-{name}.json").read_text())["first_levels"]
    for row, expected in zip(example(name, max_levels=len(rows)).history, rows, strict=True):
        assert {key: getattr(row, key) for key in expected} == pytest.approx(expected, rel=2e-5)


class ReallyRefined:
    """Dense matrices, on one rank: of P1 after three bisections of every triangle, or of P2."""

    def __init__(self, points, cells, bisect, parts, loads):
        children = []
        for corners in points[cells]:
            longest = np.linalg.norm(
                np.roll(corners, 1, 0) - np.roll(corners, 2, 0), axis=1
            ).argmax()
            a, b, c = np.roll(corners, -longest, axis=0)
            ab, ac, bc = (a + b) / 2, (a + c) / 2, (b + c) / 2
            halves = [(a, ab, bc), (a, bc, ac), (ab, b, bc), (ac, bc, c)]
            children += halves if bisect else [(a, b, c)]
        fine, numbers = np.unique(np.reshape(children, (-1, 2)), axis=0, return_inverse=True)
        mesh = mesh_from(fine, numbers.reshape(-1, 3), MPI.COMM_SELF)
        space = fem.functionspace(mesh, ("P", 1 if bisect else 2))
        u, v, f = (
            ufl.TrialFunction(space),
            ufl.TestFunction(space),
            fem.Function(fem.functionspace(mesh, ("P", 2))),
        )
        self.matrices, self.loads = [], []
        for part in parts:
            f.interpolate(part)
            self.matrices.append(fem.assemble_matrix(fem.form(diffusion(f, u, v))).to_dense())
        for load in loads:
            f.interpolate(load)
            self.loads.append(
                fem.assemble_vector(fem.form((f * v - f * v.dx(1)) * ufl.dx)).array.copy()
            )
        x = space.tabulate_dof_coordinates()[:, :2]
        inside = np.all((x > 1e-9) & (x < 1 - 1e-9), axis=1)
        hats = np.zeros((len(x), len(points)))
        for cell in cells:
            weights = np.linalg.solve(
                np.vstack([points[cell].T, np.ones(3)]), np.vstack([x.T, np.ones(len(x))])
            )
            within = weights.min(axis=0) > -1e-9
            hats[np.ix_(within, cell)] = weights[:, within].T
        old = hats.max(axis=1) > 1 - 1e-9
        self.coarse = hats[:, hats[old & inside].argmax(axis=1)]
        self.detail = np.eye(len(x))[:, inside & ~old]


@pytest.mark.parametrize("form", [None, diffusion])
def test_estimators_equal_those_on_a_refined_mesh(form, monkeypatch):
    # An irregular mesh tests the bisection's geometry best, so here it counts as well shaped.
    monkeypatch.setitem(fitted.WELL_SHAPED_STRETCH, 2, np.inf)
    monkeypatch.delitem(SAFEGUARDS, "coupled details")
    generator = np.random.default_rng(3)
    points = np.indices((5, 5)).reshape(2, -1).T / 4
    points += generator.uniform(-0.06, 0.06, points.shape) * (points % 1 != 0)
    corners = np.arange(25).reshape(5, 5)[:4, :4].ravel()
    cells = np.vstack([corners[:, None] + [0, 5, 6], corners[:, None] + [0, 1, 6]])
    # The generic detail space flattens a mean that varies by more than 30% within a cell.
    parts = [lambda x: 2 + x[0] * x[1], lambda x: 0.6 * x[0] ** 2, lambda x: 0.4 - x[1] / 2]
    loads = [lambda x: 1 + x[0] ** 2, lambda x: x[1] - 3 * x[0] * x[1]]
    functionals = [sg.Functional(f, flux=[0, f]) for f in loads]
    problem = sg.Problem(
        mesh_from(points, cells), sg.fields.affine(parts[0], parts[1:]), *functionals, form=form
    )
    solution = sg.solve(sg.Discretization(problem))
    two_level, hierarchical = (
        sg.estimate(solution, estimator=e) for e in ("two-level", "hierarchical")
    )

    fine = ReallyRefined(points, cells, form is None, parts, loads)
    # The indices 0 and e_1, then the detail indices 2 e_1, e_2 and e_1 + e_2.
    g1, g2 = np.zeros((2, 5, 5))
    g1[0, 1], g1[1, 2], g1[3, 4], g2[0, 3], g2[1, 4] = 3**-0.5, 2 / 15**0.5, *[3**-0.5] * 3
    full = sum(map(np.kron, [np.eye(5), g1 + g1.T, g2 + g2.T], fine.matrices))
    mean = np.kron(np.eye(5), fine.matrices[0])
    xp, yp, xq = (
        np.kron(np.eye(5)[:, k], b)
        for k, b in ((slice(2), fine.coarse), (slice(2), fine.detail), (slice(2, 5), fine.coarse))
    )

    def solved(basis, matrix, load):
        return basis @ np.linalg.solve(basis.T @ matrix @ basis, basis.T @ load)

    rhs = np.kron(np.eye(5)[:, :1], np.array(fine.loads).T)
    galerkin = solved(xp, full, rhs)
    r = rhs - full @ galerkin
    spatial = (yp.T @ r).T @ ((yp.T @ r) / np.diag(yp.T @ mean @ yp)[:, None])
    parametric, coupled = r.T @ solved(xq, mean, r), r.T @ solved(yp, mean, r)
    for i, name in enumerate(("primal", "dual")):
        assert getattr(two_level, name).space ** 2 == pytest.approx(spatial[i, i], rel=1e-9)
        assert getattr(two_level, name).param ** 2 == pytest.approx(parametric[i, i], rel=1e-9)
        assert getattr(hierarchical, name).space ** 2 == pytest.approx(coupled[i, i], rel=1e-9)
    for found, signed in ((two_level, spatial), (hierarchical, coupled)):
        correction = found.corrected_goal_value - solution.goal_value
        assert correction == pytest.approx(signed[0, 1] + parametric[0, 1], rel=1e-6)

    # The theorem: lambda / K mu^2 <= |enriched - u|^2 <= Lambda C mu^2, with K = 3 and C the
    # constant of the splitting into X and the single hat functions.
    gain = solved(np.hstack([xp, yp, xq]), full, rhs[:, 0]) - galerkin[:, 0]
    spread, basis = 1 / 2, np.hstack([fine.coarse, fine.detail])  # sum of max |a_m| over min a_0
    whole, n = basis.T @ fine.matrices[0] @ basis, fine.coarse.shape[1]
    split = np.diag(np.diag(whole))
    split[:n, :n] = whole[:n, :n]
    constant = np.linalg.eigvals(np.linalg.solve(whole, split)).real.max()
    ratio = gain @ full @ gain / two_level.primal.total**2
    assert 1 / (1 + spread) / 3 <= ratio <= constant / (1 - spread)


ROD = [sg.Dirichlet(on="x < 1e-9")]


@pytest.mark.parametrize(
    ("name", "height", "changes"),
    [
        (None, 1, {}),
        ("stretch", 0.7, {"degree": 2, "source": "x * y", "goal": "x * y"}),
        ("enriched solve", 0.01, {}),
        ("Dirichlet data", 1, {"boundary": [sg.Dirichlet("sin(9 * y)", on="x < 1e-9")]}),
        ("near zero", 1, {"coefficient": sg.fields.affine(1, [0.99])}),
        ("unseen modes", 1, {"coefficient": sg.fields.affine(1, lambda m: 0.1 / m**2)}),
        ("blind spots", 1, {"coefficient": "1 + 99 * (x > 0.3)"}),
    ],
)
def test_a_result_names_the_safeguard_that_acted(name, height, changes, monkeypatch):
    mesh = dolfinx.mesh.create_rectangle(COMM, [(0, 0), (1, height)], (4, 4))
    given = {"coefficient": sg.fields.affine(1, [0.1]), "source": 1, "goal": 1, "boundary": ROD}
    problem = sg.Problem(mesh, **given | changes)
    assert list(sg.adapt(problem).safeguards) == [name] * bool(name)
    solution = sg.solve(sg.Discretization(problem))
    found = sg.estimate(solution)
    for each in list(SAFEGUARDS):
        monkeypatch.delitem(SAFEGUARDS, each)
    added = 1 - sg.estimate(solution).error_estimate / found.error_estimate
    assert sum(found.safeguards.values()) == pytest.approx(added, abs=1e-6)

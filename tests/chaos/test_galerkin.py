import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, deterministic, diffusion, integral, largest, wall
from petsc4py import PETSc
from scipy import sparse, special

import sgfem_dolfinx as sg
from sgfem_dolfinx.linalg import kernels, kronecker
from sgfem_dolfinx.stochastic.coupling import Coupling
from sgfem_dolfinx.stochastic.indices import neighbours

pytestmark = pytest.mark.ranks


def test_operator_is_the_kronecker_sum():
    mesh = sg.domains.l_shape(COMM, h=0.5)
    parts = [lambda x: 3 + x[0], lambda x: 0.5 * x[1], lambda x: 0.3 * x[0] - 0.2]
    laws = ["uniform", {"name": "beta", "a": 2, "b": 5}]
    problem = sg.Problem(mesh, sg.fields.affine(parts[0], parts[1:], distribution=laws), 1.0)
    indices = sg.IndexSet.total_degree(2, 2)

    # G_m for the plain y_m, from SciPy's Jacobi polynomials.
    tables = []
    for a, b in ((0, 0), (4, 1)):
        y, weights = special.roots_jacobi(5, a, b)
        values = np.array([special.eval_jacobi(n, a, b, y) for n in range(3)])
        values /= np.sqrt(values**2 @ weights)[:, None]
        tables.append((values * weights * y) @ values.T)
    first, second = np.array([(*nu, 0, 0)[:2] for nu in indices]).T
    stochastic = [
        np.eye(6),
        tables[0][first][:, first] * (second[:, None] == second),
        tables[1][second][:, second] * (first[:, None] == first),
    ]

    space = fem.functionspace(mesh, ("P", 1))
    a, owned = fem.Function(space), space.dofmap.index_map.size_local
    form = fem.form(diffusion(a, ufl.TrialFunction(space), ufl.TestFunction(space)))
    start, size = space.dofmap.index_map.local_range[0], space.dofmap.index_map.size_global
    spatial = []
    for m, part in enumerate(parts):
        a.interpolate(part)
        matrix = fem.petsc.assemble_matrix(form, [wall(space)], float(m == 0))
        matrix.assemble()
        spatial.append(sparse.csr_array(matrix.getValuesCSR()[::-1], shape=(owned, size)))
        matrix.destroy()
    blocks = np.random.default_rng(0).random((6, size))
    expected = (
        sum(sparse.kron(g, a) for g, a in zip(stochastic, spatial, strict=True)) @ blocks.ravel()
    )

    with sg.GalerkinSystem(sg.Discretization(problem, indices)) as system:
        assert (system.matrix.getType(), system.ksp.getType()) == ("nest", "cg")
        assert (
            system.matrix.getNestSubMatrix(0, 1).handle
            == system.matrix.getNestSubMatrix(1, 0).handle
        )
        assert system.stochastic_matrix(1).toarray() == pytest.approx(stochastic[1], abs=1e-14)
        x, y = system.matrix.createVecs()
        x.array[:] = blocks[:, start : start + owned].ravel()
        system.matrix.mult(x, y)
        assert largest(y.array - expected) < 1e-12


@pytest.mark.parametrize("degree", [1, 2])
def test_coefficient_constant_in_space(degree):
    """u = u_0 / (1 + y / 2), with mean u_0 ln 3 and second moment 4 u_0^2 / 3."""
    mesh = sg.domains.unit_square(COMM)
    problem = sg.Problem(mesh, sg.fields.affine(1.0, [0.5]), 1.0, 1.0, degree=degree)
    solution = sg.solve(sg.Discretization(problem, sg.IndexSet.total_degree(1, 20)))
    space = solution.primal.function_space
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    plain = deterministic(diffusion(1, u, v), v * ufl.dx, [wall(space)])
    u0, q0, field = plain.x.array, integral(plain * ufl.dx), solution.primal
    variance = 4 / 3 - np.log(3) ** 2
    assert largest(field.mean().x.array - u0 * np.log(3)) < 1e-12
    assert largest(field.variance().x.array - u0**2 * variance) < 1e-12
    assert largest(field.std().x.array - u0 * variance**0.5) < 1e-11
    assert largest(field.at([0.6]).x.array - u0 / 1.3) < 1e-11
    assert largest(field.coefficient([1]).x.array - u0 * 3**0.5 * (2 - 2 * np.log(3))) < 1e-12
    assert solution.goal_value == pytest.approx(q0 * np.log(3), rel=1e-12)
    assert solution.energy_norm**2 == pytest.approx(q0 * np.log(3), rel=1e-12)
    assert solution.quantity.variance() == pytest.approx(q0**2 * variance, rel=1e-10)
    assert solution.quantity.quantile(0.75) == pytest.approx(q0 / 0.75, rel=1e-3)


def test_sample_run_of_the_toolbox():
    """The numbers are those of Stochastic T-IFISS 1.2."""
    problem = sg.Problem(sg.domains.unit_square(COMM, 1 / 16), sg.fields.fourier(1, 0.547, 2), 1.0)
    solution = sg.solve(sg.Discretization(problem, sg.IndexSet.total_degree(5, 3)))
    assert solution.discretization.dofs == 12_600
    assert solution.energy_norm == pytest.approx(0.18901, abs=5e-6)
    assert sg.estimate(solution, extra_parameters=1).primal.param == pytest.approx(
        9.60850e-4, rel=2e-5
    )
    assert largest(solution.primal.mean().x.array) == pytest.approx(7.5750e-2, rel=2e-5)
    assert largest(solution.primal.variance().x.array) == pytest.approx(4.9242e-5, rel=2e-5)


@pytest.mark.long
def test_more_indices_than_communicators_allow_functions():
    problem = sg.Problem(sg.domains.unit_square(COMM, 0.5), sg.fields.affine(1, [0.25, 0.25]), 1, 1)
    indices = sg.IndexSet.total_degree(2, 54)
    result = sg.adapt(problem, 1e-9, indices=indices, max_levels=2)
    assert len(indices) > 1500
    # One unknown, of value 1/12 and integral 1/3, divided by a = 1 + (y_1 + y_2) / 4.
    mean_inverse = 4 * (1.5 * np.log(1.5) + 0.5 * np.log(0.5))
    assert result.history[0].goal == pytest.approx(mean_inverse / 36, rel=1e-10)
    assert largest(result.primal.variance().x.array) > 0


@pytest.mark.parametrize("columns", [1, 4, 7, 24, 53])
def test_compiled_sweep_equals_a_triangular_solve(columns):
    generator = np.random.default_rng(columns)
    upper = np.triu(generator.random((30, 30)) * (generator.random((30, 30)) < 0.3)) + 2 * np.eye(
        30
    )
    loads, rows = generator.random((columns, 30)), generator.permutation(30).astype(np.int32)
    work, result = kernels.to_work(loads, rows, 30), np.empty_like(loads)
    kernels.sweep(sparse.csc_array(upper), 1 / np.diag(upper), range(30), work)
    kernels.sweep(sparse.csc_array(upper.T), 1 / np.diag(upper), range(29, -1, -1), work)
    kernels.from_work(work, rows, result)
    assert result @ (upper.T @ upper)[rows][:, rows] == pytest.approx(loads)


@pytest.mark.parametrize(("degree", "size"), [(0, 1), (1, 16), (2, 37), (4, 50)])
def test_compiled_residual_equals_the_kronecker_formula(degree, size):
    generator, law = (
        np.random.default_rng(size),
        sg.Distribution.of({"name": "beta", "a": 2, "b": 5}),
    )
    indices = sg.IndexSet.total_degree(3, degree)
    terms = [(), (1,), (2,), (1, 3)]
    coupling = Coupling([*neighbours(indices, 4), *indices], indices, lambda m: law, terms)
    pattern, u = generator.random((size, 11)) < 0.3, generator.random((len(indices), 11))
    matrices = {t: sparse.csr_array(pattern * generator.random(pattern.shape)) for t in terms}
    expected = -sum(sparse.kron(coupling.matrix(t), a) for t, a in matrices.items()) @ u.ravel()
    found = kronecker.residual(coupling, matrices.values(), kronecker.by_unknown(u))
    assert found.ravel() == pytest.approx(expected, abs=1e-13)


@pytest.mark.parametrize(
    "options",
    [
        {"mean_pc_type": "gamg"},
        {"mean_pc_type": "cholesky", "mean_pc_factor_mat_solver_type": "mumps"},
        {"ksp_type": "gmres", "ksp_rtol": 1e-12},
        {"pc_type": "jacobi"},
    ],
)
def test_petsc_options_give_the_same_level(options):
    problem, _ = sg.read_problem("l-shape", COMM, overrides=["mesh.h=0.125"])
    plain, other = (sg.adapt(problem, petsc_options=given) for given in (None, options))
    assert other.goal_value == pytest.approx(plain.goal_value, rel=1e-10)
    assert other.error_estimate == pytest.approx(plain.error_estimate, rel=1e-4)


def test_options_come_from_petscs_database_under_the_prefix():
    problem, _ = sg.read_problem("l-shape", COMM)
    database = PETSc.Options("mine_")
    database["ksp_max_it"] = 1
    try:
        assert sg.adapt(problem).converged
        with pytest.raises(sg.SolverError):
            sg.adapt(problem, petsc_options_prefix="mine_")
    finally:
        del database["ksp_max_it"]


def test_loose_solves_keep_the_goal_to_second_order():
    problem, _ = sg.read_problem("l-shape", COMM, overrides=["mesh.h=0.0625"])
    step = sg.refine(sg.mark(sg.estimate(sg.solve(sg.Discretization(problem)))))
    loose, tight = sg.solve(step), sg.solve(step, solver_tolerance=0)
    assert max(loose.iterations) <= 3 < min(tight.iterations)
    assert abs(loose.goal_value - tight.goal_value) < 1e-3 * sg.estimate(tight).error_estimate

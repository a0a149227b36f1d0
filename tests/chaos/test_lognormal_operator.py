import itertools
import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, diffusion, largest, wall
from scipy import sparse, special

import sgfem_dolfinx as sg
from sgfem_dolfinx.chaos.lognormal.kernel import Side, apply_pointwise
from sgfem_dolfinx.chaos.lognormal.shift import inverted, shift_steps, transposed
from sgfem_dolfinx.stochastic.indices import with_predecessors

pytestmark = pytest.mark.ranks


def plain_shift(indices, t):
    """L[n, k], the product over m of t^j / j! sqrt(n! / k!) with j = n - k."""

    def factor(n, k, t):
        return n >= k and t ** (n - k) / math.factorial(n - k) * math.perm(n, n - k) ** 0.5

    padded = [(*nu, 0, 0, 0)[:3] for nu in indices]
    return np.array([[math.prod(map(factor, n, k, t)) for k in padded] for n in padded])


@pytest.mark.parametrize(("seed", "block", "derivatives", "nodes"), [(0, 1, 2, 6), (1, 3, 4, 5)])
def test_the_kernel_is_the_plain_formula(seed, block, derivatives, nodes):
    generator, size = np.random.default_rng(seed), block * derivatives
    indices = with_predecessors([()], sg.IndexSet(generator.integers(0, 4, (4, 3)).tolist()))
    steps, count = shift_steps(indices, {1, 2, 3}), len(indices)
    t, tensors = generator.normal(size=(3, 2, 8)), generator.normal(size=(2, 2, size, size, 4))
    table = generator.normal(size=(2, derivatives, nodes, 4))
    cell_nodes = np.array([generator.permutation(7)[:nodes] for _ in range(2)])
    u, weights = generator.normal(size=(count, 7 * block)), generator.random(count)
    side = Side(cell_nodes, table, 7 * block, range(count))
    for sweeps in ((transposed(steps), steps), (inverted(steps), transposed(inverted(steps)))):
        expected, energies = np.zeros_like(u), np.zeros(count)
        for cell, group, lane in np.ndindex(2, 2, 4):
            shift = plain_shift(indices, t[:, cell, 4 * group + lane])
            first = shift.T if sweeps[1] is steps else np.linalg.inv(shift)
            rows = table[group, ..., lane] @ np.eye(7)[cell_nodes[cell]]
            gradient = np.einsum("bc,dn->bdnc", np.eye(block), rows).reshape(size, -1)
            w = first @ u @ gradient.T
            flux = weights[:, None] * w @ tensors[cell, group, ..., lane].T
            expected += first.T @ flux @ gradient
            energies += np.sum(flux * w, axis=1)
        found = apply_pointwise(tensors, list(t), sweeps, side, side, u, weights)
        assert np.abs(found[0] - expected).max() < 1e-10 * np.abs(expected).max()
        assert found[1] == pytest.approx(energies, rel=1e-8)


def elastic_on_springs(a, u, v):
    strain, test = (ufl.sym(ufl.grad(w)) for w in (u, v))
    energy = ufl.inner(strain, test) + 2 * ufl.div(u) * ufl.div(v) + ufl.inner(u, v)
    return a * energy * ufl.dx + 3 * ufl.inner(u, v) * ufl.ds


@pytest.mark.parametrize(
    ("domain", "degree", "form", "shape"),
    [
        ("l_shape", 2, None, ()),
        ("unit_cube", 1, None, ()),
        ("unit_square", 2, elastic_on_springs, (2,)),
    ],
)
def test_the_operator_is_gauss_hermite_over_dolfinx_matrices(domain, degree, form, shape):
    """The third parameter is in no index."""
    mesh, indices = getattr(sg.domains, domain)(COMM, 0.5), sg.IndexSet.total_degree(2, 2)
    field = sg.fields.lognormal(log_mean="x", modes=["0.5 * y", "0.2 + 0.3 * x", "0.2 * x * y"])
    held = [sg.Dirichlet(on="x > 0.999")]
    problem = sg.Problem(mesh, field, boundary=held, degree=degree, form=form, shape=shape)

    space = fem.functionspace(mesh, ("P", degree, shape) if shape else ("P", degree))
    x, y = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, np.zeros(3))
    a = ufl.exp(x[0] + 0.5 * x[1] * y[0] + (0.2 + 0.3 * x[0]) * y[1] + 0.2 * x[0] * x[1] * y[2])
    written = (form or diffusion)(a, ufl.TrialFunction(space), ufl.TestFunction(space))
    rule = {"quadrature_rule": "xiao_gimbutas", "quadrature_degree": 2 * degree}
    parts = [i.reconstruct(metadata=rule) for i in written.integrals_by_type("cell")]
    compiled = fem.form(ufl.Form([*parts, *written.integrals_by_type("exterior_facet")]))
    bcs, numbers = [wall(space, lambda x: x[0] > 0.999)], space.dofmap.index_map
    block = space.dofmap.index_map_bs
    start, stop = block * np.array(numbers.local_range)
    blocks = np.random.default_rng(0).random((6, block * numbers.size_global))
    expected, (nodes, weights) = 0, special.roots_hermitenorm(9)
    for chosen in map(list, itertools.product(range(9), range(9), range(9))):
        y.value[:] = nodes[chosen]
        matrix = fem.petsc.assemble_matrix(compiled, bcs)
        matrix.assemble()
        own = sparse.csr_array(matrix.getValuesCSR()[::-1], shape=(stop - start, blocks.shape[1]))
        matrix.destroy()
        degrees = np.array([(*nu, 0, 0)[:2] for nu in indices])
        hermite = special.eval_hermitenorm(degrees, y.value[:2]) / special.factorial(degrees) ** 0.5
        values, weight = hermite.prod(axis=1), np.prod(weights[chosen] / weights.sum())
        expected += weight * np.outer(values, own @ (values @ blocks))

    with sg.GalerkinSystem(sg.Discretization(problem, indices)) as system:
        assert (system.matrix.getType(), system.ksp.getType()) == ("python", "cg")
        given, found = system.matrix.createVecs()
        given.array[:] = blocks[:, start:stop].ravel()
        system.matrix.mult(given, found)
        assert largest(found.array - expected.ravel()) < 1e-8 * largest(expected)


@pytest.mark.parametrize(
    ("kernel", "log_std", "length", "modes", "most"),
    [("matern", 1, 0.5, 20, 15), ("gaussian", 2, 0.7, 10, 30)],
)
def test_iterations_do_not_grow_with_the_mesh(kernel, log_std, length, modes, most):
    options = {"correlation_length": length, "kernel": kernel, "num_modes": modes}
    field = sg.fields.lognormal(
        sg.domains.unit_square(COMM), log_mean=0, log_std=log_std, **options
    )
    indices = sg.IndexSet.total_degree(3, 6) | sg.IndexSet.total_degree(modes, 2)
    for h in (1 / 4, 1 / 16):
        problem = sg.Problem(sg.domains.unit_square(COMM, h), field, 1, degree=2)
        level = sg.Discretization(problem, indices, petsc_options={"ksp_rtol": 1e-4})
        assert 1 < sg.solve(level).iterations[0] <= most


def test_predecessors_are_added():
    problem = sg.Problem(sg.domains.unit_square(COMM), sg.fields.lognormal(mean=1, modes=[1, 1]), 1)
    assert set(sg.Discretization(problem, [(2, 1)]).indices) == {
        *((), (1,), (2,), (0, 1), (1, 1), (2, 1))
    }


@pytest.mark.parametrize(
    "more",
    [lambda a, u, v: a * u * v * ufl.ds, lambda a, u, v: a.dx(0) * u * v * ufl.dx],
    ids=["ds", "gradient"],
)
def test_forms_that_are_not_pointwise(more):
    mesh, field = sg.domains.unit_square(COMM), sg.fields.lognormal(mean=1, modes=[1])
    problem = sg.Problem(mesh, field, 1, form=lambda *given: diffusion(*given) + more(*given))
    with pytest.raises(sg.InputError, match="more than u, v and their first derivatives"):
        sg.Discretization(problem)


def test_options_that_need_the_entries_of_the_matrix():
    problem = sg.Problem(sg.domains.unit_square(COMM), sg.fields.lognormal(mean=1, modes=[1]), 1)
    with pytest.raises(sg.InputError, match="needs the matrix's entries"):
        sg.adapt(problem, petsc_options={"pc_type": "jacobi"})

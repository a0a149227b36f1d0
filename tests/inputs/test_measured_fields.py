"""Fields that are conditioned on measurements, against simple kriging written out."""

import dolfinx
import numpy as np
import pytest
from dolfinx import fem
from helpers import COMM, DATA, assert_statistics, largest, rod, warns
from scipy.spatial.distance import cdist

import sgfem_dolfinx as sg

pytestmark = pytest.mark.ranks

LENGTH = 0.6
KERNELS = {
    "gaussian": lambda r: np.exp(-(r**2)),
    "matern": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "exponential": lambda r: np.exp(-r),
}
#: The last lies outside the domain.
POINTS = np.array([[0.25, 0.25], [0.75, 0.5], [0.125, 1.0], [0.53, 0.81], [1.2, 0.1]])
VALUES = np.array([1.0, 3.0, 2.5, 1.4, 0.8])


def kriged(x, kernel, mean, std, points, values, noise):
    """The mean and the covariance matrix at points (n, 2)."""

    def covariance(a, b):
        return np.outer(std(a), std(b)) * kernel(cdist(a, b) / LENGTH)

    weights = np.linalg.solve(
        covariance(points, points) + noise**2 * np.eye(len(points)), covariance(points, x)
    ).T
    return mean(x) + weights @ (values - mean(points)), covariance(x, x) - weights @ covariance(
        points, x
    )


def nodes_of(function):
    return function.function_space.tabulate_dof_coordinates()[:, :2]


def everywhere(value):
    return lambda x: np.full(len(x), value)


@pytest.mark.parametrize(
    ("kernel", "noise", "accuracy"),
    [("gaussian", 0.0, 2e-4), ("exponential", 0.0, 6e-3), ("matern", 0.2, 2e-4)],
)
def test_a_lognormal_field_is_that_of_simple_kriging(kernel, noise, accuracy):
    mesh = sg.domains.unit_square(COMM)
    field = sg.fields.lognormal(
        mesh,
        log_mean="0.5 * x",
        log_std=lambda x: 0.5 + 0.2 * x[1],
        correlation_length=LENGTH,
        kernel=kernel,
        measured=(POINTS, VALUES),
        noise=noise,
    )
    drawn = sg.fields.draw(field, mesh)
    x = nodes_of(drawn.mean)
    prior = (lambda x: 0.5 * x[:, 0], lambda x: 0.5 + 0.2 * x[:, 1])
    mean, covariance = kriged(x, KERNELS[kernel], *prior, POINTS, np.log(VALUES), noise)
    expected = np.exp(mean + covariance.diagonal() / 2)
    assert drawn.mean.x.array == pytest.approx(expected, rel=accuracy)
    log_variance = np.log1p((drawn.std.x.array / drawn.mean.x.array) ** 2)
    assert log_variance == pytest.approx(covariance.diagonal(), abs=accuracy)
    if noise == 0:
        at_node, measurement = np.nonzero(cdist(x, POINTS) < 1e-9)
        assert COMM.allreduce(len(at_node)) >= 3
        assert drawn.realisation.x.array[at_node] == pytest.approx(VALUES[measurement], rel=1e-6)
        assert largest(drawn.realisation.x.array / expected - 1) > 0.1


@pytest.mark.parametrize("kernel", ["matern", "callable"])
def test_the_modes_have_the_covariance_of_simple_kriging(kernel):
    def matern(x, others):
        return KERNELS["matern"](np.linalg.norm(x - others, axis=0) / LENGTH)

    mesh = sg.domains.unit_square(COMM)
    options = {"kernel": matern} if kernel == "callable" else {"kernel": kernel}
    field = sg.fields.covariance(
        mesh, 2, 0.7, LENGTH, measured=(POINTS, VALUES), noise=0.1, num_modes=60, **options
    )
    x = np.random.default_rng(0).random((30, 2))
    prior = (everywhere(2), everywhere(0.7))
    _, covariance = kriged(x, KERNELS["matern"], *prior, POINTS, VALUES, 0.1)
    in_space = np.vstack([x.T, 0 * x[:, 0]])
    modes = np.array([field.mode(m)(in_space) * field.distribution(m).std() for m in range(1, 61)])
    assert modes.T @ modes == pytest.approx(covariance, abs=3e-3)
    drawn = sg.fields.draw(field, mesh, y=[0.5, 0, -1])
    x = nodes_of(drawn.mean)
    mean, _ = kriged(x, KERNELS["matern"], *prior, POINTS, VALUES, 0.1)
    assert drawn.mean.x.array == pytest.approx(mean, abs=3e-3)
    in_space = np.vstack([x.T, 0 * x[:, 0]])
    change = 0.5 * field.mode(1)(in_space) - field.mode(3)(in_space)
    assert drawn.realisation.x.array == pytest.approx(drawn.mean.x.array + change, abs=1e-8)


def test_the_resistance_of_a_measured_rod(method, folder):
    """If a depends on x alone, it is the integral of 1 / a, whose moments the kriging gives."""
    points, values = np.array([[0.2, 0.5], [0.7, 0.5]]), np.array([3.0, 1.0])

    def problem_for(values):
        mesh = sg.domains.unit_square(COMM)
        field = sg.fields.lognormal(
            mesh,
            mean=2,
            std=1.5,
            kernel=lambda x, others: KERNELS["gaussian"]((x[0] - others[0]) / LENGTH),
            measured=(points, values),
            noise=0.1,
        )
        return rod(field, degree=2)

    t, weights = np.polynomial.legendre.leggauss(20)
    x = np.column_stack([(t + 1) / 2, np.full(20, 0.5)])
    log_variance = np.log1p(0.75**2)
    prior = (everywhere(np.log(2) - log_variance / 2), everywhere(log_variance**0.5))
    mean, covariance = kriged(x, KERNELS["gaussian"], *prior, points, np.log(values), 0.1)
    parts = weights / 2 * np.exp(-mean + covariance.diagonal() / 2)
    truth = [parts.sum(), (parts @ np.expm1(covariance) @ parts) ** 0.5]

    problem, path = problem_for(values), folder / "run.sgfem"
    sg.adapt(problem, std_rtol=0.1, method=method, checkpoint=path)
    assert_statistics(sg.adapt(problem, std_rtol=0.02, checkpoint=path, resume=True), truth)
    with pytest.raises(sg.InputError, match="its coefficient differs"):
        sg.adapt(problem_for(values + 0.1), checkpoint=path, resume=True)


def test_a_mean_by_tags_or_as_a_function_and_a_sweep():
    mesh = sg.read_mesh(DATA / "layers-4.1-text.msh", COMM)
    corners = np.vstack(COMM.allgather(mesh.mesh.geometry.x))
    points = np.array([corners.min(axis=0), corners.max(axis=0)])
    function = fem.Function(fem.functionspace(mesh.mesh, ("Lagrange", 1)))
    function.interpolate(lambda x: 2 + x[0])
    constant = fem.Constant(mesh.mesh, 2.0)
    means = [{"steel": 3.0, "foam": constant}, function]
    fields = [
        sg.fields.covariance(mesh, mean, 1, 2, kernel="gaussian", measured=(points, [2.5, 3.5]))
        for mean in means
    ]
    constant.value = 9
    function.x.array[:] = 9
    for field in fields:
        realisation = sg.fields.draw(field, mesh, seed=4, degree=1).realisation
        at_node, measurement = np.nonzero(cdist(nodes_of(realisation), points[:, :2]) < 1e-9)
        assert COMM.allreduce(len(at_node)) >= 2
        assert realisation.x.array[at_node] == pytest.approx(2.5 + measurement, abs=1e-6)


def test_measurements_that_leave_next_to_no_variance():
    mesh = sg.domains.unit_square(COMM)
    points = np.random.default_rng(1).random((60, 2))
    options = {"kernel": "gaussian", "measured": (points, 2 + 0.1 * points[:, 0])}
    result = sg.adapt(rod(sg.fields.covariance(mesh, 2, 0.3, 2.0, **options)), rtol=1e-4)
    assert result.converged
    assert result.goal_value == pytest.approx(10 * np.log(1.05), rel=3e-4)


def measured_field(points, values, **options):
    mesh = sg.domains.unit_square(COMM, 0.5)
    shape = {"correlation_length": LENGTH, "kernel": "gaussian", "num_modes": 3}
    field = sg.fields.lognormal(mesh, mean=2, std=1, measured=(points, values), **shape | options)
    return sg.fields.draw(field, mesh, y=[]).realisation.x.array


def test_doubled_points():
    twice = [[0.3, 0.3], [0.3, 0.3]]
    assert measured_field(twice, [3, 3]) == pytest.approx(measured_field(twice[:1], [3]))
    averaged = measured_field(twice[:1], [2], noise=0.2 / 2**0.5)
    assert measured_field(twice, [1.6, 2.5], noise=0.2) == pytest.approx(averaged)


def test_what_looks_like_a_mistake_gets_a_warning():
    with warns("too far from the domain"):
        measured_field([[0.3, 0.3], [4e5, 5e6]], [3, 2])
    with warns(r"do not fit the field.*\(0.8, 0.3\)"):
        measured_field([[0.1, 0.3], [0.8, 0.3]], [3, 2e-3])


@pytest.mark.parametrize(
    ("points", "values", "options", "message"),
    [
        (
            [[0.3, 0.3], [0.9, 0], [0.3, 0.3]],
            [1, 2, 2],
            {},
            r"at \(0.3, 0.3\) and \(0.3, 0.3\) differ",
        ),
        ([[0.3, 0.3], [0.301, 0.3]], [1, 2], {}, "points so close. Give more noise"),
        ([[0.3, 0.3], [0.5, 0.5]], [1, -4], {}, r"measured at \(0.5, 0.5\) is -4"),
        ([[0.3, 0.3]], [0], {}, "is positive"),
        ([[0.3, 0.3]], [np.nan], {}, "measurement 1 is not finite"),
        ([[0.1, 0.2, 0.3], [0.1, 0.5, 0.9]], [1, 2, 3], {}, r"shape \(n, 2\)"),
        ([[0.3, 0.3]], [1], {"noise": -1}, "noise must be"),
    ],
)
def test_faulty_measurements_are_refused(points, values, options, message):
    with pytest.raises(sg.InputError, match=message):
        measured_field(points, values, **options)


def test_measurements_in_a_problem_file(folder):
    text = """
        mesh = {domain = "unit-square", h = 0.5}
        [coefficient]
        kind = "lognormal"
        mean = 2
        std = 1
        kernel = "gaussian"
        correlation_length = 0.6
        num_modes = 3
        measured = [[0.3, 0.3, 3], [0.8, 0.5, "1.5"]]
        noise = 0.1
    """
    if COMM.rank == 0:
        (folder / "problem.toml").write_text(text)
    problem, _ = sg.read_problem(folder / "problem.toml", COMM)
    median = sg.fields.draw(problem.coefficient, problem.mesh, y=[]).realisation.x.array
    assert median == pytest.approx(measured_field([[0.3, 0.3], [0.8, 0.5]], [3, 1.5], noise=0.1))
    with pytest.raises(sg.InputError, match=r"row 2 is \[1, 2\]"):
        sg.read_problem(folder / "problem.toml", overrides=["coefficient.measured=[[0,0,1],[1,2]]"])


def test_any_field_can_be_drawn_on_a_mesh_with_ghosts():
    mesh = dolfinx.mesh.create_unit_cube(COMM, 2, 2, 2)
    listed = sg.fields.draw(sg.fields.affine("1 + z", ["x", 0.5]), mesh, y=[1, -1])
    x = listed.mean.function_space.tabulate_dof_coordinates().T
    assert listed.mean.x.array == pytest.approx(1 + x[2])
    assert listed.std.x.array == pytest.approx(np.sqrt((x[0] ** 2 + 0.25) / 3))
    assert listed.realisation.x.array == pytest.approx(0.5 + x[2] + x[0])
    assert sg.fields.draw(
        sg.fields.exponential(mesh, 1, 0.2, 1), mesh
    ).std.x.array == pytest.approx(0.2)

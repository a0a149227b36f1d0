"""Scripts whose forms come near losing coercivity, or only seem to; and many materials."""

import warnings

import dolfinx
import numpy as np
import pytest
import ufl
from helpers import COMM, mesh_from, moments
from scipy import stats
from scripts import BOTTOM, LEFT, RIGHT, TOP, conduction, rectangle

import sgfem_dolfinx as sg
from sgfem_dolfinx.assembly import form_parts
from sgfem_dolfinx.system.coercivity import soft_functions

pytestmark = pytest.mark.ranks
LOWEST = 2 * np.pi**2  # the least eigenvalue of the Laplacian on the unit square


def membrane(stiffness, reaction, cells=4, degree=2):
    """-k Laplace u + c u = 1 on the unit square, with the integral of u as the goal."""
    s = rectangle(cells=(cells, cells), degree=degree)
    k, c = s.constants(1, 1)
    a = (k * conduction(s) + c * s.u * s.v) * s.dx
    bcs = [s.fix(0.0, side) for side in (LEFT, RIGHT, BOTTOM, TOP)]
    random = {c: reaction} if stiffness is None else {k: stiffness, c: reaction}
    return sg.Problem.from_forms(a, s.v * s.dx, bcs, s.v * s.dx, random)


def by_sine_series(k, c):
    odd = np.arange(1, 120, 2.0)
    eigenvalues = np.pi**2 * np.add.outer(odd**2, odd**2).ravel()
    weights = 64 / np.pi**4 / np.outer(odd, odd).ravel() ** 2
    return weights @ (1 / (np.outer(eigenvalues, k) + c))


def assert_within_three_estimates(result, truth):
    assert result.converged, result.message
    statistics = [result.quantity.mean(), result.quantity.std()]
    assert statistics == pytest.approx(truth, abs=3 * result.error_estimate)


def test_the_softest_function_is_the_lowest_mode():
    blocks = sg.Discretization(membrane(stats.uniform(0.9, 0.2), stats.uniform(-16, 10), 8))
    soft = soft_functions(blocks._level.system)
    assert soft.corner == pytest.approx({1: -0.1, 2: -5})
    assert soft.least == pytest.approx((0.9 * LOWEST - 16) / (LOWEST - 11), rel=0.01)


@pytest.mark.parametrize(("cells", "degree", "rtol"), [(2, 1, 1.0), (4, 1, 0.5), (8, 2, 0.05)])
def test_a_reaction_term_near_resonance(cells, degree, rtol):
    law = stats.uniform(-0.99 * LOWEST, 0.99 * LOWEST)
    truth = moments(lambda c: by_sine_series(np.ones_like(c), c), [law], points=200)
    assert truth == pytest.approx([0.15687, 0.29471], rel=1e-4)
    assert_within_three_estimates(sg.adapt(membrane(None, law, cells, degree), rtol=rtol), truth)


def test_resonance_as_the_stiffness_falls():
    """Fine functions soften along with the resonant one, so the mesh's error counts twice over."""
    law = stats.uniform(0.06, 0.94)
    truth = moments(lambda k: by_sine_series(k, -np.ones_like(k)), [law], points=200)
    certain = stats.uniform(-1 - 1e-9, 2e-9)
    assert_within_three_estimates(sg.adapt(membrane(law, certain, degree=1), rtol=0.1), truth)


def test_a_negative_film_whose_layer_is_thinner_than_the_cells():
    """-u'' + 400 u = 1 with u' = -h u at x = 1, so u(1) = 1 / (400 + 20 h)."""
    s = rectangle(cells=(2, 2))
    film, reaction = s.constants(0, 400)
    a = (conduction(s) + reaction * s.u * s.v) * s.dx + film * s.u * s.v * s.ds(RIGHT)
    law = stats.uniform(-19, 19)
    problem = sg.Problem.from_forms(a, s.v * s.dx, [], s.v * s.ds(RIGHT), {film: law})
    truth = moments(lambda h: 1 / (400 + 20 * h), [law], points=100)
    assert_within_three_estimates(sg.adapt(problem, rtol=0.5), truth)


def test_strong_absorption_that_varies_about_its_mean_needs_no_fine_mesh():
    s = rectangle()
    change, mean = s.constants(0, 1e6)
    a = (conduction(s) + (mean + change) * s.u * s.v) * s.dx
    law = stats.uniform(-1e5, 2e5)
    result = sg.adapt(
        sg.Problem.from_forms(a, s.v * s.dx, [], s.v * s.dx, {change: law}), rtol=0.01
    )
    assert_within_three_estimates(result, moments(lambda c: 1 / (1e6 + c), [law]))
    assert result.history[-1].cells == 32


def test_a_log_normal_field_beside_a_negative_term_draws_a_warning():
    s = rectangle()
    k, c = s.constants(1, -1)
    a, field = (k * conduction(s) + c * s.u * s.v) * s.dx, sg.fields.lognormal(mean=1, modes=[0.1])
    problem = sg.Problem.from_forms(a, s.v * s.dx, [s.fix(0.0, LEFT)], s.v * s.dx, {k: field})
    with warnings.catch_warnings(action="ignore"):
        assert "may not be coercive" in sg.adapt(problem).warnings[0]


def test_a_reaction_term_past_resonance_is_refused():
    with pytest.raises(sg.InputError, match=r"softest function.* at \(0\.5, 0\.5\).* range of c"):
        sg.adapt(membrane(None, stats.uniform(-1.05 * LOWEST, LOWEST)), rtol=0.5)


def test_weak_diffusion_beside_a_normal_reaction_is_coercive():
    laws = [stats.uniform(0.005, 0.01), stats.norm(1, 0.05)]
    result = sg.adapt(membrane(*laws), rtol=0.003)
    assert_within_three_estimates(result, moments(by_sine_series, laws))
    assert not result.warnings


def test_two_inputs_that_only_together_take_the_stiffness_away():
    s = rectangle()
    first, second = s.constants(0, 0)
    a, end = (1 + first + second) * conduction(s) * s.dx, s.v * s.ds(RIGHT)

    def run(reach):
        random = dict.fromkeys([first, second], stats.uniform(-reach, 2 * reach))
        return sg.adapt(sg.Problem.from_forms(a, end, [s.fix(0.0, LEFT)], end, random), rtol=0.03)

    truth = moments(lambda y, z: 1 / (1 + y + z), [stats.uniform(-0.49, 0.98)] * 2, points=60)
    assert_within_three_estimates(run(0.49), truth)
    with pytest.raises(sg.InputError, match=r"reaches -0\.2 .* range of first, second"):
        run(0.6)


def test_the_unseen_modes_of_a_reaction_field_count():
    s = rectangle(degree=2)
    (c,) = s.constants(0)
    field = sg.fields.exponential([(0, 0), (1, 1)], 0, 4, 0.3)
    a, bcs = (conduction(s) + c * s.u * s.v) * s.dx, [s.fix(0.0, LEFT), s.fix(0.0, RIGHT)]
    result = sg.adapt(sg.Problem.from_forms(a, s.v * s.dx, bcs, s.v * s.dx, {c: field}))
    assert result.safeguards["unseen modes"] > 0.02


def strips(count):
    """A square, and a measure that cuts it into so many strips across x."""
    s = rectangle(mesh=dolfinx.mesh.create_unit_square(COMM, count, 1))
    cells = np.arange(len(s.mesh.topology.original_cell_index), dtype=np.int32)
    numbers = (count * dolfinx.mesh.compute_midpoints(s.mesh, 2, cells)[:, 0]).astype(np.int32)
    return s, ufl.Measure(
        "dx", s.mesh, subdomain_data=dolfinx.mesh.meshtags(s.mesh, 2, cells, numbers)
    )


def test_a_dozen_plates_that_each_multiply_two_numbers():
    count, law = 12, stats.uniform(0.9, 0.2)
    s, dx = strips(count)
    factors, end = s.constants(*[1] * 2 * count), s.v * s.ds(RIGHT)
    a = sum(factors[i] * factors[count + i] * conduction(s) * dx(i) for i in range(count))
    problem = sg.Problem.from_forms(a, end, [s.fix(0.0, LEFT)], end, dict.fromkeys(factors, law))
    mean, deviation = moments(lambda k, t: 1 / (k * t), [law, law])
    assert_within_three_estimates(sg.adapt(problem, rtol=0.01), [mean, deviation / count**0.5])


def test_verify_where_a_rank_has_no_cells():
    s = rectangle(mesh=mesh_from([(0, 0), (1, 0), (0, 1), (1, 1)], [(0, 1, 2), (1, 3, 2)]))
    (k,), end = s.constants(1), s.v * s.ds(RIGHT)
    random = {k: stats.uniform(1, 1)}
    problem = sg.Problem.from_forms(k * conduction(s) * s.dx, end, [s.fix(0.0, LEFT)], end, random)
    check = sg.verify(problem, sg.adapt(problem, tol=1e-4), samples=8)
    assert check.mean == pytest.approx(np.log(2), abs=3e-4)


def test_forty_materials_in_series_share_their_compiled_code(monkeypatch):
    count, compiled = 40, []
    s, dx = strips(count)
    materials, end = s.constants(*[1] * count), s.v * s.ds(RIGHT)
    a = sum(k * conduction(s) * dx(i) for i, k in enumerate(materials))
    compile_form = form_parts.compiled
    monkeypatch.setattr(
        form_parts, "compiled", lambda comm, form: compiled.append(form) or compile_form(comm, form)
    )
    random = dict.fromkeys(materials, stats.uniform(0.8, 0.4))
    result = sg.adapt(sg.Problem.from_forms(a, end, [s.fix(0.0, LEFT)], end, random), rtol=0.02)
    mean = np.log(1.5) / 0.4
    assert_within_three_estimates(result, [mean, np.sqrt((1 / 0.96 - mean**2) / count)])
    assert len(compiled) < count / 2

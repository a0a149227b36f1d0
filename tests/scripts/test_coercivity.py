"""Scripts whose forms come near losing coercivity, or only seem to; and many materials."""

import dolfinx
import numpy as np
import pytest
import ufl
from helpers import COMM, moments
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


def test_forty_materials_in_series_share_their_compiled_code(monkeypatch):
    count, compiled = 40, []
    s = rectangle(mesh=dolfinx.mesh.create_unit_square(COMM, count, 1))
    cells = np.arange(len(s.mesh.topology.original_cell_index), dtype=np.int32)
    strips = (count * dolfinx.mesh.compute_midpoints(s.mesh, 2, cells)[:, 0]).astype(np.int32)
    dx = ufl.Measure("dx", s.mesh, subdomain_data=dolfinx.mesh.meshtags(s.mesh, 2, cells, strips))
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

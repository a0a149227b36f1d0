"""The stated limits on parameters and indices hold, and act before any work."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, diffusion
from scipy import stats

import sgfem_dolfinx as sg


def test_too_many_parameters_are_refused_before_their_laws_are_built(monkeypatch):
    mesh, law = sg.domains.unit_square(COMM), stats.uniform(1, 1)
    build = sg.Distribution.of

    def only_named(given):
        assert given is not law
        return build(given)

    monkeypatch.setattr(sg.Distribution, "of", only_named)
    with pytest.raises(sg.InputError, match="at most 1,000 listed parameters"):
        sg.Problem(mesh, 1, parameters={f"p{m}": law for m in range(1001)})
    space = fem.functionspace(mesh, ("P", 1))
    u, v, k = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Constant(mesh, np.ones(1001))
    with pytest.raises(sg.InputError, match="at most 1,000 listed parameters"):
        sg.Problem.from_forms(diffusion(k[0], u, v), v * ufl.dx, random={k: [law] * 1001})


def test_indices_times_parameters():
    problem = sg.Problem(sg.domains.unit_square(COMM), sg.fields.fourier(1, 0.1, 2), 1)
    first_degree = [(0,) * m + (1,) for m in range(708)]
    assert len(sg.Discretization(problem, first_degree[:706]).indices) == 707
    with pytest.raises(sg.InputError, match="709 indices in 708 parameters pass the limit"):
        sg.Discretization(problem, first_degree)

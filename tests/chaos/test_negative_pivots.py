"""A form that is not coercive is refused on any number of ranks."""

import pytest
import ufl
from helpers import COMM, diffusion

import sgfem_dolfinx as sg


@pytest.mark.ranks
def test_a_negative_pivot_in_the_last_block():
    """A small sink in the middle gives one negative eigenvalue, which only the last pivots show.

    Three coupled components make that block pass the 800 rows from which MUMPS would share it out.
    """
    mesh = sg.domains.unit_cube(COMM, 1 / 18)
    offset = ufl.SpatialCoordinate(mesh) - ufl.as_vector([0.5, 0.5, 0.5])
    sink = ufl.conditional(ufl.dot(offset, offset) < 0.01, 600.0, 0.0)

    def form(a, u, v):
        return diffusion(a, u, v) + (sum(u) * sum(v) - sink * u[0] * v[0]) * ufl.dx

    problem = sg.Problem(mesh, 1, [1, 1, 1], shape=(3,), form=form)
    with pytest.raises(sg.InputError, match="not coercive"):
        sg.solve(sg.Discretization(problem))

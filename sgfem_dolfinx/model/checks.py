"""What the inputs of a problem must not do. Each check raises on all ranks.

An *input* is a scalar function of space and parameters that forms hold, such as the coefficient.
The checks for log-normal fields alone are in lognormal_checks.py.
"""

from collections.abc import Iterator, Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from .. import fitted
from ..arrays import Floats, Mask
from ..assembly.forms import Multiaffine
from ..data.boundary import FixedValues
from ..data.functions import Points
from ..errors import InputError, place
from ..fields.coefficient import Coefficient
from ..fields.parameters import is_cut
from ..fields.spectrum import Spectra
from ..mesh import simplex
from ..mesh.grid import Grid
from ..parallel import announce, collective
from ..stochastic.distributions import Distribution

#: Puts the probes of a facet between its centre and its corners, at no simple fraction of the way,
#: so that data is unlikely to jump exactly there.
_PROBES_TOWARD_CENTRE = 0.43
#: Numbers that agree to this relative tolerance differ only by rounding.
_ROUNDING = 1e-9


def factors_of_products(
    form: Multiaffine, inputs: Sequence[Coefficient]
) -> Iterator[list[Coefficient]]:
    """Each set of inputs that a form multiplies with each other, in one order on all ranks."""
    for product in sorted(map(sorted, form.products)):
        yield [inputs[k] for k in product]


def check_endless_series(
    inputs: Sequence[Coefficient],
    forms: Sequence[Multiaffine],
    fixed: Sequence[FixedValues],
    spectrum: Spectra,
) -> None:
    """Refuse a product of two series that `num_modes` does not cut, and one as a Dirichlet value.

    Either would need infinitely many terms at once.

    Args:
        inputs: All inputs of the problem.
        forms: Its bilinear form and the forms of its loads.
        fixed: Its Dirichlet conditions.
        spectrum: Tells which inputs are series.
    """
    endless = [inputs[k] for k in spectrum.series if not is_cut(inputs[k].field)]
    for form in forms:
        for factors in factors_of_products(form, inputs):
            endless_factors = [factor for factor in factors if factor in endless]
            if len(endless_factors) > 1:
                names = " by ".join(factor.name for factor in factors)
                raise InputError(f"{form.name} multiplies {names}; cut one with num_modes")
    check_no_dirichlet_value(endless, fixed)


def check_no_dirichlet_value(fields: Sequence[Coefficient], fixed: Sequence[FixedValues]) -> None:
    """Refuse these fields, which have infinitely many terms, as values of the conditions."""
    for field in fields:
        if any(condition.value is field for condition in fixed):
            raise InputError(
                f"{field.name} is a Dirichlet value, so it must be an affine field with listed "
                "modes, or one that num_modes cuts"
            )


def check_traces(
    inputs: Sequence[Coefficient], forms: Sequence[Multiaffine], grid: Grid, parameters: int
) -> None:
    """Refuse an input that a form has on facets, and whose value there is not that just inside.

    Forms see an input by its values inside the cells, so they would miss a value that holds on the
    boundary alone. Collective.

    Args:
        inputs: All inputs of the problem.
        forms: Its bilinear form and the forms of its loads.
        grid: The starting grid.
        parameters: The inputs' terms in the first so many parameters are checked.
    """
    facets_by_input: dict[int, Mask] = {}  # each of shape (cells, dim + 1)
    for form in forms:
        for k, facets_of_integral in form.on_facets():
            facets = facets_of_integral(grid)
            if k in facets_by_input:
                facets = facets | facets_by_input[k]
            facets_by_input[k] = facets
    if not facets_by_input:
        return
    largest_coordinate = np.abs(grid.box()).max()
    for k, facets in facets_by_input.items():
        with collective(grid.comm):
            on_facets, inside = _probes(grid, facets, largest_coordinate)
            _compare_values(inputs[k], on_facets, inside, parameters)


def _probes(grid: Grid, facets: Mask, largest_coordinate: float) -> tuple[Points, Points]:
    """Some points on each of the facets, and the same points moved a little into their cells."""
    dim = grid.dim
    cells, local_facets = np.nonzero(facets)
    facet_vertices = simplex.facet_corners(dim)[local_facets] @ grid.vertices[cells]
    x = simplex.positions(facet_vertices, simplex.near_corners(dim - 1, _PROBES_TOWARD_CENTRE))
    opposite_vertices = grid.vertices[cells, local_facets]
    inward = np.zeros_like(x)  # (3, points of a facet, facets)
    inward[:dim] = opposite_vertices.T[:, None] - x[:dim]
    depth = fitted.TRACE_PROBE_DEPTH * largest_coordinate
    steps = np.minimum(depth / np.linalg.norm(inward, axis=0), fitted.TRACE_PROBE_DEPTH_IN_CELL)
    return Points(grid, cells, x), Points(grid, cells, x + steps * inward)


def _compare_values(field: Coefficient, on_facets: Points, inside: Points, parameters: int) -> None:
    """Raise, on this rank alone, if a term of the field jumps at all probes of some facet."""
    terms = field.terms(parameters) if len(on_facets.cells) else []
    values_on_facets = field.values(on_facets, terms)
    values_inside = field.values(inside, terms)
    for outer, inner in zip(values_on_facets, values_inside, strict=True):
        scale = np.abs([outer, inner]).max()
        jumps = np.abs(outer - inner) > fitted.TRACE_JUMP * scale  # (points of a facet, facets)
        if jumps.all(axis=0).any():
            point, facet = np.argwhere(jumps)[0]
            where = place(on_facets.x[: on_facets.grid.dim, point, facet])
            raise InputError(
                f"{field.name} is {outer[point, facet]:.6g} on the boundary at {where}, but "
                f"{inner[point, facet]:.6g} just inside, and forms see only that. Give the "
                "boundary its own input: a Robin condition, or a Constant in Problem.from_forms"
            )


def check_ranks(laws: Sequence[Distribution], grid: Grid) -> None:
    """Refuse distributions that differ between the ranks, and warn of such Constants. Collective.

    The Constants are those that have been read into `grid.readings`.
    """
    moments = np.ravel([[law.mean(), law.std()] for law in laws])
    if _differs_between_ranks(grid.comm, moments):
        raise InputError("the distributions differ between the ranks")
    constants = []
    for values in grid.readings.of_kind(fem.Constant):
        constants += values.ravel().tolist()
    if _differs_between_ranks(grid.comm, np.array(constants)):
        message = "a Constant differs between the ranks; is an allreduce missing?"
        announce(grid.comm, message, grid.warnings)


def _differs_between_ranks(comm: MPI.Comm, values: Floats) -> bool:
    """Whether some rank has other values than rank 0, or another number of them. Collective."""
    by_rank = comm.allgather(values)
    expected = by_rank[0]
    return any(
        len(actual) != len(expected) or not np.allclose(actual, expected, rtol=_ROUNDING, atol=0)
        for actual in by_rank
    )


def check_moving_jumps(form: Multiaffine, grid: Grid) -> None:
    """Warn if the bilinear form jumps at a place that depends on the parameters."""
    conditions = [
        condition
        for integral in form.inseparable.integrals
        for condition in extract_type(integral.integrand(), ufl.classes.Condition)
    ]
    if any(extract_type(condition, ufl.SpatialCoordinate) for condition in conditions):
        warning = (
            "the bilinear form has a conditional whose place is uncertain, so it jumps inside "
            "cells. The mesh's error may then be several times its estimate; smooth the jump over "
            "a few cells, as with tanh, or compare with a finer mesh"
        )
        announce(grid.comm, warning, grid.warnings)

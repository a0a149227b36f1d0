"""A random field as Functions, to look at or to use in a deterministic script."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..data.functions import Points, in_batches
from ..data.uncertain import Named
from ..errors import InputError, integer
from ..mesh import simplex
from ..mesh.grid import Grid
from ..mesh.tags import TaggedMesh
from ..parallel import collective, one_thread_per_rank
from ..stochastic.joint_law import random_numbers
from ..stochastic.laws import Laws
from ..stochastic.parameter_values import all_names, as_array, checked_parameters
from .base import Series, domain_of
from .coefficient import Coefficient
from .karhunen_loeve import MAX_MODES
from .kinds import RandomField, coefficient_of, expansion_of
from .log_coefficient import LogCoefficient
from .parameters import Parameters, PrefixedField


class Drawing(NamedTuple):
    """Three Functions of one space."""

    mean: fem.Function
    std: fem.Function
    realisation: fem.Function


@one_thread_per_rank()
def draw(
    field: RandomField,
    mesh: Mesh | TaggedMesh,
    *,
    seed: int = 0,
    y: ArrayLike | None = None,
    degree: int = 2,
) -> Drawing:
    """A field's `mean`, its `std` and one `realisation`, as a named tuple of Functions. Collective.

    They are discontinuous, and exact at their nodes. Of an endless series, a realisation has the
    first 300 modes, and so has the deviation unless the covariance is known.

    Args:
        field: The field.
        mesh: Any mesh of its domain.
        seed: That of the realisation.
        y: In place of a seed, the field's own first parameters. Later ones are at their means.
        degree: That of the Functions, from 0 to 2.
    """
    if not isinstance(field, RandomField):
        raise InputError(f"draw takes a random field and then a mesh, not {field!r:.60}")
    grid = domain_of(mesh)
    parameters = Parameters({}, [PrefixedField("y_", expansion_of(field))], (), 0)
    named = Named({}, {}, parameters.law)
    coefficient = coefficient_of(
        field, name="the field", grid=grid, parameters=parameters, number=0, named=named
    )
    count = MAX_MODES if coefficient.limit is None else coefficient.limit
    laws = Laws([parameters.law(m) for m in range(1, count + 1)])
    if y is None:
        (values,) = next(laws.draws(1, random_numbers(seed)))
    else:
        names = all_names((), count)
        values = checked_parameters(y, laws.marginals, 0, names)
        if as_array(y, laws.marginals, names).shape[-1] > count or values.ndim != 1:
            raise InputError(f"y must be one vector of at most {count} parameters")
    nodes = simplex.just_inside(simplex.basis(grid.dim, integer("degree", degree, 0, 2)).nodes)
    with collective(grid.comm):
        batches = in_batches(grid, np.arange(grid.num_cells), nodes)
        by_batch = [_values(coefficient, points, laws, values) for points in batches]
    return _functions(np.concatenate(by_batch, axis=2), grid, degree)


def _values(coefficient: Coefficient, points: Points, laws: Laws, y: Floats) -> Floats:
    """The mean, the deviation and the realisation at y: (3, points of a cell, cells)."""
    terms = coefficient.terms(len(laws))
    of_terms = coefficient.values(points, terms)
    mean = next(of_terms)
    change, variance = np.zeros(mean.shape), np.zeros(mean.shape)
    for (m,), mode in zip(terms[1:], of_terms, strict=True):
        change += (y[m - 1] - laws.means[m - 1]) * mode
        variance += (laws.marginals[m - 1].std() * mode) ** 2
    if isinstance(coefficient, LogCoefficient):
        log_mean, log_variance = coefficient.moments(points)
        return np.array([mean, mean * np.sqrt(np.expm1(log_variance)), np.exp(log_mean + change)])
    field = coefficient.field
    whole = field.variance(points.x) if isinstance(field, Series) and not field.is_cut else None
    return np.array([mean, np.sqrt(variance if whole is None else whole), mean + change])


def _functions(values: Floats, grid: Grid, degree: int) -> Drawing:
    """Those on the user's own mesh, for values (3, nodes of a cell, the grid's cells)."""
    mesh = grid.origin.mesh
    space = fem.functionspace(mesh, ("DG", degree))
    functions = []
    for name, by_node in zip(Drawing._fields, values, strict=True):
        function = fem.Function(space, name=name, dtype=mesh.geometry.x.dtype)
        function.x.array[space.dofmap.list[grid.origin_cells]] = by_node.T
        function.x.scatter_forward()
        functions.append(function)
    return Drawing(*functions)

"""The terms that stand for the part of a problem in which numbers and space cannot be separated.

`interpolation` explains the method. All is collective.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .. import fitted
from ..arrays import Floats
from ..assembly.point_values import PointValues, quadrature_points
from ..errors import InputError
from ..stochastic.points import Directions
from ..surrogates.factors import Factors
from ..surrogates.pointwise import (
    Interpolated,
    Pointwise,
    at_points,
    cross,
    joined_values,
)
from ..system.provider import System
from .interpolation import Misfit, NotFiniteError, cases_for, pointwise, sampled_entities, table_of


class InseparableTerms(NamedTuple):
    """For each case of a cross, the change of the problem from the mean parameters."""

    factors: Interpolated
    misfit: Misfit
    #: Empty if the bilinear form has no such terms.
    matrices: list[sparse.csr_array]
    #: (solutions, cases, local unknowns) and (goals, cases)
    loads: Floats
    offsets: Floats


def inseparable_terms(
    system: System, factors: Factors, directions: Directions, points: int
) -> InseparableTerms:
    """At most so many terms as `points`, for the parameters of the other `factors`."""
    expressions = system.expressions
    assert expressions is not None
    no_basis = np.zeros((system.space.halo.size, 0))
    pieces = []
    for piece in expressions.inseparable:
        reference = quadrature_points(
            system.space.mesh, piece.is_on_facets, fitted.DEGREE_OF_SAMPLED_POINTS
        )
        values = PointValues(piece.expression, expressions.holders, reference)
        entities = sampled_entities(system, piece, values, points)
        pieces.append(pointwise(system, values, entities, no_basis, factors.width))

    cases = cases_for(factors, directions, points)
    copies = factors.derived.copies
    (at_mean,) = joined_values(pieces, factors.arguments(np.zeros((1, factors.width))))
    try:
        changes = table_of(pieces, factors.arguments(cases.centred), cases) - at_mean
    except NotFiniteError as error:
        raise InputError(f"a form is not finite for {system.describe(error.centred)}") from None
    scales = _scales_of_pieces(pieces, changes * cases.importance[:, None])
    table = changes / scales
    chosen = cross(table, cases.importance, points)

    only_copies = np.zeros((1 + len(chosen.cases), factors.width))
    only_copies[1:, copies] = cases.centred[chosen.cases][:, copies]
    realised = map(system.realised, only_copies, system.inputs_at(only_copies))
    mean = next(realised)
    others = [other._replace(matrix=other.matrix - mean.matrix) for other in realised]
    matrices = [other.matrix for other in others]
    has_matrices = system.comm.allreduce(sum(matrix.nnz for matrix in matrices)) > 0
    shape = (len(others), *mean.loads.shape)
    return InseparableTerms(
        factors=Interpolated(
            at_points(pieces, chosen.points),
            at_mean[chosen.points],
            chosen.inverse / scales[chosen.points, None],
        ),
        misfit=Misfit(pieces, table, chosen, at_mean, scales),
        matrices=matrices if has_matrices else [],
        loads=np.reshape([other.loads - mean.loads for other in others], shape).swapaxes(0, 1),
        offsets=np.reshape(
            [other.offsets - mean.offsets for other in others], (len(others), len(mean.offsets))
        ).T,
    )


def _scales_of_pieces(pieces: Sequence[Pointwise], table: Floats) -> Floats:
    """For each point, the largest size that its function has; they may differ in their units."""
    ends = np.cumsum([len(piece) for piece in pieces])[:-1]
    sizes = [np.abs(part).max(initial=0) or 1.0 for part in np.split(table, ends, axis=1)]
    return np.repeat(sizes, [len(piece) for piece in pieces])

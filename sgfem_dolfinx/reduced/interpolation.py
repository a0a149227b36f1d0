"""Tabulates the functions from which inseparable terms and nonlinear goals are interpolated.

A function is tabulated at sampled points of the mesh, for some *cases* of the parameters. The
table's `cross` gives a few points and as many cases. DOLFINx assembles those cases exactly, and the
values at the points tell how to combine them for any other y. All is collective.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import fitted
from ..arrays import Floats, Ints
from ..assembly.point_values import Piece, PointValues, scatter_of
from ..stochastic.points import Directions, draw
from ..surrogates.factors import Factors
from ..surrogates.pointwise import (
    Arguments,
    Cross,
    FieldTable,
    Pointwise,
    joined_values,
)
from ..system.parametric_system import ParametricSystem
from ..system.provider import System

_SEED = 150  # no other sampling has it, so the probes are new to the interpolation
_LEAST_CASES = 256
#: A misfit below this share of the function's size is rounding.
_ROUNDING = 1e-7


class NotFiniteError(Exception):
    """A function is not finite for one row of y - E y."""

    def __init__(self, centred: Floats) -> None:
        self.centred = centred


class Cases(NamedTuple):
    """Values of the own parameters, and the same rows as `Factors.centred` gives them."""

    y: Floats
    centred: Floats
    #: How much each counts when the cross is chosen. Rare ones must count too.
    importance: Floats


def cases_for(factors: Factors, directions: Directions, points: int) -> Cases:
    """Enough to choose so many `points` from."""
    count = max(fitted.CASES_PER_INTERPOLATION_POINT * points, _LEAST_CASES)
    drawn = draw(factors.laws, directions, count, _SEED)
    return Cases(drawn.y, factors.centred(drawn.y), drawn.weights**0.25)


def sampled_entities(system: System, piece: Piece, values: PointValues, points: int) -> Ints:
    """This rank's share of so many of a piece's entities as the rule's `points` call for."""
    wanted = fitted.SAMPLES_PER_INTERPOLATION_POINT * points / values.num_points
    present = system.comm.allreduce(len(piece.entities))
    return piece.entities[scatter_of(system.space.mesh, piece.entities) * present < wanted]


def pointwise(
    system: System, values: PointValues, entities: Ints, functions: Floats, width: int
) -> Pointwise:
    """An expression on the entities of all ranks, in an order that no partition changes.

    Args:
        system: The problem.
        values: The expression.
        entities: This rank's.
        functions: The basis, (local unknowns, any).
        width: The number of parameters in view.
    """
    scatter = np.repeat(scatter_of(system.space.mesh, entities), values.num_points)
    order = np.argsort(np.concatenate(system.comm.allgather(scatter)).round(6), kind="stable")

    def gathered(of_this_rank: Floats) -> Floats:
        return np.concatenate(system.comm.allgather(of_this_rank), axis=-1)[..., order]

    fields = _fields(system, values, entities, width)
    return Pointwise(
        program=values.program,
        data=gathered(values.data(entities)),
        fields=fields._replace(coefficients=gathered(fields.coefficients)),
        features=gathered(values.features_of(functions.T, entities)),
    )


def _fields(system: System, values: PointValues, entities: Ints, width: int) -> FieldTable:
    """The expression's random fields at this rank's points, as the forms see them."""
    num_points = len(entities) * values.num_points
    if not values.field_inputs:
        return FieldTable.empty(num_points)
    assert isinstance(system, ParametricSystem) and system.expressions is not None
    inputs = [system.model.inputs[k] for k in values.field_inputs]
    monomials = list(dict.fromkeys(term for field in inputs for term in field.terms(width)))
    coefficients = np.zeros((len(inputs), len(monomials), num_points))
    for position, (k, field) in enumerate(zip(values.field_inputs, inputs, strict=True)):
        samples = {term: table.projected for term, table in system.samples(k, width).items()}
        if not field.is_polynomial:
            (samples[()],) = field.realisations(np.zeros((1, 0)), system.samples)  # its median
        for term, of_term in samples.items():
            system.expressions.hold_fields({k: of_term})
            coefficients[position, monomials.index(term)] = values.fields(entities)[position]
        if not field.is_polynomial:
            coefficients[position, 0] = np.log(np.abs(coefficients[position, 0]))
    return FieldTable(coefficients, monomials, [not field.is_polynomial for field in inputs])


def table_of(pieces: Sequence[Pointwise], arguments: Arguments, cases: Cases) -> Floats:
    """The functions' values, (cases, points). A case that is too rare to count may not be finite.

    Raises:
        NotFiniteError: Another one is not.
    """
    table = np.array(joined_values(pieces, arguments))
    is_wrong = ~np.isfinite(table).all(axis=1)
    if np.any(cases.importance[is_wrong] ** 4 > fitted.NEGLIGIBLE_WEIGHT):
        worst = np.argmax(is_wrong * cases.importance)
        raise NotFiniteError(cases.centred[worst])
    table[is_wrong] = 0
    return table


class Misfit:
    """How far an interpolation misses its functions at all sampled points, for any parameters.

    This needs no solve, so it can lead the probes to the rare values that no case has covered.

    Args:
        pieces: The functions.
        table: Their values for the cases, less the `origin` and over the `scales`.
        chosen: The cross of that table.
    """

    def __init__(
        self,
        pieces: Sequence[Pointwise],
        table: Floats,
        chosen: Cross,
        origin: Floats | float = 0.0,
        scales: Floats | float = 1.0,
    ) -> None:
        self._pieces = pieces
        self._origin = origin
        self._scales = scales
        self._points = chosen.points
        self._shapes = chosen.inverse @ table[chosen.cases]

    def __call__(self, arguments: Arguments) -> Floats:
        """(cases,). Not collective."""
        values = (joined_values(self._pieces, arguments) - self._origin) / self._scales
        values[~np.isfinite(values)] = 0
        misfits = np.linalg.norm(values - values[:, self._points] @ self._shapes, axis=1)
        return np.where(misfits > _ROUNDING * np.linalg.norm(values, axis=1), misfits, 0)

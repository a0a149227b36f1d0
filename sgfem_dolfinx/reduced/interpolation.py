"""Chooses the points through which inseparable terms and nonlinear goals are interpolated.

A function is tabulated at sampled points of the mesh, for some *cases* of the parameters. The
table's `cross` gives a few points and as many cases. DOLFINx assembles those cases exactly, and the
values at the points tell how to combine them for any other y. All is collective.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .. import fitted
from ..arrays import Floats, Ints
from ..assembly.nonlinear_goals import Integral, Maximum
from ..assembly.point_values import Piece, PointValues, quadrature_points, scatter_of
from ..errors import InputError
from ..surrogates.factors import Factors
from ..surrogates.points import Directions, draw
from ..surrogates.pointwise import (
    Arguments,
    Interpolated,
    NonlinearPart,
    Pointwise,
    Rule,
    at_points,
    cross,
    joined_values,
)
from ..surrogates.small_system import SmallSystem
from ..system.parametric_system import ParametricSystem
from ..system.provider import System

_SEED = 150  # no other sampling has it, so the probes are new to the interpolation
_LEAST_CASES = 256
#: The cases that rule out the cells where a maximum cannot be, for each point of its rule.
_SCREENING_CASES_PER_POINT = 0.5
#: The guides are taken so many deviations from the mean, where a solution may vanish by chance.
_OFF_MEAN = 0.3


class _Cases(NamedTuple):
    y: Floats
    centred: Floats
    #: How much each counts when the cross is chosen. Rare ones must count too.
    importance: Floats


def _cases(factors: Factors, directions: Directions, points: int) -> _Cases:
    count = max(fitted.CASES_PER_INTERPOLATION_POINT * points, _LEAST_CASES)
    drawn = draw(factors.laws, directions, count, _SEED)
    return _Cases(drawn.y, factors.centred(drawn.y), drawn.weights**0.25)


# --- Functions at sampled points ------------------------------------------------------------------


def _sampled_entities(system: System, piece: Piece, values: PointValues, points: int) -> Ints:
    """This rank's share of so many of a piece's entities as the rule's `points` call for."""
    wanted = fitted.SAMPLES_PER_INTERPOLATION_POINT * points / values.num_points
    present = system.comm.allreduce(len(piece.entities))
    return piece.entities[scatter_of(system.space.mesh, piece.entities) * present < wanted]


def _pointwise(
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
    expressions = system.expressions
    assert expressions is not None and expressions.holders.state is not None
    features = np.zeros(
        (len(values.features(entities[:0])), functions.shape[1], len(entities) * values.num_points)
    )
    if len(features) > 0:
        for position, function in enumerate(functions.T):
            expressions.holders.state.x.array[:] = function
            features[:, position] = values.features(entities)
    scatter = np.repeat(scatter_of(system.space.mesh, entities), values.num_points)
    order = np.argsort(np.concatenate(system.comm.allgather(scatter)).round(6), kind="stable")

    def gathered(of_this_rank: Floats) -> Floats:
        return np.concatenate(system.comm.allgather(of_this_rank), axis=-1)[..., order]

    fields = _fields(system, values, entities, width)
    return Pointwise(
        program=values.program,
        data=gathered(values.data(entities)),
        fields=gathered(fields.coefficients),
        monomials=fields.monomials,
        is_lognormal=fields.is_lognormal,
        features=gathered(features),
    )


class _Fields(NamedTuple):
    """As in `Pointwise`, for this rank's points."""

    coefficients: Floats
    monomials: list[tuple[int, ...]]
    is_lognormal: list[bool]


def _fields(system: System, values: PointValues, entities: Ints, width: int) -> _Fields:
    num_points = len(entities) * values.num_points
    if not values.field_inputs:
        return _Fields(np.zeros((0, 0, num_points)), [], [])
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
    return _Fields(coefficients, monomials, [not field.is_polynomial for field in inputs])


def _table(
    system: System, pieces: Sequence[Pointwise], arguments: Arguments, cases: _Cases
) -> Floats:
    """The functions' values, (cases, points). A case that is too rare to count may not be
    finite."""
    table = np.array(joined_values(pieces, arguments))
    is_wrong = ~np.isfinite(table).all(axis=1)
    if np.any(cases.importance[is_wrong] ** 4 > fitted.NEGLIGIBLE_WEIGHT):
        worst = np.argmax(is_wrong * cases.importance)
        raise InputError(
            f"a form or a goal is not finite for {system.describe(cases.centred[worst])}"
        )
    table[is_wrong] = 0
    return table


# --- Inseparable terms ----------------------------------------------------------------------------


class InseparableTerms(NamedTuple):
    """For each case of a cross, the change of the problem from the mean parameters."""

    factors: Interpolated
    is_exact: bool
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
    is_whole = True
    for piece in expressions.inseparable:
        reference = quadrature_points(
            system.space.mesh, piece.is_on_facets, fitted.DEGREE_OF_SAMPLED_POINTS
        )
        values = PointValues(piece.expression, expressions.holders, reference)
        entities = _sampled_entities(system, piece, values, points)
        is_whole &= system.comm.allreduce(len(piece.entities) - len(entities)) == 0
        pieces.append(_pointwise(system, values, entities, no_basis, factors.width))

    cases = _cases(factors, directions, points)
    copies = factors.derived.copies
    (at_mean,) = joined_values(pieces, factors.arguments(np.zeros((1, factors.width))))
    changes = _table(system, pieces, factors.arguments(cases.centred), cases) - at_mean
    scales = _scales_of_pieces(pieces, changes * cases.importance[:, None])
    chosen = cross(changes / scales, cases.importance, points)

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
        is_exact=is_whole and chosen.is_exact,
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


# --- Nonlinear goals ------------------------------------------------------------------------------


def guides(system: System, factors: Factors) -> dict[int, Floats]:
    """For each nonlinear goal, this rank's contribution to N'(u) at a typical solution u."""
    expressions, halo = system.expressions, system.space.halo
    if expressions is None or not system.nonlinear_goals:
        return {}
    y = factors.means + _OFF_MEAN * np.array([law.std() for law in factors.laws])
    centred = factors.centred(y[None])
    (inputs,) = system.inputs_at(centred)
    realised = system.realised(centred[0], inputs)
    lifting = realised.boundary[:1]
    right_side = halo.collect(realised.loads[:1] - lifting @ system.reference_matrix.T)
    free_part = np.zeros_like(right_side)
    system.reference.invert(right_side * system.free[: halo.owned], free_part)
    expressions.hold(centred[0], inputs, (lifting + halo.spread(free_part))[0])
    return {
        number: expressions.derivative(number, expressions.peaks(number))
        for number in system.nonlinear_goals
    }


def nonlinear_parts(
    system: System,
    small: SmallSystem,
    functions: Floats,
    guides: dict[int, Floats],
    directions: Directions,
    points: int,
) -> dict[int, NonlinearPart]:
    """Those of the goals, for a basis `functions` and its `small` system without them."""
    expressions, factors = system.expressions, small.factors
    assert expressions is not None
    cases = _cases(factors, directions, points)
    arguments = factors.arguments(cases.centred, small.solve(cases.y).coordinates[0])

    def hold(case: int) -> None:
        (inputs,) = system.inputs_at(cases.centred[[case]])
        expressions.hold(cases.centred[case], inputs, functions @ arguments.coordinates[case])

    training = _Training(system, functions, cases, arguments, hold, points)
    parts = {}
    for number, summands in expressions.nonlinear.items():
        rules = [
            _rule_of_maximum(training, summand)
            if isinstance(summand, Maximum)
            else _rule_of_integral(training, summand)
            for summand in summands
        ]
        parts[number] = NonlinearPart(rules, system.comm.allreduce(guides[number] @ functions))
    return parts


class _Training(NamedTuple):
    """What the rules of one basis are made from."""

    system: System
    functions: Floats
    cases: _Cases
    arguments: Arguments
    #: Puts the inputs and the small solution of one case into the holders.
    hold: Callable[[int], None]
    points: int

    def pointwise(self, values: PointValues, entities: Ints) -> Pointwise:
        width = self.cases.centred.shape[1]
        return _pointwise(self.system, values, entities, self.functions, width)

    def table(self, pieces: Sequence[Pointwise]) -> Floats:
        return _table(self.system, pieces, self.arguments, self.cases)


def _rule_of_integral(training: _Training, integral: Integral) -> Rule:
    pieces = [
        training.pointwise(
            values, _sampled_entities(training.system, piece, values, training.points)
        )
        for piece, values in zip(integral.pieces, integral.point_values, strict=True)
    ]
    table = training.table(pieces)
    chosen = cross(table, training.cases.importance, training.points)
    exact = []
    for case in chosen.cases:
        training.hold(case)
        exact.append(integral.value())
    if not np.isfinite(exact).all():
        centred = training.cases.centred[chosen.cases[np.argmin(np.isfinite(exact))]]
        raise InputError(f"a goal is not finite for {training.system.describe(centred)}")
    return Rule(at_points(pieces, chosen.points), chosen.inverse @ exact, factor=1.0)


def _rule_of_maximum(training: _Training, maximum: Maximum) -> Rule:
    """Its points are those at which some case has its maximum, and the next best ones."""
    count = round(_SCREENING_CASES_PER_POINT * training.points)
    cells = []
    for case in _most_different(training.arguments, training.cases, count):
        training.hold(case)
        cells.append(maximum.promising_cells(fitted.PROMISING_CELLS // 2))
    piece = training.pointwise(maximum.point_values[0], np.unique(np.concatenate(cells)))
    shortfalls = np.full(len(piece), np.inf)
    for batch in np.array_split(np.arange(len(training.cases.y)), len(piece) // 4096 + 1):
        arguments = Arguments(*(array[batch] for array in training.arguments))
        cases = _Cases(*(array[batch] for array in training.cases))
        table = _table(training.system, [piece], arguments, cases)
        spreads = np.ptp(table, axis=1, keepdims=True) + np.finfo(float).tiny
        by_case = (table.max(axis=1, keepdims=True) - table) / spreads
        by_case[np.arange(len(batch)), table.argmax(axis=1)] = -cases.importance
        shortfalls = np.minimum(shortfalls, by_case.min(axis=0))
    kept = np.argsort(shortfalls, kind="stable")[
        : fitted.CASES_PER_INTERPOLATION_POINT * training.points
    ]
    return Rule([piece.only(np.sort(kept))], weights=None, factor=maximum.factor)


def _most_different(arguments: Arguments, cases: _Cases, count: int) -> list[int]:
    """Some cases that lie far apart, in their parameters and in their solutions' shapes."""
    tiny = np.finfo(float).tiny
    shapes = arguments.coordinates / (np.linalg.norm(arguments.coordinates, axis=1)[:, None] + tiny)
    named = arguments.named - arguments.named.mean(axis=0)
    places = np.hstack(
        [shapes / (shapes.std(axis=0).max(initial=0) + tiny), named / (named.std(axis=0) + tiny)]
    )
    chosen = [int(cases.importance.argmax())]
    distances = np.full(len(places), np.inf)
    while len(chosen) < count:
        distances = np.minimum(distances, np.linalg.norm(places - places[chosen[-1]], axis=1))
        if distances.max() == 0:
            break
        chosen.append(int(np.argmax(distances * cases.importance)))
    return chosen

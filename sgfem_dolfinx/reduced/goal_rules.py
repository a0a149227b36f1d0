"""The rules by which a small system evaluates goals that are not linear.

`interpolation` explains the method. All is collective.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .. import fitted
from ..arrays import Floats, Ints
from ..assembly.nonlinear_goals import Integral, Maximum
from ..assembly.point_values import PointValues
from ..stochastic.points import Directions
from ..surrogates.factors import Factors
from ..surrogates.pointwise import (
    Arguments,
    NonlinearPart,
    Pointwise,
    Rule,
    at_points,
    cross,
)
from ..surrogates.small_system import SmallSystem
from ..system.provider import System
from .interpolation import (
    Cases,
    Misfit,
    NotFiniteError,
    cases_for,
    pointwise,
    sampled_entities,
    table_of,
)

#: The cases that rule out the cells where a maximum cannot be, for each point of its rule.
_SCREENING_CASES_PER_POINT = 0.5
#: The guides are taken so many deviations from the mean, where a solution may vanish by chance.
_OFF_MEAN = 0.3


def guides(system: System, factors: Factors) -> dict[int, Floats]:
    """For each nonlinear goal, this rank's contribution to N'(u) at a typical solution u."""
    expressions, halo = system.expressions, system.space.halo
    if expressions is None or not system.nonlinear_goals:
        return {}
    y = factors.laws.means + _OFF_MEAN * np.array([law.std() for law in factors.laws.marginals])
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
) -> tuple[dict[int, NonlinearPart], list[Misfit]]:
    """Those of the goals, for a basis `functions` and its `small` system without them; and the
    misfits of their integrals."""
    expressions, factors = system.expressions, small.factors
    assert expressions is not None
    cases = cases_for(factors, directions, points)
    arguments = factors.arguments(cases.centred, small.solve(cases.y).coordinates[0])

    def hold(case: int) -> None:
        (inputs,) = system.inputs_at(cases.centred[[case]])
        expressions.hold(cases.centred[case], inputs, functions @ arguments.coordinates[case])

    training = _Training(system, functions, cases, arguments, hold, points)
    parts, misfits = {}, []
    for number, summands in expressions.nonlinear.items():
        rules = []
        try:
            for summand in summands:
                if isinstance(summand, Maximum):
                    rules.append(_rule_of_maximum(training, summand))
                else:
                    rule, misfit = _rule_of_integral(training, summand)
                    rules.append(rule)
                    misfits.append(misfit)
        except NotFiniteError as error:
            raise system.goal_not_finite(number, error.centred) from None
        parts[number] = NonlinearPart(rules, system.comm.allreduce(guides[number] @ functions))
    return parts, misfits


class _Training(NamedTuple):
    """What the rules of one basis are made from."""

    system: System
    functions: Floats
    cases: Cases
    arguments: Arguments
    #: Puts the inputs and the small solution of one case into the holders.
    hold: Callable[[int], None]
    points: int

    def pointwise(self, values: PointValues, entities: Ints) -> Pointwise:
        width = self.cases.centred.shape[1]
        return pointwise(self.system, values, entities, self.functions, width)

    def table(self, pieces: Sequence[Pointwise]) -> Floats:
        return table_of(pieces, self.arguments, self.cases)


def _rule_of_integral(training: _Training, integral: Integral) -> tuple[Rule, Misfit]:
    pieces = [
        training.pointwise(
            values, sampled_entities(training.system, piece, values, training.points)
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
        raise NotFiniteError(training.cases.centred[chosen.cases[np.argmin(np.isfinite(exact))]])
    rule = Rule(at_points(pieces, chosen.points), chosen.inverse @ exact, factor=1.0)
    return rule, Misfit(pieces, table, chosen)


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
        cases = Cases(*(array[batch] for array in training.cases))
        table = table_of([piece], arguments, cases)
        spreads = np.ptp(table, axis=1, keepdims=True) + np.finfo(float).tiny
        by_case = (table.max(axis=1, keepdims=True) - table) / spreads
        by_case[np.arange(len(batch)), table.argmax(axis=1)] = -cases.importance
        shortfalls = np.minimum(shortfalls, by_case.min(axis=0))
    kept = np.argsort(shortfalls, kind="stable")[
        : fitted.CASES_PER_INTERPOLATION_POINT * training.points
    ]
    return Rule([piece.only(np.sort(kept))], weights=None, factor=maximum.factor)


def _most_different(arguments: Arguments, cases: Cases, count: int) -> list[int]:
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

"""Functions of the parameters and of the solution at a few points of the mesh, without the mesh.

They serve where a problem is no short sum: for inseparable terms, and for goals that are not
linear. Either is a linear image of a function g(x, y), so it follows from g's values at a few
well-chosen points. That is *empirical interpolation*. Nothing here is collective.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..stochastic.monomials import Monomial, values_of
from ..stochastic.programs import Program

#: Interpolation ends once it misses less than this share of the largest value.
_ROUNDING = 1e-9


class Arguments(NamedTuple):
    """What such a function takes, for each of some *cases*."""

    #: The named parameters, (cases, named); and all parameters less their means, (cases, all).
    named: Floats
    centred: Floats
    #: The solution's coordinates in the first functions of a basis, (cases, functions).
    coordinates: Floats


class FieldTable(NamedTuple):
    """Some random fields at some points."""

    #: Each field's coefficient of each monomial: (fields, monomials, points).
    coefficients: Floats
    monomials: Sequence[Monomial]
    #: For each field, whether that sum is its logarithm.
    is_lognormal: Sequence[bool]

    @staticmethod
    def empty(points: int) -> "FieldTable":
        """That of no field."""
        return FieldTable(np.zeros((0, 0, points)), [], [])

    def __call__(self, centred: Floats) -> Floats:
        """(fields, cases, points)"""
        fields = values_of(self.monomials, centred) @ self.coefficients
        for field, is_lognormal in zip(fields, self.is_lognormal, strict=True):
            if is_lognormal:
                np.exp(field, out=field)
        return fields


@dataclass(frozen=True, eq=False, kw_only=True)
class Pointwise:
    """One function at some points.

    Its program takes the named parameters, and then the `data`, the random fields and the
    `features`.
    """

    program: Program
    #: The values of all that is certain: (any, points).
    data: Floats
    fields: FieldTable
    #: The solution's components and derivatives, for each basis function: (any, functions, points).
    features: Floats

    def __len__(self) -> int:
        return self.data.shape[-1]

    def __call__(self, arguments: Arguments) -> Floats:
        """(cases, points)"""
        named, centred, coordinates = arguments
        fields = self.fields(centred)
        functions = min(coordinates.shape[1], self.features.shape[1])
        features = coordinates[:, :functions] @ self.features[:, :functions]
        values = self.program([*named.T[:, :, None], *self.data, *fields, *features])
        return np.broadcast_to(values, (len(centred), len(self)))

    def only(self, points: Ints) -> "Pointwise":
        """The same at some of its points."""
        return replace(
            self,
            data=self.data[..., points],
            fields=self.fields._replace(coefficients=self.fields.coefficients[..., points]),
            features=self.features[..., points],
        )

    @property
    def cost(self) -> int:
        """About what a case costs, in multiplications of a matrix product."""
        of_sums = self.features.size + self.fields.coefficients.size
        return of_sums + 40 * len(self) * len(self.program.steps)


def joined_values(pieces: Sequence[Pointwise], arguments: Arguments) -> Floats:
    """The values of several functions, side by side: (cases, all their points)."""
    return np.hstack(
        [np.zeros((len(arguments.centred), 0)), *(piece(arguments) for piece in pieces)]
    )


def at_points(pieces: Sequence[Pointwise], points: Ints) -> list[Pointwise]:
    """The functions at these rising positions among the points of `joined_values`."""
    starts = np.cumsum([0, *map(len, pieces)])
    return [
        piece.only(points[(points >= start) & (points < start + len(piece))] - start)
        for piece, start in zip(pieces, starts[:-1], strict=True)
    ]


class Cross(NamedTuple):
    """As many cases as points, through which a table of values is interpolated.

    The row of any case is about (its values at the `points`) @ `inverse` @ (the rows of the
    `cases`).
    """

    cases: Ints
    #: Rising.
    points: Ints
    inverse: Floats


def cross(values: Floats, weights: Floats, most: int) -> Cross:
    """The cross of a table (cases, points), by Gaussian elimination with complete pivoting.

    Args:
        values: The table.
        weights: How much each case counts.
        most: The most points.
    """
    residual = values * weights[:, None]
    noise = _ROUNDING * np.abs(residual).max(initial=0)
    cases: list[int] = []
    points: list[int] = []
    while residual.size > 0 and len(points) < most:
        sizes = np.abs(residual)
        largest = sizes.max()
        if largest <= noise:
            break
        # The first of the near ties, so that rounding does not choose.
        case, point = divmod(int(np.argmax(sizes >= (1 - 1e-6) * largest)), residual.shape[1])
        residual -= np.outer(residual[:, point] / residual[case, point], residual[case])
        cases.append(case)
        points.append(point)
    chosen_cases, chosen_points = np.array(cases, dtype=int), np.sort(np.array(points, dtype=int))
    inverse = np.linalg.inv(values[np.ix_(chosen_cases, chosen_points)])
    return Cross(chosen_cases, chosen_points, inverse)


@dataclass(frozen=True, eq=False)
class Interpolated:
    """The factors of the terms that stand for the inseparable part of a problem.

    Each term is the change of that part from the mean parameters to those of one case.
    """

    pieces: Sequence[Pointwise]
    #: Their values at the mean parameters, (points,).
    at_mean: Floats
    #: (points, terms)
    inverse: Floats

    def __len__(self) -> int:
        return len(self.at_mean)

    def __call__(self, arguments: Arguments) -> Floats:
        """(cases, terms)"""
        return (joined_values(self.pieces, arguments) - self.at_mean) @ self.inverse


@dataclass(frozen=True, eq=False)
class Rule:
    """One summand of a goal that is not linear: a weighted sum over points, or their maximum."""

    pieces: Sequence[Pointwise]
    #: (points,); None for the maximum.
    weights: Floats | None
    factor: float

    def __call__(self, arguments: Arguments) -> Floats:
        """(cases,)"""
        values = joined_values(self.pieces, arguments)
        return self.factor * (values.max(axis=1) if self.weights is None else values @ self.weights)


@dataclass(frozen=True, eq=False)
class NonlinearPart:
    """What a goal has beyond its load.

    That load holds a *guide*: the derivative of the `rules` at a typical solution. It leads the
    basis to the dual solutions, and is no part of the goal.
    """

    rules: Sequence[Rule]
    #: The guide's value for each function of the basis.
    guide: Floats

    def __call__(self, arguments: Arguments) -> Floats:
        """(cases,)"""
        coordinates = arguments.coordinates
        of_guide = coordinates @ self.guide[: coordinates.shape[1]]
        return sum((rule(arguments) for rule in self.rules), -of_guide)

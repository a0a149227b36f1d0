"""Functionals as users state them: sources and goals.

A `Functional` is a list of `Term`s, which know no mesh. They are checked against one later, when
they become a load.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TypeAlias

import ufl

from ..errors import InputError, number, positive
from .boundary import Facets
from .functions import Data

#: What a user may give for a region of cells; see the argument `over` of `Functional.average`.
Region: TypeAlias = Any
#: What a user may give for a functional: a `Functional`, a UFL form, a density, or None for zero.
FunctionalLike: TypeAlias = Any

_TERMS_IN_REPR = 4


@dataclass(frozen=True)
class Term:
    """One summand of a functional: `weight` times an integral, perhaps times a parameter."""

    #: "density", "flux", "boundary", "boundary_mean", "point", "form", "average", "maximum" or
    #: "outflow".
    kind: str
    #: The function of space that is integrated; or the form, or the expression to average.
    data: Data = None
    #: The part of the boundary; or, for an average or a maximum, the region of cells.
    on: Facets | Region = None
    #: The radius of a mean round a point.
    radius: float = 0.0
    #: The component of a vector solution that a mean or an outflow is taken of.
    component: int | None = None
    #: The number that multiplies the term.
    weight: float = 1.0
    #: The m of the y_m that multiplies the term, or 0 if none does.
    parameter: int = 0
    #: The centre of a mean round a point.
    centre: Sequence[float] | None = None
    #: Whether it is applied to the constant 1, and not to the solution.
    is_offset: bool = False
    #: What messages call it, if not after its functional.
    name: str | None = None


class Functional:
    """L(v) = integral of density v - flux . grad v, as a source or a goal.

    Functionals can be added and subtracted, and multiplied and divided by numbers.

    Args:
        density: A function of space with the shape of the solution.
        flux: A function of space with the shape of the solution's gradient.
    """

    def __init__(self, density: Data = None, flux: Data = None) -> None:
        given = {"density": density, "flux": flux}
        self._terms = tuple(Term(kind, data) for kind, data in given.items() if data is not None)

    @staticmethod
    def point_value(
        point: Sequence[float], *, radius: float, component: int | None = None
    ) -> "Functional":
        """A smooth mean of v round a point.

        The weight is exp(-r^2 / (r^2 - d^2)) at the distance d < r = `radius`, scaled to integrate
        to 1 over the domain.

        Args:
            point: The coordinates of the centre.
            radius: The distance at which the weight reaches zero.
            component: The component of v to take. A vector solution needs one.
        """
        centre = _coordinates(point)
        radius = positive("radius", radius)
        return sum_of(Term("point", centre=centre, radius=radius, component=component))

    @staticmethod
    def average(
        expression: ufl.core.expr.Expr | Callable[..., ufl.core.expr.Expr],
        *,
        over: Region = None,
        around: Sequence[float] | None = None,
        radius: float | None = None,
    ) -> "Functional":
        """The mean of a scalar function of the solution, such as a stress or a flux.

        Args:
            expression: A UFL expression in the test function, or in a script's solution; or a
                callable that makes one from v, or from the coefficient and v.
            over: A cell tag; a list of them; or a callable of x or an inequality that is true
                there. None: the whole domain.
            around: In place of `over`, a point. The weight is the one that `point_value` has.
            radius: The radius of the weight round that point.
        """
        _check_expression(expression)
        if around is None and radius is None:
            return sum_of(Term("average", data=expression, on=over))
        if around is None or radius is None or over is not None:
            raise InputError("an average takes either over, or around and radius")
        centre = _coordinates(around)
        radius = positive("radius", radius)
        return sum_of(Term("average", data=expression, centre=centre, radius=radius))

    @staticmethod
    def maximum(
        expression: ufl.core.expr.Expr | Callable[..., ufl.core.expr.Expr], *, over: Region = None
    ) -> "Functional":
        """The greatest value of a scalar function of the solution, such as the hottest point's.

        At a singularity, as for a stress in a sharp corner, there is none. A run then says so, and
        an `average` round that point is the goal to take.

        Args:
            expression: As for `average`. A minimum is minus the maximum of minus it.
            over: As for `average`, but the region must consist of whole cells.
        """
        _check_expression(expression)
        return sum_of(Term("maximum", data=expression, on=over))

    @staticmethod
    def outflow(on: Facets = None, *, component: int | None = None) -> "Functional":
        """The integral of -a du/dn over the boundary part `on`; for other forms, of minus their
        natural flux. So in elasticity it is one `component` of the force on the support.

        On a Dirichlet part it is F(w) - b(u, w), with w = 1 there and 0 on the other such parts.

        Args:
            on: The part of the boundary, given as for `Dirichlet`. None: the whole boundary.
            component: The component of the flux to take. A vector solution needs one.
        """
        return sum_of(Term("outflow", on=on, component=component))

    @staticmethod
    def boundary(density: Data, *, on: Facets = None) -> "Functional":
        """The integral of `density` v over a part of the boundary.

        Args:
            density: A function of space with the shape of the solution.
            on: The part of the boundary, given as for `Dirichlet`. None: the whole boundary.
        """
        return sum_of(Term("boundary", data=density, on=on))

    @staticmethod
    def boundary_mean(on: Facets = None, *, component: int | None = None) -> "Functional":
        """The mean of v over a part of the boundary.

        Args:
            on: The part of the boundary, given as for `Dirichlet`. None: the whole boundary.
            component: The component of v to take. A vector solution needs one.
        """
        return sum_of(Term("boundary_mean", on=on, component=component))

    @staticmethod
    def from_form(form: ufl.Form | Callable[..., ufl.Form]) -> "Functional":
        """The functional of a UFL form.

        Args:
            form: A linear form on the starting mesh; or a callable that makes one from v, or from
                the coefficient and v. A goal may have a part without v, as `h * (v - air) * ds`
                has, and need not be linear.
        """
        if not (isinstance(form, ufl.Form) or callable(form)):
            raise InputError(f"expected a UFL form or a callable of v, not {form!r:.60}")
        if isinstance(form, ufl.Form) and len(form.arguments()) > 1:
            raise InputError("a source or goal must be a linear form, with one test function")
        return sum_of(Term("form", data=form))

    @staticmethod
    def affine(base: FunctionalLike, modes: Sequence[FunctionalLike]) -> "Functional":
        """L(v, y) = base(v) + y_1 modes[0](v) + y_2 modes[1](v) + ...

        The y_m are the coefficient's parameters; those past its modes act here alone.

        Args:
            base: The part without parameters: a Functional, a UFL form, a density, or None.
            modes: What y_1, y_2, ... multiply, each given in one of those ways.
        """
        terms = list(terms_of(base))
        for m, mode in enumerate(modes, start=1):
            for term in terms_of(mode):
                if term.parameter != 0 or term.kind == "outflow":
                    raise InputError(
                        "a mode of an affine functional cannot depend on the parameters"
                    )
                terms.append(replace(term, parameter=m))
        return sum_of(*terms)

    def __add__(self, other: "Functional | ufl.Form") -> "Functional":
        if isinstance(other, Real):
            raise InputError("a number cannot be added to a Functional; shift its quantity instead")
        if not isinstance(other, Functional | ufl.Form):
            return NotImplemented
        return sum_of(*self._terms, *terms_of(other))

    def __mul__(self, factor: float) -> "Functional":
        factor = number("the factor of a functional", factor)
        return sum_of(*(replace(term, weight=factor * term.weight) for term in self._terms))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Functional":
        return self * (1 / number("the divisor of a functional", divisor))

    def __neg__(self) -> "Functional":
        return self * -1

    def __sub__(self, other: "Functional | ufl.Form") -> "Functional":
        return self + -other

    def __repr__(self) -> str:
        summands = [_summary(term) for term in self._terms[:_TERMS_IN_REPR]]
        if len(self._terms) > _TERMS_IN_REPR:
            summands.append(f"{len(self._terms) - _TERMS_IN_REPR} more")
        text = " + ".join(summands) if summands else "0"
        return f"<Functional: {text}>"


def _check_expression(expression: object) -> None:
    if not (callable(expression) or isinstance(expression, ufl.core.expr.Expr)):
        raise InputError(f"expected a UFL expression or a callable of v, not {expression!r:.60}")


def _summary(term: Term) -> str:
    """A term in a few words, such as "2 y_1 density"."""
    words = []
    if term.weight != 1:
        words.append(f"{term.weight:g}")
    if term.parameter != 0:
        words.append(f"y_{term.parameter}")
    words.append(term.kind)
    return " ".join(words)


def terms_of(given: FunctionalLike) -> tuple[Term, ...]:
    """The terms of a Functional, of a UFL form, or of anything else taken as a density."""
    if isinstance(given, ufl.ZeroBaseForm) or (isinstance(given, ufl.Form) and given.empty()):
        return ()
    if isinstance(given, ufl.Form):
        given = Functional.from_form(given)
    elif not isinstance(given, Functional):
        given = Functional(density=given)
    return given._terms  # noqa: SLF001


def _coordinates(point: object) -> list[float]:
    """A point as the user gave it, checked."""
    if isinstance(point, str) or not hasattr(point, "__iter__"):
        raise InputError(f"the point must be a list of coordinates, not {point!r:.60}")
    return [number("a coordinate of the point", value) for value in point]


def sum_of(*terms: Term) -> Functional:
    """The functional with these terms."""
    result = Functional()
    result._terms = terms  # noqa: SLF001
    return result

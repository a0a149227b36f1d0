"""Linear functionals as users state them: sources and goals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import ufl

from ..errors import InputError, number, positive
from .functions import Data


@dataclass(frozen=True)
class Term:
    """One summand: `weight` times an integral, times y_`parameter` unless that is 0."""

    kind: str  # density, flux, boundary, boundary_mean, point, form, average or outflow
    data: Data = None
    on: Any = None
    radius: float = 0.0
    component: int | None = None
    weight: float = 1.0
    parameter: int = 0
    #: The point of a mean round one.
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
        """A smooth mean of v round `point`. A vector needs a `component`.

        The weight is exp(-r^2 / (r^2 - d^2)) at the distance d < r = `radius`, scaled to integrate
        to 1 over the domain.
        """
        return sum_of(Term("point", component=component, **_ball(point, radius)))

    @staticmethod
    def average(
        expression: Any,
        *,
        over: Any = None,
        around: Sequence[float] | None = None,
        radius: float | None = None,
    ) -> "Functional":
        """The mean of a scalar that is linear in the solution, such as a stress or a flux.

        Args:
            expression: A UFL expression in the test function; or a callable that makes one from v,
                or from the coefficient and v.
            over: A cell tag; a list of them; or a callable of x or an inequality that is true
                there. None: the whole domain.
            around: In place of that, a point. The weight is that of `point_value`.
            radius: That weight's.
        """
        if not (callable(expression) or isinstance(expression, ufl.core.expr.Expr)):
            raise InputError(
                f"expected a UFL expression or a callable of v, not {expression!r:.60}"
            )
        if (around is None) != (radius is None) or not (around is None or over is None):
            raise InputError("an average takes either over, or around and radius")
        ball = {} if around is None else _ball(around, radius)
        return sum_of(Term("average", expression, over, **ball))

    @staticmethod
    def outflow(on: Any = None, *, component: int | None = None) -> "Functional":
        """The integral of -a du/dn over the boundary part `on`; for other forms, of minus their
        natural flux. So in elasticity it is one `component` of the force on the support.

        On a Dirichlet part it is F(w) - b(u, w), with w = 1 there and 0 on the other such parts.
        """
        return sum_of(Term("outflow", on=on, component=component))

    @staticmethod
    def boundary(density: Data, *, on: Any = None) -> "Functional":
        """The integral of `density` v over the boundary part `on`, given as for `Dirichlet`."""
        return sum_of(Term("boundary", density, on))

    @staticmethod
    def boundary_mean(on: Any = None, *, component: int | None = None) -> "Functional":
        """The mean of v, or of one `component` of it, over the boundary part `on`."""
        return sum_of(Term("boundary_mean", on=on, component=component))

    @staticmethod
    def from_form(form: ufl.Form | Callable[..., ufl.Form]) -> "Functional":
        """A linear UFL form on the starting mesh; or a callable that makes one from v, or from the
        coefficient and v. A goal may have a part without v, as `h * (v - air) * ds` has."""
        if not (isinstance(form, ufl.Form) or callable(form)):
            raise InputError(f"expected a UFL form or a callable of v, not {form!r:.60}")
        if isinstance(form, ufl.Form) and len(form.arguments()) > 1:
            raise InputError("a source or goal must be a linear form, with one test function")
        return sum_of(Term("form", form))

    @staticmethod
    def affine(base: Any, modes: Sequence[Any]) -> "Functional":
        """L(v, y) = base(v) + y_1 modes[0](v) + y_2 modes[1](v) + ...

        The y_m are the coefficient's parameters; those past its modes act here alone. Each part is
        a Functional, a UFL form, a density, or None.
        """
        terms = list(terms_of(base))
        for m, mode in enumerate(modes, 1):
            if any(term.parameter or term.kind == "outflow" for term in terms_of(mode)):
                raise InputError("a mode of an affine functional cannot depend on the parameters")
            terms += [replace(term, parameter=m) for term in terms_of(mode)]
        return sum_of(*terms)

    def __add__(self, other: "Functional | ufl.Form") -> "Functional":
        if isinstance(other, Real):
            raise InputError("a number cannot be added to a Functional; shift its quantity instead")
        if not isinstance(other, Functional | ufl.Form):
            return NotImplemented
        return sum_of(*self._terms, *terms_of(other))

    def __mul__(self, factor: float) -> "Functional":
        factor = number("the factor of a functional", factor)
        return sum_of(*(replace(t, weight=factor * t.weight) for t in self._terms))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Functional":
        return self * (1 / number("the divisor of a functional", divisor))

    def __neg__(self) -> "Functional":
        return self * -1

    def __sub__(self, other: "Functional | ufl.Form") -> "Functional":
        return self + -other


def terms_of(given: Any) -> tuple[Term, ...]:
    """The terms of a Functional, of a UFL form, or of anything else taken as a density."""
    if isinstance(given, ufl.ZeroBaseForm) or (isinstance(given, ufl.Form) and given.empty()):
        return ()
    if isinstance(given, ufl.Form):
        given = Functional.from_form(given)
    return (given if isinstance(given, Functional) else Functional(given))._terms  # noqa: SLF001


def _ball(point: Any, radius: Any) -> dict[str, Any]:
    if isinstance(point, str) or not hasattr(point, "__iter__"):
        raise InputError(f"the point must be a list of coordinates, not {point!r:.60}")
    centre = [number("a coordinate of the point", value) for value in point]
    return {"centre": centre, "radius": positive("radius", radius)}


def sum_of(*terms: Term) -> Functional:
    """The functional with these terms."""
    result = Functional()
    result._terms = terms  # noqa: SLF001
    return result

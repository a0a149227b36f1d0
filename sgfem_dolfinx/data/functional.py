"""Linear functionals as users state them: sources and goals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import ufl

from ..errors import InputError, number, positive
from .functions import Data


@dataclass(frozen=True)
class Term:
    """One summand: `weight` times an integral, times y_`parameter` unless that is 0."""

    kind: str  # density, flux, boundary, boundary_mean, point or form
    data: Data = None
    on: Any = None
    radius: float = 0.0
    component: int | None = None
    weight: float = 1.0
    parameter: int = 0


class Functional:
    """L(v) = integral of density v - flux . grad v, as a source or a goal.

    Functionals can be added, subtracted and multiplied by numbers.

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
        if isinstance(point, str) or not hasattr(point, "__iter__"):
            raise InputError(f"the point must be a list of coordinates, not {point!r:.60}")
        centre = [number("a coordinate of the point", value) for value in point]
        return _sum_of(Term("point", centre, None, positive("radius", radius), component))

    @staticmethod
    def boundary(density: Data, *, on: Any = None) -> "Functional":
        """The integral of `density` v over the boundary part `on`, given as for `Dirichlet`."""
        return _sum_of(Term("boundary", density, on))

    @staticmethod
    def boundary_mean(on: Any = None, *, component: int | None = None) -> "Functional":
        """The mean of v, or of one `component` of it, over the boundary part `on`."""
        return _sum_of(Term("boundary_mean", on=on, component=component))

    @staticmethod
    def from_form(form: ufl.Form | Callable[[Any], ufl.Form]) -> "Functional":
        """A linear UFL form on the starting mesh, or a callable that makes one from v."""
        if isinstance(form, ufl.Form):
            if len(form.arguments()) != 1:
                raise InputError("a source or goal must be a linear form, with one test function")
            (argument,) = form.arguments()
            return _sum_of(Term("form", lambda v: ufl.replace(form, {argument: v})))
        if not callable(form):
            raise InputError(f"expected a UFL form or a callable of v, not {form!r:.60}")
        return _sum_of(Term("form", form))

    @staticmethod
    def affine(base: Any, modes: Sequence[Any]) -> "Functional":
        """L(v, y) = base(v) + y_1 modes[0](v) + y_2 modes[1](v) + ...

        The y_m are the coefficient's parameters; those past its modes act here alone. Each part is
        a Functional, a UFL form, a density, or None.
        """
        terms = list(terms_of(base))
        for m, mode in enumerate(modes, 1):
            if any(term.parameter for term in terms_of(mode)):
                raise InputError("a mode of an affine functional cannot depend on the parameters")
            terms += [replace(term, parameter=m) for term in terms_of(mode)]
        return _sum_of(*terms)

    def __add__(self, other: "Functional") -> "Functional":
        if not isinstance(other, Functional):
            return NotImplemented
        return _sum_of(*self._terms, *terms_of(other))

    def __mul__(self, factor: float) -> "Functional":
        factor = number("the factor of a functional", factor)
        return _sum_of(*(replace(t, weight=factor * t.weight) for t in self._terms))

    __rmul__ = __mul__

    def __neg__(self) -> "Functional":
        return self * -1

    def __sub__(self, other: "Functional") -> "Functional":
        return self + -other


def terms_of(given: Any) -> tuple[Term, ...]:
    """The terms of a Functional, of a UFL form, or of anything else taken as a density."""
    if isinstance(given, ufl.Form):
        given = Functional.from_form(given)
    return (given if isinstance(given, Functional) else Functional(given))._terms  # noqa: SLF001


def _sum_of(*terms: Term) -> Functional:
    result = Functional()
    result._terms = terms  # noqa: SLF001
    return result

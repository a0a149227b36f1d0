"""Polynomials that are affine in each parameter, as dicts from monomials to coefficients.

The coefficients may be anything that adds and multiplies. A monomial is also called a *term*.

The rule of affinity lives here, for formulas, data and UFL forms alike: polynomials may be
multiplied only if they share no variable (`multiplied_out`), and nothing nonlinear may be done to
one that holds a variable (`require_constant`).
"""

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from ..arrays import Floats

#: The rising numbers m of distinct parameters; `()` is the constant 1. It stands for the product
#: of the centred y_m - E y_m, unless it is called *raw*: then it is the product of the y_m.
Monomial = tuple[int, ...]

#: A number, an array, or anything else that adds and multiplies.
Coefficient = Any

_Variables = TypeVar("_Variables", bound=Collection[int])


class NotAffineError(Exception):
    """A variable would be squared, divided by, or put into a function.

    Callers know the variables' names, and turn this into an `InputError`.
    """

    def __init__(self, variable: int) -> None:
        super().__init__(variable)
        #: The number of that variable; the lowest, if there are several.
        self.variable = variable


def last(term: Monomial) -> int:
    """The highest parameter number in a monomial, or 0 for the constant."""
    return term[-1] if term else 0


def values_of(monomials: Sequence[Monomial], centred: Floats) -> Floats:
    """Those of the monomials at each row of the y_m - E y_m: (points, monomials)."""
    values = np.ones((len(monomials), len(centred)))
    for row, monomial in zip(values, monomials, strict=True):
        for m in monomial:
            row *= centred[:, m - 1]
    return values.T


def merged(terms: Iterable[Collection[int]]) -> Monomial:
    """The product of monomials that are known to share no parameter."""
    return tuple(sorted(itertools.chain.from_iterable(terms)))


def multiplied_out(
    *polynomials: Collection[_Variables],
) -> Iterator[tuple[Monomial, tuple[_Variables, ...]]]:
    """The monomials of a product of polynomials, of which each is given by its monomials.

    Yields:
        Each monomial of the product, with the factor that each polynomial gives to it.

    Raises:
        NotAffineError: Two of the polynomials hold the same variable.
    """
    held: set[int] = set()
    repeated: set[int] = set()
    for terms in polynomials:
        variables = set(itertools.chain.from_iterable(terms))
        repeated |= held & variables
        held |= variables
    if repeated:
        raise NotAffineError(min(repeated))
    for factors in itertools.product(*polynomials):
        yield merged(factors), factors


def require_constant(terms: Iterable[Collection[int]]) -> None:
    """Raise `NotAffineError` if these monomials, which enter nonlinearly, hold any variable."""
    variables = set(itertools.chain.from_iterable(terms))
    if variables:
        raise NotAffineError(min(variables))


def divisors(term: Monomial) -> list[Monomial]:
    """All monomials that divide `term`, by rising degree, from `()` to `term` itself."""
    result: list[Monomial] = []
    for degree in range(len(term) + 1):
        result += itertools.combinations(term, degree)
    return result


def centring(
    raw: Iterable[Monomial], mean: Callable[[int], float]
) -> dict[Monomial, dict[Monomial, float]]:
    """How raw monomials expand in centred ones. `mean(m)` is E y_m.

        prod_{m in r} y_m = sum over the divisors t of r of f[t][r] prod_{m in t} (y_m - E y_m),
        f[t][r] = the product of the E y_m with m in r but not in t.

    Returns f without its zeros. It always has the key `()`.
    """
    factors: dict[Monomial, dict[Monomial, float]] = {(): {}}
    for raw_term in raw:
        for centred_term in divisors(raw_term):
            factor = math.prod(mean(m) for m in raw_term if m not in centred_term)
            if factor != 0:
                factors.setdefault(centred_term, {})[raw_term] = factor
    return factors


def added(polynomials: Iterable[Mapping[Monomial, Coefficient]]) -> dict[Monomial, Coefficient]:
    """The sum of polynomials. A coefficient that only one of them has is not copied."""
    result: dict[Monomial, Coefficient] = {}
    for polynomial in polynomials:
        for term, coefficient in polynomial.items():
            if term in result:
                result[term] = result[term] + coefficient
            else:
                result[term] = coefficient
    return result


def fixed(
    polynomial: Mapping[Monomial, Coefficient], values: Mapping[int, float]
) -> dict[Monomial, Coefficient]:
    """The polynomial that is left when the factor of each parameter m in `values` is values[m]."""

    def substituted(term: Monomial) -> dict[Monomial, Coefficient]:
        remaining_term = tuple(m for m in term if m not in values)
        factor = math.prod(values[m] for m in term if m in values)
        return {remaining_term: factor * polynomial[term]}

    return added(substituted(term) for term in polynomial)

"""Polynomials that are affine in each parameter, as dicts from monomials to coefficients.

The coefficients may be anything that adds and multiplies.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

#: The rising numbers m of distinct parameters; `()` is the constant 1. Unless a docstring calls it
#: raw, it stands for the product of the centred y_m - E y_m.
Monomial = tuple[int, ...]


def last(term: Monomial) -> int:
    """Its last parameter, or 0."""
    return term[-1] if term else 0


def merged(terms: Iterable[Monomial]) -> Monomial:
    """The product of monomials that share no parameter."""
    return tuple(sorted(itertools.chain.from_iterable(terms)))


def divisors(term: Monomial) -> list[Monomial]:
    """All monomials that divide it, from `()` to itself."""
    return [part for size in range(len(term) + 1) for part in itertools.combinations(term, size)]


def centring(raw: Iterable[Monomial], mean: Callable[[int], float]) -> dict[Monomial, dict]:
    """For each centred monomial, the factors with which the `raw` ones add to its coefficient."""
    result: dict[Monomial, dict] = {(): {}}
    for term in raw:
        for part in divisors(term):
            if factor := math.prod(mean(m) for m in term if m not in part):
                result.setdefault(part, {})[term] = factor
    return result


def product(factors: Iterable[Mapping[Monomial, Any]]) -> dict[Monomial, Any]:
    """The product of polynomials that share no parameter."""
    return {
        merged(term for term, _ in chosen): math.prod(value for _, value in chosen)
        for chosen in itertools.product(*(each.items() for each in factors))
    }


def added(polynomials: Iterable[Mapping[Monomial, Any]]) -> dict[Monomial, Any]:
    """Their sum."""
    result: dict[Monomial, Any] = {}
    for polynomial in polynomials:
        for term, value in polynomial.items():
            result[term] = result[term] + value if term in result else value
    return result


def fixed(polynomial: Mapping[Monomial, Any], values: Mapping[int, float]) -> dict[Monomial, Any]:
    """The polynomial that is left when some factors take these values."""
    return added(
        {tuple(m for m in term if m not in values): math.prod(values.get(m, 1) for m in term) * c}
        for term, c in polynomial.items()
    )

"""Functions of space that hold parameters, each affinely."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, Protocol

from dolfinx import fem

from ..arrays import Floats
from ..errors import InputError, not_affine
from ..mesh.grid import Grid
from ..stochastic.distributions import Distribution
from ..stochastic.monomials import Monomial, centring, last, merged
from .formula import Formula, Parameter
from .functions import Data, Points, Product, SpatialFunction


class Named:
    """The parameters that data can hold.

    Args:
        known: By the names that formulas use, each `Parameter`, or a value that is fixed.
        stand_ins: What an uncertain Constant stands for: a `Parameter`, or a list with some.
        law: m -> the distribution of y_m.
    """

    def __init__(
        self,
        known: Mapping[str, float],
        stand_ins: Mapping[Hashable, Data],
        law: Callable[[int], Distribution],
    ) -> None:
        self._known, self._stand_ins, self.law = known, stand_ins, law
        #: The numbers of those that are not fixed.
        self.numbers = {name: int(m) for name, m in known.items() if isinstance(m, Parameter)}
        #: The names that no data has held so far, as keys.
        self.unused = dict.fromkeys(known)

    def mean(self, m: int) -> float:
        """E y_m."""
        return self.law(m).mean()

    def size(self, term: Monomial) -> float:
        """The root of the mean square of a raw monomial."""
        return math.prod(math.hypot(self.mean(m), self.law(m).std()) for m in term)

    def split(self, data: Data, name: str) -> dict[Monomial, Data]:
        """For each raw monomial, the function of space that multiplies it."""
        try:
            return self._split(data) if self._known else {(): data}
        except InputError as error:
            raise InputError(f"{name}: {error}") from None

    def _split(self, data: Data) -> dict[Monomial, Data]:
        if isinstance(data, fem.Constant):
            data = self._stand_ins.get(data, data)
        if isinstance(data, Parameter):
            self.unused.pop(list(self.numbers)[data - 1], None)
            return {(int(data),): 1.0}
        if isinstance(data, str):
            formula = Formula(data, self._known)
            for name in formula.used:
                self.unused.pop(name, None)
            return dict(formula.split())
        if isinstance(data, Product):
            left, right = map(self._split, data)
            if shared := {m for s in left for t in right for m in s if m in t}:
                name = next(name for name, m in self.numbers.items() if m in shared)
                raise InputError(not_affine("the product", name))
            return {merged([s, t]): Product(left[s], right[t]) for s in left for t in right}
        if not isinstance(data, list | tuple | Mapping) or not data:
            return {(): data}
        keys = list(data) if isinstance(data, Mapping) else range(len(data))
        parts = {key: self._split(data[key]) for key in keys}
        terms = dict.fromkeys(term for part in parts.values() for term in part)
        by_key = {term: {key: part.get(term, 0) for key, part in parts.items()} for term in terms}
        return (
            by_key if isinstance(data, Mapping) else {t: [*v.values()] for t, v in by_key.items()}
        )


class Uncertain(Protocol):
    """A polynomial in the centred parameters, whose coefficients are functions of space."""

    #: Whether those are all constant; and whether they are all zero.
    is_uniform: bool
    is_zero: bool

    def terms(self, parameters: int) -> list[Monomial]:
        """`()`, and then its other monomials in the first `parameters` parameters."""

    def values(self, points: Points, terms: Sequence[Monomial]) -> Iterator[Any]:
        """Their coefficients at the points, in turn. Raises on this rank alone."""


class UncertainFunction:
    """An `Uncertain` with values (size, q, n), from raw monomials. Making one is collective."""

    def __init__(
        self, raw: Mapping[Monomial, SpatialFunction], mean: Callable[[int], float]
    ) -> None:
        self.raw, self._factors = raw, centring(raw, mean)
        self.is_uniform = all(part.constant is not None for part in raw.values())
        self.is_zero = all(part.is_zero for part in raw.values())

    @staticmethod
    def of(
        data: Data, name: str, grid: Grid, shape: tuple[int, ...], named: Named
    ) -> "UncertainFunction":
        """That of a user's data."""
        parts = named.split(data, name).items()
        raw = {term: SpatialFunction(part, name, grid, shape) for term, part in parts}
        return UncertainFunction(raw, named.mean)

    def __contains__(self, term: Monomial) -> bool:
        return term in self._factors

    def terms(self, parameters: int) -> list[Monomial]:
        return sorted((term for term in self._factors if last(term) <= parameters), key=last)

    def values(self, points: Points, terms: Sequence[Monomial]) -> Iterator[Floats]:
        for term in terms:
            parts = [
                self.raw[own](points) if factor == 1 else factor * self.raw[own](points)
                for own, factor in self._factors[term].items()
            ]
            yield sum(parts[1:], parts[0]) if parts else 0 * next(iter(self.raw.values()))(points)

"""Functions of space that hold uncertain parameters y_m, each affinely.

Such a function is a polynomial in the parameters, whose coefficients are functions of space. Users
write it in *raw* monomials, products of the y_m. The solver wants *centred* ones, products of the
y_m - E y_m.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, Protocol

from dolfinx import fem

from ..arrays import Floats
from ..errors import InputError, not_affine
from ..mesh.grid import Grid
from ..stochastic.derived import Derivations
from ..stochastic.distributions import Distribution
from ..stochastic.monomials import Monomial, NotAffineError, centring, last, multiplied_out
from .formula import Formula, Parameter
from .functions import Composed, Data, Points, Product, SpatialFunction


class Named:
    """The named parameters that data can hold.

    Args:
        known: By the names that formulas use, each `Parameter`, or a value that is fixed.
        stand_ins: What an uncertain Constant stands for: a `Parameter`, or a list with some.
        law: Takes m to the distribution of y_m.
        derivations: Numbers the functions of them that formulas hold; None if they must be affine.
    """

    def __init__(
        self,
        known: Mapping[str, float],
        stand_ins: Mapping[Hashable, Data],
        law: Callable[[int], Distribution],
        derivations: Derivations | None = None,
    ) -> None:
        self._known = known
        self._derivations = derivations
        self._stand_ins = stand_ins
        self.law = law
        #: By name, the numbers m of the parameters that are not fixed.
        self.numbers = {name: int(m) for name, m in known.items() if isinstance(m, Parameter)}
        self._name_of = {m: name for name, m in self.numbers.items()}
        #: The names that no data has held so far, as the keys of a dict, which keeps their order.
        self.unused = dict.fromkeys(known)

    def mean(self, m: int) -> float:
        """E y_m."""
        return self.law(m).mean()

    def size(self, term: Monomial) -> float:
        """The root mean square of a raw monomial: the product of its sqrt(E y_m^2)."""
        return math.prod(math.hypot(self.mean(m), self.law(m).std()) for m in term)

    def split(self, data: Data, name: str) -> dict[Monomial, Data]:
        """For each raw monomial in `data`, the function of space that multiplies it.

        Messages call the data `name`. The parameters that it holds leave `unused`.
        """
        if not self._known:
            return {(): data}
        try:
            return self._split(data)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None

    def _split(self, data: Data) -> dict[Monomial, Data]:
        if isinstance(data, fem.Constant):
            data = self._stand_ins.get(data, data)
        if isinstance(data, Parameter):
            self.unused.pop(self._name_of.get(data, ""), None)
            return {(int(data),): 1.0}
        if isinstance(data, str):
            formula = Formula(data, self._known, self._derivations)
            for name in formula.used:
                self.unused.pop(name, None)
            return dict(formula.split())
        if isinstance(data, Composed):  # it holds no parameters, and is no list
            return {(): data}
        if isinstance(data, Product):
            return self._split_product(data)
        if isinstance(data, Mapping) and data:  # by cell tag
            by_term = self._split_entries(list(data.values()))
            return {term: dict(zip(data, by_term[term], strict=True)) for term in by_term}
        if isinstance(data, list | tuple) and data:  # by component
            return self._split_entries(data)
        return {(): data}

    def _split_product(self, product: Product) -> dict[Monomial, Data]:
        left = self._split(product.factor)
        right = self._split(product.data)
        try:
            return {
                term: Product(left[left_term], right[right_term])
                for term, (left_term, right_term) in multiplied_out(left, right)
            }
        except NotAffineError as error:
            raise InputError(
                not_affine(
                    "the product", self._name_of.get(error.variable, "a function of the parameters")
                )
            ) from None

    def _split_entries(self, entries: Sequence[Data]) -> dict[Monomial, list[Data]]:
        """For each monomial in any of the entries, its coefficient in each of them, or 0."""
        polynomials = [self._split(entry) for entry in entries]
        by_term = {}
        for term in dict.fromkeys(itertools.chain.from_iterable(polynomials)):
            by_term[term] = [polynomial.get(term, 0) for polynomial in polynomials]
        return by_term


class Uncertain(Protocol):
    """A polynomial in the centred parameters, whose coefficients are functions of space."""

    #: Whether all coefficients are constant in space.
    is_uniform: bool
    #: Whether all coefficients are zero.
    is_zero: bool

    def terms(self, parameters: int) -> list[Monomial]:
        """`()`, and then its other monomials in the first `parameters` parameters."""

    def values(self, points: Points, terms: Sequence[Monomial]) -> Iterator[Any]:
        """The coefficients of these monomials at the points, in turn. Raises on this rank alone."""


class UncertainFunction:
    """An `Uncertain` whose values have the shape (components, points in a cell, cells).

    Args:
        raw: For each raw monomial, the function of space that multiplies it.
        mean: Takes m to E y_m.
    """

    def __init__(
        self, raw: Mapping[Monomial, SpatialFunction], mean: Callable[[int], float]
    ) -> None:
        self.raw = raw
        #: For each centred monomial, the factor with which each raw one adds to it.
        self._factors = centring(raw, mean)
        self.is_uniform = all(function.constant is not None for function in raw.values())
        self.is_zero = all(function.is_zero for function in raw.values())

    @staticmethod
    def of(
        data: Data, name: str, grid: Grid, shape: tuple[int, ...], named: Named
    ) -> "UncertainFunction":
        """Read a user's data. Collective.

        Args:
            data: A function of space that may hold parameters.
            name: What messages call it.
            grid: The starting grid.
            shape: The shape that its values must have.
            named: The parameters that it may hold.
        """
        raw = {
            term: SpatialFunction(coefficient, name, grid, shape=shape)
            for term, coefficient in named.split(data, name).items()
        }
        return UncertainFunction(raw, named.mean)

    def __contains__(self, term: Monomial) -> bool:
        return term in self._factors

    def terms(self, parameters: int) -> list[Monomial]:
        return sorted((term for term in self._factors if last(term) <= parameters), key=last)

    def values(self, points: Points, terms: Sequence[Monomial]) -> Iterator[Floats]:
        for term in terms:
            yield self._coefficient(term, points)

    def _coefficient(self, term: Monomial, points: Points) -> Floats:
        """The coefficient of one centred monomial. A lone summand with factor 1 is not copied."""
        coefficient = None
        for raw_term, factor in self._factors[term].items():
            summand = self.raw[raw_term](points)
            if factor != 1:
                summand = factor * summand
            coefficient = summand if coefficient is None else coefficient + summand
        if coefficient is None:  # the mean is zero; any of the functions has the right shape
            any_function = next(iter(self.raw.values()))
            return 0 * any_function(points)
        return coefficient

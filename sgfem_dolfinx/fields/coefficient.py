"""A field checked against a mesh, with centred parameters."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ..arrays import Floats
from ..data.functions import Points, SpatialFunction
from ..data.uncertain import Named, UncertainFunction
from ..mesh.grid import Grid
from ..stochastic.monomials import Monomial, merged
from .base import AffineField, GivenModes, Series
from .parameters import Parameters, limit_of


class Coefficient:
    """An `Uncertain` scalar a = a_0 + the sum of t(y) a_t over monomials t, with a_0 = E[a].

    Making one is collective. It is field k of the `parameters`.
    """

    #: Whether the modes change a by a factor, and not by a term.
    is_relative = False
    #: If so, the largest variance of log a.
    log_variance = 0.0

    def __init__(
        self,
        field: AffineField,
        name: str,
        grid: Grid,
        parameters: Parameters,
        k: int,
        named: Named,
    ) -> None:
        self.field, self.name, self._grid, self._named = field, name, grid, named
        self._parameters, self._k = parameters, k
        self._listed = (field.num_modes or 0) if isinstance(field, GivenModes) else 0
        #: The most modes that there can be; None for infinitely many.
        self.limit = limit_of(field)
        raw = {}
        for mode in range(self._listed + 1):
            data, own = (field.mode(mode), self.term(mode)) if mode else (field.mean, ())
            label = (
                f"mode {mode} of {name}" if mode else f"{name}'s mean" if self.limit != 0 else name
            )
            for term, part in named.split(data, label).items():
                raw[merged([term, own])] = SpatialFunction(part, label, grid)
        self._start = UncertainFunction(raw, named.mean)
        self._late: dict[int, SpatialFunction] = {}
        self.is_uniform = self._start.is_uniform and self.limit == self._listed
        self.is_zero = self._start.is_zero and self.is_uniform

    def term(self, mode: int) -> Monomial:
        """The monomial of one of the field's own modes."""
        return (self._parameters.number(self._k, mode),)

    def modes(self, parameters: int) -> int:
        """How many of its own modes the first `parameters` parameters have."""
        count = self._parameters.count(self._k, parameters)
        return count if self.limit is None else min(count, self.limit)

    def terms(self, parameters: int) -> list[Monomial]:
        """`()`, and then its other monomials in the first `parameters` parameters."""
        later = range(self._listed + 1, self.modes(parameters) + 1)
        return [*self._start.terms(parameters), *map(self.term, later)]

    def _late_mode(self, mode: int) -> SpatialFunction:
        if mode not in self._late:
            name = f"mode {mode} of {self.name}"
            self._late[mode] = SpatialFunction(self.field.mode(mode), name, self._grid, late=True)
        return self._late[mode]

    def given(self, parameters: int) -> dict[Monomial, tuple[Any, float]]:
        """The functions that the user gave and that may jump, each with its factor's size."""
        size: Callable[[Monomial], float] = self._named.size
        found = {term: (function, size(term)) for term, function in self._start.raw.items()}
        if not isinstance(self.field, Series):
            for mode in range(self._listed + 1, self.modes(parameters) + 1):
                found[self.term(mode)] = (
                    self._late_mode(mode),
                    self.field.distribution(mode).std(),
                )
        return {term: pair for term, pair in found.items() if pair[0].constant is None}

    def variance(self, of_field: Floats) -> Floats:
        """The variance of a, or of a / a_0 if `is_relative`, for that of modes of `field`."""
        return of_field

    def values(self, points: Points, terms: Sequence[Monomial]) -> Iterator[Floats]:
        """a_t at the points, (q, n), for each t in turn. Raises on this rank alone.

        The terms must come in the order of `terms`.
        """
        first = [term for term in terms if term in self._start]
        yield from (values[0] for values in self._start.values(points, first))
        later = [self._parameters.source(m)[1] for (m,) in terms[len(first) :]]
        if isinstance(self.field, Series):
            yield from self.field.values(points.x, later)
        else:
            yield from (self._late_mode(mode)(points)[0] for mode in later)

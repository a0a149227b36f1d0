"""One input of a problem: a random field or a number, checked against a mesh.

An *input* is a scalar function of space and of the parameters y that the problem's forms hold. A
*term* t is a monomial in the centred parameters y_m - E y_m, written as the tuple of its numbers m;
`()` is the constant 1. A field's *modes* are numbered from 1 within that field, while the
parameters are numbered across all the fields of a problem.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..arrays import Floats
from ..data.functions import Evaluator, Points, SpatialFunction
from ..data.uncertain import Named, UncertainFunction
from ..mesh.grid import Grid
from ..stochastic.monomials import Monomial, merged
from .base import AffineField, GivenModes, Series
from .parameters import Parameters, limit_of

_TERMS_AT_ONCE = 16  # bounds the memory of their samples


class GivenFunction(NamedTuple):
    """A function of space that the user gave for one term of an input."""

    evaluate: Evaluator
    #: The root mean square of the term that multiplies it.
    size: float


class CellSampler(Protocol):
    """Turns functions into *samples*, the few numbers that stand for them on each cell of a grid.

    `system.samples.Sampler` is one. Its methods are collective.
    """

    def mean_of(self, k: int) -> Floats:
        """The samples of input k's mean: (cells, samples)."""

    def unkept(self, k: int, terms: Sequence[Monomial]) -> Iterator[tuple[Monomial, Floats]]:
        """Each of these terms of input k, with its samples."""

    def of_functions(self, evaluate: Callable[[Points], Iterable[Floats]], count: int) -> Floats:
        """The samples of `count` functions that are evaluated together: (count, cells, samples)."""


class Coefficient:
    """The input a(x, y) = a_0(x) + sum_t t(y) a_t(x), with a_0 = E[a]. Making one is collective.

    `LogCoefficient` overrides all that differs for a log-normal field.

    Args:
        field: The field as the user stated it.
        name: What messages call it.
        grid: The starting grid.
        parameters: The numbering of the problem's parameters.
        k: The field's position among the problem's inputs.
        named: The named parameters, which its mean and its listed modes may hold.
    """

    #: Whether a is a polynomial in the parameters, with the coefficients that `values` gives.
    is_polynomial = True
    #: If not, a is log-normal, and this is the largest variance of log a.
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
        self.field = field
        self.name = name
        self._grid = grid
        self._named = named
        self._parameters = parameters
        self._k = k
        #: The most modes that there can be; None for infinitely many.
        self.limit = limit_of(field)
        #: The modes that come in a list are checked now. Later ones are checked when first used.
        self._num_listed = 0
        if isinstance(field, GivenModes) and field.num_modes is not None:
            self._num_listed = field.num_modes
        self._mean_and_listed = UncertainFunction(self._listed_functions(), named.mean)
        self._later_modes: dict[int, SpatialFunction] = {}
        #: Whether a is the same everywhere in space; and whether it is zero.
        self.is_uniform = self._mean_and_listed.is_uniform and self.limit == self._num_listed
        self.is_zero = self._mean_and_listed.is_zero and self.is_uniform

    def _listed_functions(self) -> dict[Monomial, SpatialFunction]:
        """The mean and the listed modes, by monomial in the parameters before centring."""
        functions = {}
        label = self.name if self.limit == 0 else f"{self.name}'s mean"
        for named_term, data in self._named.split(self.field.mean, label).items():
            functions[named_term] = SpatialFunction(data, label, self._grid)
        for mode in range(1, self._num_listed + 1):
            label = f"mode {mode} of {self.name}"
            for named_term, data in self._named.split(self.field.mode(mode), label).items():
                term = merged([named_term, self.term(mode)])
                functions[term] = SpatialFunction(data, label, self._grid)
        return functions

    # --- Terms and their values -------------------------------------------------------------------

    def term(self, mode: int) -> Monomial:
        """The term that multiplies one of the field's modes."""
        return (self._parameters.number(self._k, mode),)

    def modes(self, parameters: int) -> int:
        """How many of the field's modes belong to the first `parameters` parameters."""
        count = self._parameters.count(self._k, parameters)
        return count if self.limit is None else min(count, self.limit)

    def terms(self, parameters: int) -> list[Monomial]:
        """`()`, and then the input's other terms in the first `parameters` parameters."""
        later_terms = [self.term(mode) for mode in self._modes_past_the_list(parameters)]
        return [*self._mean_and_listed.terms(parameters), *later_terms]

    def values(self, points: Points, terms: Sequence[Monomial]) -> Iterator[Floats]:
        """a_t at the points, (points of a cell, cells), for each t. Raises on this rank alone.

        The t must come in the order that the method `terms` gives.
        """
        listed_terms = [term for term in terms if term in self._mean_and_listed]
        for (values,) in self._mean_and_listed.values(points, listed_terms):  # one component
            yield values
        later_modes = []
        for (parameter,) in terms[len(listed_terms) :]:
            _, mode = self._parameters.source(parameter)
            later_modes.append(mode)
        if isinstance(self.field, Series):
            yield from self.field.values(points.x, later_modes)
        else:
            for mode in later_modes:
                (values,) = self._later_mode(mode)(points)
                yield values

    def _modes_past_the_list(self, parameters: int) -> range:
        return range(self._num_listed + 1, self.modes(parameters) + 1)

    def _later_mode(self, mode: int) -> SpatialFunction:
        """A mode that the user's callable gives on demand."""
        if mode not in self._later_modes:
            label = f"mode {mode} of {self.name}"
            data = self.field.mode(mode)
            self._later_modes[mode] = SpatialFunction(data, label, self._grid, late=True)
        return self._later_modes[mode]

    def functions_that_may_jump(self, parameters: int) -> dict[Monomial, GivenFunction]:
        """By term in the first `parameters` parameters, the user's functions that are not constant.

        The modes of a `Series` are smooth, and are left out.
        """
        functions = {}
        for term, function in self._mean_and_listed.raw.items():
            if function.constant is None:
                functions[term] = GivenFunction(function, self._named.size(term))
        if not isinstance(self.field, Series):
            for mode in self._modes_past_the_list(parameters):
                function = self._later_mode(mode)
                size = self.field.distribution(mode).std()
                if function.constant is None:
                    functions[self.term(mode)] = GivenFunction(function, size)
        return functions

    # --- How the modes act on a -------------------------------------------------------------------

    def variance(self, of_field: Floats) -> Floats:
        """The variance that modes of `field` give to a, if their sum has the variance `of_field`.

        For a log-normal field, it is the variance of a / a_0.
        """
        return of_field

    def change_per_mode(self, mean: Floats) -> Floats | float:
        """The change of a for a small unit change of the modes' sum, where a_0 is `mean`."""
        return 1.0

    def contrast_of_jump(self, term: Monomial, height: Floats, least: Floats) -> Floats:
        """The jump of a over its lower value, `least`, if t a_t jumps by `height`."""
        return height / least

    def relative_variance(self, of_mean: Floats, of_modes: Floats, scale: Floats) -> Floats:
        """The variance of a within each cell, over `scale`, which is about a_0^2.

        `of_mean` is the variance of a_0 within the cell, and `of_modes` the expected one of the
        sum of the other terms.
        """
        return (of_mean + of_modes) / scale

    def realisations(self, factors: Floats, sampler: CellSampler) -> Floats:
        """The samples of a(., y), (realisations, cells, samples). Collective.

        `factors` has the y_m - E y_m: (realisations, parameters).
        """
        weights = self._values_of_terms(factors)
        result = np.repeat(sampler.mean_of(self._k)[None], len(factors), axis=0)
        sampled_terms = sampler.unkept(self._k, list(weights))
        while batch := dict(itertools.islice(sampled_terms, _TERMS_AT_ONCE)):
            batch_weights = [weights[term] for term in batch]
            result += np.tensordot(batch_weights, list(batch.values()), axes=(0, 0))
        return result

    def _values_of_terms(self, factors: Floats) -> dict[Monomial, Floats]:
        """t(y) for each row of the y_m - E y_m, for the input's terms t other than `()`."""
        _, parameters = factors.shape
        values = {}
        for term in self.terms(parameters):
            if term != ():
                columns = [m - 1 for m in term]
                values[term] = factors[:, columns].prod(axis=1)
        return values

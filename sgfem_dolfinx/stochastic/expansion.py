"""The quantity of interest as a random variable, and arithmetic with it.

For a multi-index nu, P_nu(y) is the product over m of the orthonormal polynomial of y_m that has
the degree nu_m.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import fitted
from ..arrays import Floats
from ..errors import InputError, integer, number
from ..parallel import warn
from . import sobol
from .chaos_fit import ChaosFit
from .distributions import Distribution
from .evaluation import HornerTree
from .indices import Index, factors
from .joint_law import Origin, random_numbers
from .laws import Laws
from .probability import Samples
from .random_variable import RandomVariable
from .sobol import SobolIndex
from .surrogate import ROUNDING, Combination, Surrogate, combined

# ruff: noqa: SLF001 (the functions of this file belong to its classes)

_OPERATORS: dict[np.ufunc, Callable[..., Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.negative: operator.neg,
}
_POINTS_AT_ONCE = 16_384  # bounds the memory that many samples take
_COST_OF_TERM = 20  # in multiplications of a matrix product


class Expansion(RandomVariable):
    """Q(y) = sum over nu of c_nu P_nu(y), with orthonormal P_nu.

    It needs no mesh, is the same on every rank, and nothing in it is collective. Arithmetic works
    with numbers and with the other quantities of its run, as in `1.8 * Q + 32`. See
    `Result.quantities`, `SolutionField.apply` and `combine`.

    Under the reduced method, a small linear system gives the values of Q. The c_nu are then fitted
    to those when they are first asked for, and serve only for the Sobol indices. For parameters
    that are correlated, or whose law has no polynomials, the P_nu are in independent normal scores.
    """

    def __init__(
        self,
        indices: Sequence[Index],
        coefficients: ArrayLike,
        distributions: Sequence[Distribution],
        required: int | None = None,
        error_estimate: float | None = None,
        names: Sequence[str] = (),
    ) -> None:
        #: The multi-indices nu; the zero index is first.
        self.indices = tuple(indices)
        #: The coefficients c_nu.
        self.coefficients = np.array(coefficients, dtype=np.float64)
        super().__init__(Laws(distributions), required, error_estimate, names)

    @cached_property
    def _evaluate(self) -> HornerTree:
        return HornerTree(self.indices, self.distributions)

    def _at(self, y: Floats) -> Floats:
        batches = np.array_split(y, len(y) // _POINTS_AT_ONCE + 1)
        return np.concatenate([self._evaluate(self.coefficients, batch.T) for batch in batches])

    def _state(self) -> object:
        return self.coefficients.tobytes()

    def _cost(self) -> int:
        return _COST_OF_TERM * (len(self.indices) + 10 * self.num_parameters)

    def mean(self) -> float:
        """E[Q] = c_0."""
        return float(self.coefficients[0])

    def variance(self) -> float:
        """Var Q, the sum of c_nu^2 over nu != 0."""
        return float(np.sum(self.coefficients[1:] ** 2))

    def _standard_error(self) -> float:
        """That of `mean` and `std`, if they were sampled."""
        return 0.0

    def without_rounding(self, rounding: float = 0.0) -> "Expansion":
        """Q, or the constant E[Q] if its deviation is mere rounding.

        Sobol indices are fractions, so those of rounding errors would look like any others.

        Args:
            rounding: A deviation up to this is rounding, as is one up to 1e-12 of the mean.
        """
        if self.std() > max(rounding, ROUNDING * abs(self.mean())):
            return self
        return from_run(
            self._scaled(0.0, self.mean(), self.error_estimate), self._origin, self.name
        )

    # --- Sobol indices ----------------------------------------------------------------------------

    def sobol_first(self) -> Floats:
        """For each parameter, the fraction of Var Q that it causes alone; 0 if Var Q = 0.

        Correlated parameters each get the index of their whole group.
        """
        return self._sobol_by_parameter(total=False)

    def sobol_total(self) -> Floats:
        """For each parameter, the fraction of Var Q in which it takes part, or its group does."""
        return self._sobol_by_parameter(total=True)

    def sobol(self) -> dict[str, SobolIndex]:
        """By input, its indices `first` and `total`.

        A field counts as one input, with all its modes. So does each group of correlated
        parameters, under a label like "(E, nu)".
        """
        groups = sobol.groups_of(self.names, self._copula, self._origin.named)
        return dict(zip(groups, self._sobol(list(groups.values())), strict=True))

    def _sobol_by_parameter(self, total: bool) -> Floats:
        groups = list(sobol.groups_of(self.names, self._copula, named=None).values())
        shares = np.zeros(self.num_parameters)
        for group, index in zip(groups, self._sobol(groups), strict=True):
            shares[group] = index.total if total else index.first
        return shares

    def _sobol(self, groups: Sequence[Sequence[int]]) -> list[SobolIndex]:
        """For each group, the sums of c_nu^2 / Var Q over the nu that use it alone, and at all."""
        group_of = {position: row for row, group in enumerate(groups) for position in group}
        variance = np.sum(self.coefficients[1:] ** 2) or 1.0
        alone, at_all = np.zeros((2, len(groups)))
        for nu, coefficient in zip(self.indices, self.coefficients, strict=True):
            rows = list({group_of[m - 1] for m, _ in factors(nu)})
            at_all[rows] += coefficient**2
            if len(rows) == 1:
                alone[rows] += coefficient**2
        return list(map(SobolIndex, (alone / variance).tolist(), (at_all / variance).tolist()))

    # --- Arithmetic -------------------------------------------------------------------------------

    def _mapped(self, factor: object, shift: object) -> "Expansion":
        """factor * Q + shift, or `NotImplemented` unless both are numbers."""
        if not isinstance(factor, Real) or not isinstance(shift, Real):
            return NotImplemented
        scale = number("the factor", factor)
        error = None if self.error_estimate is None else abs(scale) * self.error_estimate
        return from_run(self._scaled(scale, number("the shift", shift), error), self._origin)

    def _scaled(self, scale: float, shift: float, error_estimate: float | None) -> "Expansion":
        """scale * Q + shift."""
        coefficients = scale * self.coefficients
        coefficients[0] += shift
        laws = self.distributions
        return Expansion(
            self.indices, coefficients, laws, self._required, error_estimate, self.names
        )

    def __add__(self, other: "Expansion | float") -> "Expansion":
        if not isinstance(other, Expansion):
            return self._mapped(1, other)
        if type(self) is type(other) is Expansion:
            return _sum_of_polynomials(self, other)
        return combine(np.add, self, other)

    def __mul__(self, other: "Expansion | float") -> "Expansion":
        if isinstance(other, Expansion):
            return combine(np.multiply, self, other)
        return self._mapped(other, 0)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Expansion":
        return self._mapped(-1, 0)

    def __sub__(self, other: "Expansion | float") -> "Expansion":
        return self + -other if isinstance(other, Expansion | Real) else NotImplemented

    def __rsub__(self, shift: float) -> "Expansion":
        return self._mapped(-1, shift)

    def __truediv__(self, other: "Expansion | float") -> "Expansion":
        if isinstance(other, Expansion):
            return combine(np.divide, self, other)
        return self._mapped(1 / other, 0) if isinstance(other, Real) else NotImplemented

    def __rtruediv__(self, numerator: float) -> "Expansion":
        if not isinstance(numerator, Real):
            return NotImplemented
        return combine(np.divide, numerator, self)

    def __pow__(self, exponent: float) -> "Expansion":
        return combine(np.power, self, exponent)

    def __rpow__(self, base: float) -> "Expansion":
        return combine(np.power, base, self)

    def __array_ufunc__(
        self, function: np.ufunc, use: str, *operands: Any, **options: object
    ) -> "Expansion":
        """Lets NumPy's functions of numbers take quantities, as in `np.log(Q)`."""
        are_scalars = all(isinstance(operand, Expansion | Real) for operand in operands)
        if use != "__call__" or options or not are_scalars:
            return NotImplemented
        if function in _OPERATORS:  # with a number, these need no sampling
            plain = [each if isinstance(each, Expansion) else float(each) for each in operands]
            return _OPERATORS[function](*plain)
        return combine(function, *operands)

    def __abs__(self) -> "Expansion":
        return combine(np.abs, self)

    def _form(self) -> str:
        """How Q is given, for its printed form."""
        return f"{len(self.indices)} terms"

    def __repr__(self) -> str:
        error = self.error_estimate
        trust = "no dual solution and no estimate" if error is None else f"error {error:.3g}"
        return (
            f"Expansion(mean={self.mean():.8g}, std={self.std():.4g}, "
            f"{self._form()} in {self.num_parameters} parameters, {trust})"
        )


class SampledExpansion(Expansion):
    """One whose values come from a `Surrogate`. `Expansion` explains the other arguments."""

    def __init__(
        self,
        surrogate: Surrogate,
        required: int,
        error_estimate: float | None,
        names: Sequence[str],
    ) -> None:
        self.surrogate = surrogate
        RandomVariable.__init__(self, surrogate.function.laws, required, error_estimate, names)

    def mean(self) -> float:
        return self.surrogate.mean

    def variance(self) -> float:
        return self.surrogate.std**2

    def _standard_error(self) -> float:
        return self.surrogate.standard_error

    def _scaled(self, scale: float, shift: float, error_estimate: float | None) -> Expansion:
        surrogate = self.surrogate.mapped(scale, shift)
        return SampledExpansion(surrogate, self._required, error_estimate, self.names)

    def _at(self, y: Floats) -> Floats:
        return self.surrogate(y)

    def _state(self) -> object:
        return None

    def _cost(self) -> int:
        return self.surrogate.function.cost

    def _form(self) -> str:
        return self.surrogate.function.form

    def _new_samples(self, size: int | None, seed: int) -> Samples:
        count = None if size is None else integer("samples", size, 1)
        return self.surrogate.samples(count, int(random_numbers(seed).integers(2**31)))

    @cached_property
    def _fit(self) -> ChaosFit:
        return self.surrogate.fit(self.error_estimate or 0.0)

    @cached_property
    def indices(self) -> tuple[Index, ...]:  # type: ignore[override]
        """The multi-indices of the fit."""
        return tuple(self._fit.indices)

    @cached_property
    def coefficients(self) -> Floats:  # type: ignore[override]
        """Those of the fit, but for the mean, which sampling has found more accurately."""
        return np.append(self.mean(), self._fit.coefficients[0, 1:])

    def _sobol(self, groups: Sequence[Sequence[int]]) -> list[SobolIndex]:
        if len(groups) == 1 and self.std() > 0:
            return [SobolIndex(first=1.0, total=1.0)]
        missed = self._fit.misfit**2
        if missed > fitted.VARIANCE_MISSED_BY_SOBOL:
            warn(
                f"the Sobol indices come from polynomials that miss about {min(missed, 1):.0%} of "
                "the quantity's variance, so they are rough"
            )
        return super()._sobol(groups)


def combine(function: Callable[..., Any], *quantities: Expansion | float) -> Expansion:
    """The random variable `function(*quantities)`, as in `combine(np.hypot, ux, uy)`.

    Its statistics are sampled. Its error estimate is that of the sampling, plus the root mean
    square of what the error of each quantity does to the function. Not collective.

    Args:
        function: It takes an array for each quantity, and returns one.
        *quantities: Those of one run. Numbers may stand among them.
    """
    random = [quantity for quantity in quantities if isinstance(quantity, Expansion)]
    are_usable = all(isinstance(quantity, Expansion | Real) for quantity in quantities)
    if not (callable(function) and random and are_usable):
        raise InputError("combine takes a function, and then the quantities for its arguments")
    widest = _widest(random)
    parts = [
        given if isinstance(given, Expansion) else widest._scaled(0.0, float(given), 0.0)
        for given in quantities
    ]
    combination = Combination(function, list(map(_Part, parts)), widest._laws)
    surrogate, error = combined(combination, _errors(parts))
    return from_run(
        SampledExpansion(surrogate, widest._required, error, widest.names), widest._origin
    )


@dataclass(frozen=True, eq=False)
class _Part:
    """A quantity as a `Function`."""

    quantity: Expansion
    form = "a quantity"

    @property
    def laws(self) -> Laws:
        return self.quantity._laws

    @property
    def cost(self) -> int:
        return self.quantity._cost()

    def __call__(self, y: Floats) -> Floats:
        return self.quantity._at(y)


def _widest(quantities: Sequence[Expansion]) -> Expansion:
    """The one whose parameters take in those of all others."""
    widest = max(quantities, key=lambda quantity: quantity.num_parameters)

    def is_of_same_run(quantity: Expansion) -> bool:
        pairs = zip(quantity.distributions, widest.distributions, strict=False)
        has_same_laws = all(law is other or repr(law) == repr(other) for law, other in pairs)
        return has_same_laws and quantity._origin.run == widest._origin.run

    if not all(map(is_of_same_run, quantities)):
        raise InputError(
            "these quantities come from different runs, so nothing says how they depend on each "
            "other. Make them goals of one run, or evaluate both at the same `inputs.rvs`"
        )
    return widest


def _errors(quantities: Sequence[Expansion]) -> list[float] | None:
    """Their error estimates, if all have one."""
    errors = [each.error_estimate for each in quantities if each.error_estimate is not None]
    return errors if len(errors) == len(quantities) else None


def _sum_of_polynomials(first: Expansion, second: Expansion) -> Expansion:
    widest = _widest([first, second])
    terms = dict(zip(first.indices, first.coefficients, strict=True))
    for nu, coefficient in zip(second.indices, second.coefficients, strict=True):
        terms[nu] = terms.get(nu, 0.0) + coefficient
    errors = _errors([first, second])
    result = Expansion(
        indices=list(terms),
        coefficients=list(terms.values()),
        distributions=widest.distributions,
        required=widest._required,
        error_estimate=None if errors is None else sum(errors),
        names=widest.names,
    )
    return from_run(result, widest._origin)


def from_run(quantity: Expansion, origin: Origin, name: str = "") -> Expansion:
    """The same object, which now knows its run and its name."""
    quantity._origin = origin
    quantity.name = name
    return quantity


def standard_error_of(quantity: Expansion) -> float:
    """How far its mean and deviation may be from those of its own values."""
    return quantity._standard_error()

"""Checks the forms that users write, and turns them into `Multiaffine` ones.

An *input* is a scalar in a form that may be uncertain. Reading has four steps: call the user's
callable, put in the package's symbols, number the subdomains, and give each input a *switch*, the
Constant by which the form is later differentiated in it. Where a form is not affine in some
numbers, functions of them become further inputs.
"""

import contextlib
import inspect
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.core.expr import Expr

from ..data.boundary import BoundaryPart
from ..errors import InputError, not_affine
from ..mesh.grid import Grid
from ..stochastic.derived import Derivations
from ..stochastic.monomials import NotAffineError
from .affinity import Homogeneous, cancelled, homogeneous, is_affine_in
from .factored import deriver, factored
from .form_parts import Locator, Subdomain
from .form_subdomains import Subdomains, one_sided
from .forms import Integrals, Multiaffine
from .separation import NotSeparableError
from .symbols import WEIGHT, DomainSymbols, Symbols, UncertainInputs, with_integrands

#: What a user may give: a form, an expression to average, or a callable that makes either.
GivenForm: TypeAlias = ufl.Form | Expr | Callable[..., object]


class ReadFunctional(NamedTuple):
    """A functional G(v) = linear(v) + offset(1) + nonlinear(v). A part that is zero is None."""

    linear: Multiaffine | None
    #: The part without v, times v or its first component, so that it too is a linear form.
    offset: Multiaffine | None
    nonlinear: Integrals | None = None


class _Integrand(NamedTuple):
    """One with its switches, and what `Multiaffine` needs to know of its inseparable terms."""

    switched: Homogeneous
    copies: frozenset[int] = frozenset()
    inseparable: Sequence[Expr] = ()


class FormReader:
    """Reads the forms of one problem against its starting grid. All is collective.

    It checks them on every rank before any is compiled.

    Args:
        grid: The starting grid.
        degree: The degree of the solution's elements.
        shape: The shape of the solution's values.
        names: The inputs' names, for messages.
        uncertain: The inputs that the user's Constants and Functions stand for. If it is None,
            callables that take a coefficient get input 0.
        numbers: The inputs that are mere numbers, and no functions of space.
        derivations: Numbers the functions of those that forms hold; they are the last inputs.
            Without it, forms must be affine in all inputs, and goals in the solution.
    """

    def __init__(
        self,
        grid: Grid,
        degree: int,
        shape: tuple[int, ...],
        names: Sequence[str] = (),
        uncertain: UncertainInputs | None = None,
        numbers: Collection[int] = (),
        derivations: Derivations | None = None,
    ) -> None:
        self.grid = grid
        self.shape = shape
        self._degree = degree
        self._names = names
        self._numbers = numbers
        self._derivations = derivations
        self._has_coefficient = uncertain is None and len(names) > 0
        self._symbols = Symbols(grid, shape, num_inputs=len(names), uncertain=uncertain)
        self._switches = {k: fem.Constant(grid.mesh, 1.0) for k in range(len(names))}
        self._subdomains = Subdomains(grid)

    def makes_form(self, function: Callable[..., object]) -> bool:
        """Whether a callable is one of v that returns a form, and not one of x."""
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            two_points = np.ones((3, 2))
            if np.asarray(function(two_points)).dtype != object:
                return False
        try:
            return isinstance(self._called(function, name="", arity=1), ufl.Form)
        except InputError:
            return False

    def bilinear(
        self, given: GivenForm, boundary: Sequence[tuple[int, BoundaryPart]]
    ) -> Multiaffine:
        """Read a bilinear form, or a callable of (a, u, v) that makes one.

        For each pair (k, part) in `boundary`, the integral of input k times u v over the part is
        added, as a Robin condition needs it.
        """
        name = "the form"
        internal = self._symbols.internal
        form = self._symbols.translated(self._called(given, name, arity=2), name)
        for k, part in boundary:
            measure = ufl.ds(0, domain=internal.domain, subdomain_data=part)
            robin_term = internal.inputs[k] * ufl.dot(internal.trial, internal.test) * measure
            form += expand_derivatives(robin_term)
        return self._multiaffine(form, name, arity=2)

    def linear(self, given: GivenForm, name: str, kind: str = "form") -> ReadFunctional:
        """Read a source or a goal.

        Args:
            given: A form in v, or a callable of v or of (a, v) that makes one.
            name: What messages call it.
            kind: With "average" or "maximum", it is an expression in place of a form. The result
                is then its integral, for an average times the symbol `WEIGHT`.
        """
        stated = self._called(given, name, arity=1)
        if kind != "form":
            stated = self._integral_of(stated, name)
        if isinstance(stated, ufl.Form):
            stated = one_sided(stated, name)
        form = self._symbols.translated(stated, name)
        if kind == "average":
            weight = self._symbols.internal.inputs[WEIGHT]
            form = with_integrands(form, lambda integrand: weight * integrand)
        if form.empty():
            return ReadFunctional(linear=None, offset=None)
        v = self._symbols.internal.test
        if form.arguments() != (v,):
            raise InputError(f"{name} must depend on the test function, and on no trial function")
        is_affine = all(is_affine_in(integral.integrand(), v) for integral in form.integrals())
        if is_affine and kind != "maximum":
            return self._split_off_offset(form, name)
        if self._derivations is None:
            raise InputError(f"{name} is not linear in the solution, or in v")
        integrals, locators = self._subdomains.numbered(form, name)
        return ReadFunctional(None, None, nonlinear=self._integrals(integrals, locators))

    def _integrals(self, integrals: Sequence[ufl.Integral], places: Sequence[Locator]) -> Integrals:
        return Integrals(integrals, self._symbols.internal.inputs, self._symbols.data_keys, places)

    def _integral_of(self, expression: object, name: str) -> ufl.Form:
        """The integral over all cells of what the user wants averaged."""
        if not isinstance(expression, Expr) or expression.ufl_shape or expression.ufl_free_indices:
            raise InputError(f"{name} takes a scalar UFL expression, without a measure")
        with self._symbols.blaming_user(name):
            return expression * ufl.dx

    def _split_off_offset(self, form: ufl.Form, name: str) -> ReadFunctional:
        """Split an affine G(v) into its derivative in v, and G(0)."""
        v = self._symbols.internal.test
        at_zero = expand_derivatives(ufl.replace(form, {v: ufl.zero(*self.shape)}))
        if not at_zero.integrals():
            return ReadFunctional(linear=self._multiaffine(form, name, arity=1), offset=None)
        w = ufl.Coefficient(v.ufl_function_space())
        linear = expand_derivatives(ufl.derivative(ufl.replace(form, {v: w}), w, v))
        scalar_v = v[0] if self.shape else v
        offset = with_integrands(at_zero, lambda integrand: integrand * scalar_v)
        return ReadFunctional(
            linear=self._multiaffine(linear, name, arity=1),
            offset=self._multiaffine(offset, name, arity=1),
        )

    def _called(self, given: GivenForm, name: str, arity: int) -> object:
        """What a callable makes of (a, u, v), (a, v) or v; or a form or expression as it is.

        `arity` is 2 for a bilinear form, and 1 for a linear one. The result is not yet checked.
        """
        if isinstance(given, ufl.Form | Expr):
            return given
        takes_coefficient = arity == 2 or count_required_arguments(given) == 2
        if takes_coefficient and not self._has_coefficient:
            raise InputError(f"{name} must be a callable of v alone here")

        def call_with(symbols: DomainSymbols) -> object:
            if not takes_coefficient:
                return given(symbols.test)
            coefficient = symbols.inputs[0]
            if arity == 2:
                return given(coefficient, symbols.trial, symbols.test)
            return given(coefficient, symbols.test)

        if self._symbols.is_flat:  # two coordinates suit the callable unless it uses its own mesh
            with contextlib.suppress(Exception):
                return call_with(self._symbols.internal)
        with self._symbols.blaming_user(name):
            return call_with(self._symbols.on_user_mesh)

    def _multiaffine(self, form: ufl.Form, name: str, arity: int) -> Multiaffine:
        """The last two steps of reading, for a form in the package's symbols."""
        self._check_arity(form, name, arity)
        integrals, locators = self._subdomains.numbered(form, name)
        read = [self._with_switches(integral.integrand(), name) for integral in integrals]
        integrands = [integrand.switched for integrand in read]
        inseparable = [
            integral.reconstruct(function)
            for integral, integrand in zip(integrals, read, strict=True)
            for function in integrand.inseparable
        ]

        # A subdomain's integrals are assembled together, so each needs the switches of all.
        inputs_of_subdomain: dict[Subdomain, frozenset[int]] = defaultdict(frozenset)
        for integral, integrand in zip(integrals, integrands, strict=True):
            inputs_of_subdomain[integral.subdomain_id()] |= integrand.used
        switched_integrals = []
        for integral, integrand in zip(integrals, integrands, strict=True):
            inputs = inputs_of_subdomain[integral.subdomain_id()]
            expression = integrand.homogeneous_in(inputs, self._switches)
            switched_integrals.append(integral.reconstruct(expression))

        return Multiaffine(
            name=name,
            form=ufl.Form(switched_integrals),
            products=frozenset().union(*(integrand.products for integrand in integrands)),
            symbols=self._symbols.internal.inputs,
            switches=self._switches,
            numbers=self._numbers,
            data=self._symbols.data_keys,
            places=locators,
            degree=self._degree,
            copies=frozenset().union(*(integrand.copies for integrand in read)),
            inseparable=self._integrals(inseparable, locators),
        )

    def _check_arity(self, form: ufl.Form, name: str, arity: int) -> None:
        """Refuse a form that is not linear (`arity` 1) or bilinear (2) in all of its terms."""
        internal = self._symbols.internal
        arguments = (internal.test, internal.trial) if arity == 2 else (internal.test,)
        message = f"{name} is not linear in each of its test and trial functions"
        if form.arguments() != arguments:
            raise InputError(message)
        try:
            check_form_arity(form, arguments)
        except ArityMismatch:
            raise InputError(message) from None

    def _inputs_in(self, integrand: Expr) -> dict[int, ufl.Coefficient]:
        coefficients = set(extract_coefficients(integrand))
        inputs = self._symbols.internal.inputs
        return {k: symbol for k, symbol in inputs.items() if k != WEIGHT and symbol in coefficients}

    def _with_switches(self, integrand: Expr, name: str) -> _Integrand:
        """The integrand with the switches of its own inputs, in which it is made affine."""
        for symbol in self._inputs_in(integrand).values():
            integrand = cancelled(integrand, symbol)
        try:
            return _Integrand(homogeneous(integrand, self._inputs_in(integrand), self._switches))
        except NotAffineError as error:
            culprit = error.variable
        if self._derivations is None or culprit not in self._numbers:
            raise self._not_affine(name, culprit)
        try:
            return self._with_derived(integrand, name, culprit, self._derivations)
        except NotAffineError as error:
            raise self._not_affine(name, error.variable) from None
        except NotSeparableError:
            raise InputError(
                f"{name} is not affine in a random field, which may only be added and multiplied"
            ) from None

    def _not_affine(self, name: str, culprit: int) -> InputError:
        message = not_affine(name, self._names[culprit])
        if culprit not in self._numbers:
            message += ". Uncertain numbers, unlike fields, may stand in any function"
        return InputError(message)

    def _with_derived(
        self, integrand: Expr, name: str, culprit: int, derivations: Derivations
    ) -> _Integrand:
        """`_with_switches` for an integrand that is not affine in the number `culprit`."""
        symbols, inputs = self._symbols.internal.inputs, self._inputs_in(integrand)
        named = derivations.derived.named

        def input_of(m: int) -> int:
            first_derived = len(self._names) - derivations.placed
            return m - 1 if m <= named else first_derived + m - named - 1

        def symbol_of(m: int) -> Expr:
            # One that is not placed yet has only to let this reading finish.
            return symbols[input_of(m)] if derivations.is_placed(m) else ufl.as_ufl(1.2345)

        parts = factored(
            integrand,
            named={k: symbol for k, symbol in inputs.items() if k in self._numbers},
            fields=[symbol for k, symbol in inputs.items() if k not in self._numbers],
            symbol_of=symbol_of,
            derive=deriver(derivations, name, f"{name} is not affine in {self._names[culprit]}"),
        )
        summands = [symbol_of(m) * term for m, term in parts.terms.items()]
        affine = sum(summands, ufl.zero() if parts.certain is None else parts.certain)
        copies = frozenset(input_of(m) for m in parts.copies if derivations.is_placed(m))
        inputs = {k: symbol for k, symbol in self._inputs_in(affine).items() if k not in copies}
        return _Integrand(homogeneous(affine, inputs, self._switches), copies, parts.inseparable)


def count_required_arguments(function: Callable[..., object]) -> int:
    """The number of positional arguments without a default; 1 if Python cannot tell."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 1
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    required = [
        parameter
        for parameter in parameters
        if parameter.kind in positional and parameter.default is parameter.empty
    ]
    return len(required)

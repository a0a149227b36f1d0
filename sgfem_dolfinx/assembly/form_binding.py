"""Compiles a form once for each set of elements, and *binds* it to any grid.

A form is read with placeholder elements. To bind it is to give it real spaces, and Functions or
Constants for its symbols, so that DOLFINx can assemble it. A refined grid needs no new compilation.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.finiteelement import AbstractFiniteElement

from ..errors import InputError
from ..mesh.grid import Grid
from .form_parts import EVERYWHERE, CompiledPart, Locator, Symbol, compiled_parts, symbols_of
from .form_rules import with_finer_rules, with_fixed_rule_raised
from .symbols import data_functions


class BoundParts(NamedTuple):
    """A form on one grid, as one DOLFINx form for each subdomain."""

    forms: list[fem.Form]
    #: For each of the `forms`, the numbers of the inputs that it holds.
    inputs: list[set[int]]
    #: A form whose matrix has room for the entries of all the `forms`.
    widest: fem.Form

    def holding(self, inputs: Collection[int]) -> list[fem.Form]:
        """The forms that hold all these inputs. The others' mixed derivative in them is zero."""
        pairs = zip(self.forms, self.inputs, strict=True)
        return [form for form, held in pairs if held.issuperset(inputs)]


class _Compilation(NamedTuple):
    """A form compiled for one set of elements."""

    parts: list[CompiledPart]
    #: For each symbol of the original form, the one with the real element that the parts hold.
    new_symbols: dict[Symbol, Symbol]


@dataclass(eq=False, kw_only=True)
class FormBinder:
    """Binds one form to grids, and keeps its compiled code."""

    #: What messages call the form.
    name: str
    form: ufl.Form
    #: By input number, the coefficient that stands for the input.
    symbols: Mapping[int, ufl.Coefficient]
    #: The inputs that are mere numbers. They are compiled as Constants.
    numbers: Collection[int]
    #: For the coefficients that stand for the user's Functions, their keys in `Grid.data`.
    data: Mapping[ufl.Coefficient, Hashable]
    #: For each subdomain's number, what finds its cells or facets.
    places: Sequence[Locator]
    #: The degree of the elements that the user's fixed quadrature rules were chosen for.
    degree: int
    _compilations: dict[Hashable, _Compilation] = field(default_factory=dict, init=False)

    def bind(
        self,
        grid: Grid,
        spaces: Sequence[fem.FunctionSpace],
        inputs: Mapping[int, fem.Function | fem.Constant],
        finer: bool,
    ) -> BoundParts:
        """The form on `spaces`, test space first, reading its inputs from `inputs`. Collective.

        If `finer`, it has much finer quadrature rules.
        """
        values = {self.symbols[k]: value for k, value in inputs.items()}
        values |= data_functions(self.form, self.data, grid)
        compilation = self._compilation_for(grid, spaces=spaces, values=values, finer=finer)
        new_symbols = compilation.new_symbols
        new_values = {new_symbols[symbol]: value for symbol, value in values.items()}
        input_of = {new_symbols[self.symbols[k]]: k for k in inputs}

        forms = []
        held_inputs = []
        for part in compilation.parts:
            place = None if part.subdomain == EVERYWHERE else self._locator(part)(grid)
            forms.append(part.bind(grid, spaces, values=new_values, place=place))
            symbols = symbols_of(part.form)
            held_inputs.append({input_of[symbol] for symbol in symbols if symbol in input_of})

        if len(forms) == 1:
            (widest,) = forms
        else:
            # Of several parts, the first has a subdomain. Stretch that over the whole grid.
            first_part = compilation.parts[0]
            whole_grid = np.ones_like(self._locator(first_part)(grid))
            widest = first_part.bind(grid, spaces, values=new_values, place=whole_grid)
        return BoundParts(forms=forms, inputs=held_inputs, widest=widest)

    def _locator(self, part: CompiledPart) -> Locator:
        return self.places[int(part.subdomain)]

    def _compilation_for(
        self,
        grid: Grid,
        spaces: Sequence[fem.FunctionSpace],
        values: Mapping[ufl.Coefficient, fem.Function | fem.Constant],
        finer: bool,
    ) -> _Compilation:
        """The code for the elements of these spaces and Functions, compiled at its first use."""
        argument_elements = tuple(space.ufl_element() for space in spaces)
        symbol_elements = {
            symbol: value.ufl_element()
            for symbol, value in values.items()
            if isinstance(value, fem.Function)
        }
        symbols_key = tuple((old.count(), element) for old, element in symbol_elements.items())
        key = (argument_elements, symbols_key, finer)
        if key not in self._compilations:
            new_symbols = self._symbols_with_elements(argument_elements, symbol_elements)
            form = ufl.replace(self.form, new_symbols)
            integrals = self._with_rules_for(form, argument_elements, finer)
            try:
                self._compilations[key] = _Compilation(compiled_parts(grid, integrals), new_symbols)
            except Exception as error:
                reason = " ".join(str(error).split())
                raise InputError(f"{self.name} cannot be compiled: {reason:.300}") from error
        return self._compilations[key]

    def _symbols_with_elements(
        self,
        argument_elements: Sequence[AbstractFiniteElement],
        symbol_elements: Mapping[ufl.Coefficient, AbstractFiniteElement],
    ) -> dict[Symbol, Symbol]:
        """For each placeholder in the form, arguments included, a symbol with its real element."""
        domain = self.form.ufl_domain()
        new_symbols = {self.symbols[k]: ufl.Constant(domain) for k in sorted(self.numbers)}
        for symbol, element in symbol_elements.items():
            new_symbols[symbol] = ufl.Coefficient(ufl.FunctionSpace(domain, element))
        for argument, element in zip(self.form.arguments(), argument_elements, strict=True):
            space = ufl.FunctionSpace(domain, element)
            new_symbols[argument] = ufl.Argument(space, argument.number())
        return new_symbols

    def _with_rules_for(
        self, form: ufl.Form, argument_elements: Sequence[AbstractFiniteElement], finer: bool
    ) -> list[ufl.Integral]:
        """The integrals, with fixed rules that keep up with arguments of a higher degree."""
        degrees = [element.embedded_superdegree for element in argument_elements]
        rise = sum(max(degree - self.degree, 0) for degree in degrees)
        integrals = [with_fixed_rule_raised(integral, rise) for integral in form.integrals()]
        if finer:
            return with_finer_rules(integrals, is_linear=len(argument_elements) == 1)
        return integrals

"""A UFL form as the package holds it, and the forms that can be derived from it.

An *input* is a scalar in the form that may be uncertain. Inputs are known by number, and each is
stood for by a UFL coefficient, its *symbol*.
"""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients, extract_type
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag

from ..arrays import Mask
from ..mesh.grid import Grid
from .affinity import Products, rebuilt
from .form_binding import BoundParts, FormBinder
from .form_parts import EVERYWHERE, Locator
from .form_rules import fixed_degree, is_piecewise_polynomial

#: The key of the function that an `action` acts on, among its symbols.
TRIAL = -2


class Integrals(NamedTuple):
    """Integrals that need be affine in nothing. `Multiaffine` explains the other attributes."""

    integrals: Sequence[ufl.Integral]
    symbols: Mapping[int, ufl.Coefficient]
    data: Mapping[ufl.Coefficient, Hashable]
    places: Sequence[Locator]

    @property
    def inputs(self) -> list[int]:
        """The numbers of the inputs that they hold, rising."""
        held = {symbol for integral in self.integrals for symbol in extract_coefficients(integral)}
        return sorted(k for k, symbol in self.symbols.items() if symbol in held and k >= 0)


@dataclass(frozen=True, eq=False)
class Multiaffine:
    """A form that is affine in each of some scalar inputs, and tied to no mesh and no element.

    `FormReader` makes them.
    """

    #: What messages call it.
    name: str
    #: On each subdomain, every term holds either the symbol or the switch of each input there.
    form: ufl.Form
    #: For each term of the form as a polynomial in the inputs, the inputs that it holds.
    products: Products
    #: By input number, the coefficient that stands for the input.
    symbols: Mapping[int, ufl.Coefficient]
    #: By input number, the factor of the terms that lack the input. It is 1; set to 0, it leaves
    #: the form's derivative in that input.
    switches: Mapping[int, fem.Constant]
    #: The inputs that are mere numbers. They are compiled as Constants.
    numbers: Collection[int]
    #: For the coefficients that stand for the user's Functions, their keys in `Grid.data`.
    data: Mapping[ufl.Coefficient, Hashable]
    #: For each subdomain's number, what finds its cells or facets on a grid.
    places: Sequence[Locator]
    #: The degree of the elements that the user's fixed quadrature rules were chosen for.
    degree: int
    #: Where numbers and space cannot be separated, the form holds copies of the named parameters.
    #: These inputs are in no product and have no switch. It is linear in each of the functions.
    copies: frozenset[int]
    inseparable: Integrals

    @cached_property
    def affine_inputs(self) -> list[int]:
        """The numbers of the inputs that the form is affine in, rising."""
        return sorted(frozenset().union(*self.products))

    @cached_property
    def inputs(self) -> list[int]:
        """Those of all inputs that it holds."""
        return sorted(self.copies.union(self.affine_inputs))

    def cells_holding(self, k: int, grid: Grid) -> Mask:
        """The cells on which, or on whose facets, the form holds input k."""
        cells = np.zeros(grid.num_cells, dtype=bool)
        for integral in self.form.integrals():
            if self.symbols[k] not in extract_coefficients(integral):
                continue
            if integral.subdomain_id() != EVERYWHERE:
                place = self.places[integral.subdomain_id()](grid)
            elif integral.integral_type() == "cell":
                place = np.ones(grid.num_cells, dtype=bool)
            else:
                place = _whole_boundary(grid)
            cells |= place if place.ndim == 1 else place.any(axis=1)
        return cells

    def on_facets(self) -> Iterator[tuple[int, Locator]]:
        """Each input of each integral over facets, with what finds those facets."""
        for integral in self.form.integrals_by_type("exterior_facet"):
            subdomain = integral.subdomain_id()
            locator = _whole_boundary if subdomain == EVERYWHERE else self.places[subdomain]
            coefficients = extract_coefficients(integral)
            for k in self.inputs:
                if self.symbols[k] in coefficients:
                    yield k, locator

    @property
    def has_fixed_rule(self) -> bool:
        """Whether the user chose the quadrature of some integral."""
        return any(fixed_degree(integral) is not None for integral in self.form.integrals())

    @cached_property
    def is_exact(self) -> bool:
        """Whether its quadrature is exact on straight cells: polynomials, with DOLFINx's rules."""
        return is_piecewise_polynomial(self.form) and not self.has_fixed_rule

    @cached_property
    def without_traces(self) -> "Multiaffine":
        """The form with grad u and grad v set to zero on facets; `self` if it has none there.

        Those traces have no bound in the energy norm. Of Nitsche's form this leaves the penalty,
        so the result is coercive for any degree.
        """

        def drop_gradients(node: Expr, *operands: Expr) -> Expr:
            if isinstance(node, ufl.classes.Grad) and extract_arguments(node):
                return ufl.zero(*node.ufl_shape)
            return rebuilt(node, operands)

        integrals = []
        has_traces = False
        for integral in self.form.integrals():
            if integral.integral_type() != "cell":
                integrand = map_expr_dag(drop_gradients, integral.integrand(), compress=False)
                if integrand is not integral.integrand():
                    has_traces = True
                integral = integral.reconstruct(integrand)
            if not isinstance(integral.integrand(), ufl.classes.Zero):
                integrals.append(integral)
        if not has_traces:
            return self
        return replace(self, form=ufl.Form(integrals))

    @cached_property
    def for_energies(self) -> "Multiaffine":
        """`without_traces`, and without the second derivatives that a stabilised form has."""
        form = self.without_traces.form
        second = {ufl.grad(ufl.grad(argument)) for argument in form.arguments()}
        if second.isdisjoint(extract_type(form, ufl.classes.Grad)):
            return self.without_traces
        zeros = {derivative: ufl.zero(*derivative.ufl_shape) for derivative in second}
        return replace(self, form=ufl.replace(form, zeros))

    @cached_property
    def adjoint(self) -> "Multiaffine":
        """For a bilinear form b, the form (u, v) -> b(v, u)."""
        test, trial = self.form.arguments()
        return replace(self, form=ufl.replace(self.form, {test: trial, trial: test}))

    @property
    def has_traces(self) -> bool:
        """Whether it has grad u or grad v on facets, as Nitsche's form does."""
        return self.without_traces is not self

    @property
    def data_keys(self) -> set[Hashable]:
        """The keys in `Grid.data` of the user's Functions that it holds."""
        return {self.data[symbol] for symbol in self.form.coefficients() if symbol in self.data}

    @cached_property
    def action(self) -> "Multiaffine":
        """For a bilinear form b, the linear form v -> b(w, v), with w as the symbol `TRIAL`."""
        _, trial = self.form.arguments()
        w = ufl.Coefficient(trial.ufl_function_space())
        form = ufl.replace(self.form, {trial: w})
        return replace(self, form=form, symbols={**self.symbols, TRIAL: w})

    def derivative(self, k: int, direction: Expr) -> "Multiaffine":
        """The form's derivative in input k, in the direction of a scalar UFL function."""
        derivative = ufl.derivative(self.form, self.symbols[k], direction)
        return replace(self, form=expand_derivatives(derivative))

    def bind(
        self,
        grid: Grid,
        spaces: Sequence[fem.FunctionSpace],
        inputs: Mapping[int, fem.Function | fem.Constant],
        finer: bool = False,
    ) -> BoundParts:
        """The forms that DOLFINx can assemble, one for each subdomain. Collective.

        Args:
            grid: The starting grid, or any refinement of it.
            spaces: The test space; then, for a bilinear form, the trial space.
            inputs: By input number, what holds its value.
            finer: Whether to use much finer quadrature rules.
        """
        return self._binder.bind(grid, spaces, inputs=inputs, finer=finer)

    @cached_property
    def _binder(self) -> FormBinder:
        """What compiles this form and binds it to grids. It keeps the compiled code."""
        return FormBinder(
            name=self.name,
            form=self.form,
            symbols=self.symbols,
            numbers=self.numbers,
            data=self.data,
            places=self.places,
            degree=self.degree,
        )


def _whole_boundary(grid: Grid) -> Mask:
    return grid.data["exterior"]

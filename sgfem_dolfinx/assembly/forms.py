"""UFL forms that are compiled once and bound to every grid."""

import functools
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.map_dag import map_expr_dag

from ..arrays import Mask
from ..errors import InputError
from ..mesh.grid import Grid
from .affinity import Products, rebuilt
from .form_parts import EVERYWHERE, CompiledPart, Symbol, compiled_parts, symbols_of
from .symbols import data_functions

#: The key of the function that an `action` acts on, among its symbols.
TRIAL = -2

_POLYNOMIAL = tuple(
    getattr(ufl.classes, name)
    for name in [
        "Sum",
        "Product",
        "Indexed",
        "ComponentTensor",
        "IndexSum",
        "ListTensor",
        "Grad",
        "Variable",
    ]
)


@dataclass(frozen=True, eq=False)
class Multiaffine:
    """A form that is affine in each of some scalar inputs, and tied to no mesh and no element.

    `FormReader` makes them.
    """

    name: str
    #: On each subdomain it is `Homogeneous` in the `symbols` and `switches`.
    form: ufl.Form
    products: Products
    symbols: Mapping[int, ufl.Coefficient]
    switches: Mapping[int, fem.Constant]
    #: The inputs that are mere numbers. They are compiled as Constants.
    numbers: Collection[int]
    #: For the coefficients that stand for the user's Functions, their keys in `Grid.data`.
    data: Mapping[ufl.Coefficient, Hashable]
    #: For each subdomain's number, its cells or facets.
    places: Sequence[Callable[[Grid], Mask]]
    #: The degree of the elements that fixed quadrature rules were chosen for.
    degree: int
    _compiled: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def inputs(self) -> list[int]:
        """The numbers of those that it holds."""
        return sorted(frozenset().union(*self.products))

    def on_facets(self) -> Iterator[tuple[int, Callable[[Grid], Mask]]]:
        """Each input of each integral over facets, with those facets."""
        for integral in self.form.integrals_by_type("exterior_facet"):
            number, held = integral.subdomain_id(), ufl.algorithms.extract_coefficients(integral)
            place = _boundary if number == EVERYWHERE else self.places[number]
            yield from ((k, place) for k in self.inputs if self.symbols[k] in held)

    @property
    def has_fixed_rule(self) -> bool:
        """Whether the user chose the quadrature of some integral."""
        return any(map(_fixed_degree, self.form.integrals()))

    @cached_property
    def is_exact(self) -> bool:
        """Whether it is a polynomial on each cell, with the rules that DOLFINx chooses for that."""
        kinds = (ufl.classes.SpatialCoordinate, ufl.Coefficient)
        for node in ufl.algorithms.extract_type(self.form, ufl.classes.Operator):
            operands = node.ufl_operands[isinstance(node, ufl.classes.Division) :]
            if not isinstance(node, _POLYNOMIAL) and any(
                not ufl.checks.is_cellwise_constant(terminal)
                for operand in operands
                for terminal in ufl.algorithms.extract_type(operand, kinds)
            ):
                return False
        return not self.has_fixed_rule

    @cached_property
    def without_traces(self) -> "Multiaffine":
        """Without the derivatives of u and v on the boundary, which have no bound in the energy
        norm. Of Nitsche's form this leaves the penalty, so it is coercive for any degree."""

        def visit(node: Any, *operands: Any) -> Any:
            if isinstance(node, ufl.classes.Grad) and ufl.algorithms.extract_arguments(node):
                return ufl.zero(*node.ufl_shape)
            return rebuilt(node, operands)

        before = self.form.integrals()
        after = [
            own.reconstruct(map_expr_dag(visit, own.integrand(), compress=False))
            if own.integral_type() != "cell"
            else own
            for own in before
        ]
        if all(old.integrand() is new.integrand() for old, new in zip(before, after, strict=True)):
            return self
        kept = [own for own in after if not isinstance(own.integrand(), ufl.classes.Zero)]
        return replace(self, form=ufl.Form(kept))

    @cached_property
    def action(self) -> "Multiaffine":
        """That of a bilinear form: a linear one, with the symbol `TRIAL` for the trial function."""
        trial = self.form.arguments()[1]
        symbol = ufl.Coefficient(trial.ufl_function_space())
        form = ufl.replace(self.form, {trial: symbol})
        return replace(self, form=form, symbols={**self.symbols, TRIAL: symbol})

    def derivative(self, k: int, direction: Any) -> "Multiaffine":
        """That in input k, in the direction of a UFL function."""
        found = ufl.derivative(self.form, self.symbols[k], direction)
        return replace(self, form=ufl.algorithms.expand_derivatives(found))

    def bind(
        self,
        grid: Grid,
        spaces: Sequence[fem.FunctionSpace],
        inputs: Mapping[int, fem.Function | fem.Constant],
        finer: bool = False,
    ) -> "BoundParts":
        """The form on `grid`; the test space comes first. Collective.

        If `finer`, it has much finer quadrature rules.
        """
        given = {self.symbols[k]: value for k, value in inputs.items()}
        given |= data_functions(self.form, self.data, grid)
        arguments = tuple(space.ufl_element() for space in spaces)
        elements = {s: f.ufl_element() for s, f in given.items() if isinstance(f, fem.Function)}
        key = (arguments, tuple((s.count(), element) for s, element in elements.items()), finer)
        if key not in self._compiled:
            self._compiled[key] = self._compile(grid, arguments, elements, finer)
        parts, renamed = self._compiled[key]
        values = {renamed[symbol]: value for symbol, value in given.items()}
        input_of = {renamed[self.symbols[k]]: k for k in inputs}
        forms, held = [], []
        for part in parts:
            place = None if part.subdomain == EVERYWHERE else self.places[part.subdomain](grid)
            forms.append(part.bind(grid, spaces, values, place))
            held.append({input_of[s] for s in symbols_of(part.form) if s in input_of})
        widest = forms[0]
        if len(parts) > 1:  # then the first has a subdomain
            whole_grid = np.ones_like(self.places[parts[0].subdomain](grid))
            widest = parts[0].bind(grid, spaces, values, whole_grid)
        return BoundParts(forms, held, widest)

    def _compile(
        self,
        grid: Grid,
        arguments: Sequence[Any],
        elements: Mapping[ufl.Coefficient, Any],
        finer: bool,
    ) -> tuple[list[CompiledPart], dict[Symbol, Symbol]]:
        """For these elements of the arguments and the symbols. Also returns the new symbols."""
        domain = self.form.ufl_domain()
        space = functools.partial(ufl.FunctionSpace, domain)
        renamed = {self.symbols[k]: ufl.Constant(domain) for k in sorted(self.numbers)}
        renamed |= {old: ufl.Coefficient(space(element)) for old, element in elements.items()}
        for old, element in zip(self.form.arguments(), arguments, strict=True):
            renamed[old] = ufl.Argument(space(element), old.number())
        more = sum(max(element.embedded_superdegree - self.degree, 0) for element in arguments)
        integrals = [_raised(i, more) for i in ufl.replace(self.form, renamed).integrals()]
        if finer:
            # A bilinear form's own rules are good unless they are fixed, and finer ones are dear.
            is_linear = len(arguments) == 1
            integrals = [
                _finer(i, 8 if is_linear else 4) if is_linear or _fixed_degree(i) else i
                for i in integrals
            ]
        try:
            return compiled_parts(grid, integrals), renamed
        except Exception as error:
            reason = " ".join(str(error).split())
            raise InputError(f"{self.name} cannot be compiled: {reason:.300}") from error


class BoundParts(NamedTuple):
    """A form on one grid, as one DOLFINx form for each subdomain."""

    forms: list[fem.Form]
    #: For each of them, the inputs that it holds.
    inputs: list[set[int]]
    #: A form whose matrix has room for the entries of all of them.
    widest: fem.Form

    def holding(self, inputs: Collection[int]) -> list[fem.Form]:
        """Those that hold all these inputs. The others' derivative in them is zero."""
        pairs = zip(self.forms, self.inputs, strict=True)
        return [form for form, held in pairs if held.issuperset(inputs)]


def _boundary(grid: Grid) -> Mask:
    return grid.data["exterior"]


def _fixed_degree(integral: ufl.Integral) -> list[int]:
    """The degree that the user chose, in a list that is empty if there is none."""
    given = integral.metadata()
    degree = given.get("quadrature_degree", 1 if "quadrature_rule" in given else -1)
    return [degree] if isinstance(degree, int) and degree >= 0 else []


def _raised(integral: ufl.Integral, more: int) -> ufl.Integral:
    """With a fixed rule that keeps up with functions of a higher degree."""
    if not (more and (fixed := _fixed_degree(integral))):
        return integral
    return integral.reconstruct(metadata={"quadrature_degree": fixed[0] + more})


def _finer(integral: ufl.Integral, more: int) -> ufl.Integral:
    estimate = ufl.algorithms.estimate_total_polynomial_degree
    (degree,) = _fixed_degree(integral) or [estimate(integral.integrand())]
    return integral.reconstruct(metadata={"quadrature_degree": degree + more})

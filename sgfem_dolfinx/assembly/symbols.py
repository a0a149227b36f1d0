"""Puts the package's own symbols into a user's form.

The user's form is tied to the user's mesh, and to Constants and Functions that may change later.
Its translation is tied to neither:

- an uncertain Constant or Function becomes the coefficient that stands for its *input*;
- any other Constant becomes a copy with its present value;
- any other Function becomes a *stand-in*: a coefficient for cell data that follows refinement;
- on a *flat* mesh, which is plane but has three coordinates, the form moves to two coordinates.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.finiteelement import AbstractFiniteElement

from ..data.fitted import FittedData
from ..data.functions import SpatialFunction, polynomials, real_values, value_of
from ..errors import InputError
from ..mesh import simplex
from ..mesh.grid import Grid, bounding_box
from ..parallel import collective
from .affinity import rebuilt
from .space import CellPolynomials

#: The key of an average's weight among a form's symbols.
WEIGHT = -1
#: The degree of the placeholder elements. With it no derivative vanishes before the real elements
#: are chosen.
_PLACEHOLDER_DEGREE = 2

#: For each uncertain Constant or Function of the user, the number of the input that it stands for.
#: For a vector Constant it is a list, with None for each component that is certain.
UncertainInputs: TypeAlias = Mapping[fem.Constant | fem.Function, int | list[int | None]]


class DomainSymbols(NamedTuple):
    """The placeholders that forms are made of, on one UFL domain."""

    domain: ufl.Mesh
    #: By input number, the coefficient that stands for it; and one under the key `WEIGHT`.
    inputs: dict[int, ufl.Coefficient]
    test: ufl.Argument
    trial: ufl.Argument


def _placeholders(
    domain: ufl.Mesh, dim: int, shape: tuple[int, ...], num_inputs: int
) -> DomainSymbols:
    """New UFL symbols for so many inputs, and for test and trial functions with values of that
    `shape`. Their elements are replaced when a form is compiled. The symbol `WEIGHT` stands for the
    density that a goal averages with."""
    input_space = ufl.FunctionSpace(domain, simplex.element(dim, _PLACEHOLDER_DEGREE, broken=True))
    solution_space = ufl.FunctionSpace(domain, simplex.element(dim, _PLACEHOLDER_DEGREE, shape))
    return DomainSymbols(
        domain=domain,
        inputs={k: ufl.Coefficient(input_space) for k in [WEIGHT, *range(num_inputs)]},
        test=ufl.TestFunction(solution_space),
        trial=ufl.TrialFunction(solution_space),
    )


def _element_of(grid: Grid, key: Hashable, shape: tuple[int, ...]) -> AbstractFiniteElement:
    """The element of the polynomials in `grid.data[key]`, which is (cells, nodes, components)."""
    degree = simplex.basis_of_size(grid.dim, grid.data[key].shape[1]).degree
    return simplex.element(grid.dim, degree, shape, broken=True)


def data_functions(
    form: ufl.Form, keys: Mapping[ufl.Coefficient, Hashable], grid: Grid
) -> dict[ufl.Coefficient, fem.Function]:
    """For each stand-in in a form, a Function on `grid` with its data. Collective.

    `keys` has the stand-ins' keys in `grid.data`. The degree is the one that the data has there.
    """
    functions = {}
    for stand_in in form.coefficients():
        if stand_in in keys:
            element = _element_of(grid, keys[stand_in], stand_in.ufl_shape)
            functions[stand_in] = CellPolynomials(grid, element).set(grid.data[keys[stand_in]])
    return functions


def with_integrands(
    form: ufl.Form, change: Callable[[Expr], Expr], domain: ufl.Mesh | None = None
) -> ufl.Form:
    """The form with `change` applied to each integrand, and moved to `domain` if one is given."""
    integrals = [
        integral.reconstruct(change(integral.integrand()), domain=domain)
        for integral in form.integrals()
    ]
    return ufl.Form(integrals)


class Symbols:
    """The symbols of one problem, and the translation of its forms. All is collective.

    Args:
        grid: The starting grid.
        shape: The shape of the solution's values.
        num_inputs: The number of inputs.
        uncertain: The inputs that the user's Constants and Functions stand for, if any do.
    """

    def __init__(
        self, grid: Grid, shape: tuple[int, ...], num_inputs: int, uncertain: UncertainInputs | None
    ) -> None:
        self._grid = grid
        self._shape = shape
        self._uncertain = {} if uncertain is None else uncertain
        #: Whether the user's mesh has more coordinates than dimensions.
        self.is_flat = grid.origin.mesh.geometry.dim != grid.dim

        domain = grid.mesh.ufl_domain()
        user_domain = grid.origin.mesh.ufl_domain()
        self._domains = {domain, user_domain}
        #: The symbols of translated forms.
        self.internal = _placeholders(domain, grid.dim, shape=shape, num_inputs=num_inputs)
        #: The symbols that can be combined with the user's own Functions and measures.
        self.on_user_mesh = self.internal
        if user_domain != domain:
            self.on_user_mesh = _placeholders(
                user_domain, grid.dim, shape=shape, num_inputs=num_inputs
            )

        #: For each stand-in, the key of its data in `Grid.data`.
        self.data_keys: dict[ufl.Coefficient, Hashable] = {}
        #: For each coefficient and constant met so far, what takes its place.
        self._replacements: dict[Expr, Expr] = {}
        for k, symbol in self.internal.inputs.items():
            self._replacements[symbol] = symbol
            self._replacements[self.on_user_mesh.inputs[k]] = symbol

    @contextlib.contextmanager
    def blaming_user(self, name: str) -> Iterator[None]:
        """Turn any error of the user's UFL into an `InputError` about the form called `name`."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            reason = " ".join(str(error).split())
            message = f"{name} failed with {type(error).__name__}: {reason:.200}"
            if self.is_flat:
                message += "; the mesh has 3 coordinates, so try reading it with gdim=2"
            raise InputError(message) from error

    def translated(self, given: object, name: str) -> ufl.Form:
        """A user's form in the `internal` symbols, with nothing in it that the user can change."""
        form = self._with_inputs(self._checked(given, name), name)
        for function in form.coefficients():  # in an order that all ranks and all runs share
            self._find_replacement(function, name)
        with collective(self._grid.comm):
            for constant in form.constants():
                self._find_replacement(constant, name)
        lowest_corner, _ = bounding_box(self._grid.comm, self._grid.origin.mesh.geometry.x)
        height = float(lowest_corner[2])

        def translate(node: Expr, *operands: Expr) -> Expr:
            if isinstance(node, classes.Grad) and node.ufl_shape[-1] > self._grid.dim:
                # On a flat mesh the gradient keeps its third component, which is zero.
                return ufl.dot(ufl.grad(*operands), ufl.as_matrix([[1, 0, 0], [0, 1, 0]]))
            if isinstance(node, classes.GeometricQuantity):
                return self._translated_geometry(node, height, name)
            if isinstance(node, classes.Argument):
                return self._translated_argument(node, name)
            if operands:
                return rebuilt(node, operands)
            return self._replacements.get(node, node)

        form = with_integrands(
            form, lambda integrand: map_expr_dag(translate, integrand), self.internal.domain
        )
        return remove_complex_nodes(expand_derivatives(form))

    def _checked(self, form: object, name: str) -> ufl.Form:
        """Refuse anything but a real UFL form on the starting mesh."""
        if not isinstance(form, ufl.Form):
            raise InputError(
                f"{name} must be a UFL form, with dx or ds, that is linear in each function "
                "given to it"
            )
        if any(integral.ufl_domain() not in self._domains for integral in form.integrals()):
            raise InputError(f"{name} must live on the problem's starting mesh")
        if ufl.algorithms.extract_type(form, classes.ComplexValue):
            raise InputError(f"{name} has a complex number, but the problem must be real")
        return form

    def _with_inputs(self, form: ufl.Form, name: str) -> ufl.Form:
        """The form with the inputs' symbols for what is uncertain, and its derivatives expanded."""
        in_form = set(form.constants()) | set(form.coefficients())
        inputs = {given: self._in_inputs(given) for given in self._uncertain if given in in_form}
        with self.blaming_user(name):
            return expand_derivatives(ufl.replace(form, inputs))

    def _in_inputs(self, uncertain: fem.Constant | fem.Function) -> Expr:
        """The symbol of an uncertain scalar; for a vector, symbols and fixed values mixed."""
        symbols = self.on_user_mesh.inputs
        input_numbers = self._uncertain[uncertain]
        if not isinstance(input_numbers, list):
            return symbols[input_numbers]
        values = self._grid.readings.read(uncertain, lambda: uncertain.value)
        certain = fem.Constant(self._grid.origin.mesh, real_values(values, "a Constant"))
        components = [certain[i] if k is None else symbols[k] for i, k in enumerate(input_numbers)]
        return ufl.as_vector(components)

    def _find_replacement(self, given: ufl.Coefficient | ufl.Constant, name: str) -> None:
        """Note what replaces a Constant or a Function, unless that is known already."""
        if given in self._replacements:
            return
        if not isinstance(given, fem.Constant | fem.Function):
            raise InputError(f"{name} has a UFL symbol without values: {given}")
        try:
            if isinstance(given, fem.Constant):
                self._replacements[given] = self._copy_of(given)
            else:
                self._replacements[given] = self._stand_in_for(given)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None

    def _copy_of(self, constant: fem.Constant) -> fem.Constant:
        values = value_of(constant, self._grid)
        if not np.isfinite(values).all():
            raise InputError(f"a Constant is not finite: it is {values}")
        return fem.Constant(self._grid.mesh, values)

    def _stand_in_for(self, function: fem.Function) -> ufl.Coefficient:
        """A new symbol for a user's Function, whose values go into the grid's data so that they
        follow refinement. Collective."""
        key = self._store_in_grid(function)
        element = _element_of(self._grid, key, function.ufl_shape)
        stand_in = ufl.Coefficient(ufl.FunctionSpace(self.internal.domain, element))
        self.data_keys[stand_in] = key
        return stand_in

    def _store_in_grid(self, function: fem.Function) -> Hashable:
        """Put a Function into `Grid.data`, and return its key there.

        If the user has said which callable it interpolates, a fit of that callable is stored.
        """
        grid = self._grid
        origin = grid.readings.origin(function)
        if origin.evaluate is None:
            polynomials(function, grid)
            return function
        source = SpatialFunction(function, origin.name, grid, shape=function.ufl_shape)
        fit = FittedData(source, origin.degree)
        with collective(grid.comm):
            grid.data[fit] = fit.values(grid, np.arange(grid.num_cells))
        return fit

    def _translated_argument(self, argument: ufl.Argument, name: str) -> ufl.Argument:
        """The package's own test or trial function, in place of the user's."""
        if argument.ufl_shape != self._shape:
            raise InputError(
                f"{name} has functions of shape {argument.ufl_shape}, not {self._shape}"
            )
        by_number = (self.internal.test, self.internal.trial)
        return by_number[argument.number()]

    def _translated_geometry(self, quantity: Expr, height: float, name: str) -> Expr:
        """The same geometric quantity on the internal domain. A flat mesh lies at z = `height`."""
        kind = type(quantity)
        if ufl.domain.extract_unique_domain(quantity) not in self._domains:
            raise InputError(f"{name} uses the {kind.__name__} of another mesh")
        internal = kind(self.internal.domain)
        if internal.ufl_shape == quantity.ufl_shape:
            return internal
        if isinstance(quantity, classes.SpatialCoordinate):
            return ufl.as_vector([*internal, height])
        if isinstance(quantity, classes.FacetNormal):
            return ufl.as_vector([*internal, 0.0])
        raise InputError(f"{name}: a flat mesh's {kind.__name__} needs gdim=2")

"""Puts the package's own symbols into a user's form."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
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


def _element_of(grid: Grid, key: Hashable, shape: tuple[int, ...]) -> AbstractFiniteElement:
    """That of the polynomials in `grid.data[key]`."""
    degree = simplex.basis_of_size(grid.dim, grid.data[key].shape[1]).degree
    return simplex.element(grid.dim, degree, shape, broken=True)


def data_functions(
    form: ufl.Form, keys: Mapping[ufl.Coefficient, Hashable], grid: Grid
) -> dict[ufl.Coefficient, fem.Function]:
    """For a form's stand-ins among `keys`, their data, of the degree that it has on this grid.

    Collective.
    """
    functions = {}
    for stand_in in form.coefficients():
        if stand_in in keys:
            element = _element_of(grid, keys[stand_in], stand_in.ufl_shape)
            functions[stand_in] = CellPolynomials(grid, element).set(grid.data[keys[stand_in]])
    return functions


class Symbols:
    """Those of one problem, whose arguments `FormReader` explains. All is collective.

    Constants get their present values, Functions become cell data, and the forms of a flat mesh
    move from three coordinates to two.
    """

    def __init__(
        self, grid: Grid, shape: tuple[int, ...], inputs: int, uncertain: Mapping[Any, Any] | None
    ) -> None:
        self.grid, self.shape = grid, shape
        self._uncertain, self._domain = uncertain, grid.mesh.ufl_domain()
        self._given = grid.origin.mesh.ufl_domain()
        self._is_flat = grid.origin.mesh.geometry.dim != grid.dim
        # With degree 2 no derivative vanishes before the elements are chosen.
        scalar, own = simplex.element(grid.dim, 2, broken=True), simplex.element(grid.dim, 2, shape)
        self._symbols, self._arguments = {}, {}
        for domain in dict.fromkeys([self._domain, self._given]):
            space = ufl.FunctionSpace(domain, scalar)
            self._symbols[domain] = {k: ufl.Coefficient(space) for k in range(WEIGHT, inputs)}
            self._arguments[domain] = [
                ufl.Argument(ufl.FunctionSpace(domain, own), n) for n in (0, 1)
            ]
        self._stand_ins: dict[Any, Any] = {}
        self._data: dict[ufl.Coefficient, Hashable] = {}
        for k, symbol in self._symbols[self._given].items():
            self._stand_ins[symbol] = self._stand_ins[self.symbol(k)] = self.symbol(k)

    def symbol(self, k: int) -> ufl.Coefficient:
        """What stands for an input."""
        return self._symbols[self._domain][k]

    def _tried(self, step: Callable[[], Any], name: str) -> Any:
        try:
            return step()
        except InputError:
            raise
        except Exception as error:
            hint = "; the mesh has 3 coordinates, so try reading it with gdim=2" * self._is_flat
            reason = " ".join(str(error).split())
            raise InputError(
                f"{name} failed with {type(error).__name__}: {reason:.200}{hint}"
            ) from error

    @staticmethod
    def _mapped(form: ufl.Form, change: Callable[[Any], Any], **more: Any) -> ufl.Form:
        return ufl.Form([i.reconstruct(change(i.integrand()), **more) for i in form.integrals()])

    def _own(self, form: Any, name: str) -> ufl.Form:
        """The form on the grid's domain, and with nothing in it that the user can change."""
        if not isinstance(form, ufl.Form):
            raise InputError(
                f"{name} must be a UFL form, with dx or ds, that is linear in each function "
                "given to it"
            )
        if any(i.ufl_domain() not in self._symbols for i in form.integrals()):
            raise InputError(f"{name} must live on the problem's starting mesh")
        if ufl.algorithms.extract_type(form, classes.ComplexValue):
            raise InputError(f"{name} has a complex number, but the problem must be real")
        present = set(form.constants()) | set(form.coefficients())
        inputs = {key: self._entries(key) for key in self._uncertain or () if key in present}
        plain = self._tried(lambda: expand_derivatives(ufl.replace(form, inputs)), name)
        for function in plain.coefficients():  # in an order that all ranks and all runs share
            self._stand_in(function, name)
        with collective(self.grid.comm):
            for constant in plain.constants():
                self._stand_in(constant, name)
        height = bounding_box(self.grid.comm, self.grid.origin.mesh.geometry.x)[0, 2]

        def visit(node: Any, *operands: Any) -> Any:
            if isinstance(node, classes.Grad) and node.ufl_shape[-1] > self.grid.dim:
                return ufl.dot(ufl.grad(*operands), ufl.as_matrix([[1, 0, 0], [0, 1, 0]]))
            if isinstance(node, classes.GeometricQuantity):
                return self._geometry(node, height, name)
            if isinstance(node, classes.Argument):
                if node.ufl_shape != self.shape:
                    raise InputError(
                        f"{name} has functions of shape {node.ufl_shape}, not {self.shape}"
                    )
                return self._arguments[self._domain][node.number()]
            return rebuilt(node, operands) if operands else self._stand_ins.get(node, node)

        moved = self._mapped(plain, lambda own: map_expr_dag(visit, own), domain=self._domain)
        return remove_complex_nodes(expand_derivatives(moved))

    def _entries(self, key: Any) -> Any:
        assert self._uncertain is not None
        symbols, numbers = self._symbols[self._given], self._uncertain[key]
        if not isinstance(numbers, list):
            return symbols[numbers]
        values = real_values(self.grid.readings.read(key, lambda: key.value), "a Constant")
        fixed = fem.Constant(self.grid.origin.mesh, values)
        return ufl.as_vector([fixed[i] if k is None else symbols[k] for i, k in enumerate(numbers)])

    def _stand_in(self, given: Any, name: str) -> None:
        if given in self._stand_ins:
            return
        grid = self.grid
        if not isinstance(given, fem.Constant | fem.Function):
            raise InputError(f"{name} has a UFL symbol without values: {given}")
        try:
            if isinstance(given, fem.Constant):
                self._stand_ins[given] = self._constant(given)
                return
            key = self._data_key(given)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        element = _element_of(grid, key, given.ufl_shape)
        self._stand_ins[given] = ufl.Coefficient(ufl.FunctionSpace(self._domain, element))
        self._data[self._stand_ins[given]] = key

    def _constant(self, given: fem.Constant) -> fem.Constant:
        values = value_of(given, self.grid)
        if not np.isfinite(values).all():
            raise InputError(f"a Constant is not finite: it is {values}")
        return fem.Constant(self.grid.mesh, values)

    def _data_key(self, function: fem.Function) -> Hashable:
        """Put a Function into `Grid.data`; or, if that is known, what it interpolates."""
        grid, origin = self.grid, self.grid.readings.origin(function)
        if origin.evaluate is None:
            polynomials(function, grid)
            return function
        source = SpatialFunction(function, origin.name, grid, function.ufl_shape)
        fitted = FittedData(source, origin.degree)
        with collective(grid.comm):
            grid.data[fitted] = fitted.values(grid, np.arange(grid.num_cells))
        return fitted

    def _geometry(self, node: Any, height: float, name: str) -> Any:
        if ufl.domain.extract_unique_domain(node) not in self._symbols:
            raise InputError(f"{name} uses the {type(node).__name__} of another mesh")
        own = type(node)(self._domain)
        if own.ufl_shape == node.ufl_shape:
            return own
        if not isinstance(node, classes.SpatialCoordinate | classes.FacetNormal):
            raise InputError(f"{name}: a flat mesh's {type(node).__name__} needs gdim=2")
        return ufl.as_vector([*own, float(height) * isinstance(node, classes.SpatialCoordinate)])

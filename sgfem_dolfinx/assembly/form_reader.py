"""Turns the forms that users write into `Multiaffine` ones."""

import contextlib
import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.map_dag import map_expr_dag

from ..arrays import Mask
from ..data.boundary import BoundaryPart
from ..data.functions import polynomials, value_of
from ..errors import InputError, not_affine
from ..mesh import simplex
from ..mesh.grid import Grid, bounding_box
from ..mesh.tags import UNTAGGED, groups_of, look_up
from ..parallel import collective
from .affinity import NotAffineError, cancelled, homogeneous, rebuilt
from .forms import Multiaffine

#: The key of an average's weight among a form's symbols.
WEIGHT = -1
_KINDS = {"cell": "cell", "exterior_facet": "facet"}


class FormReader:
    """Reads the forms of one problem against its starting grid. All is collective.

    It checks them on every rank before any is compiled, gives Constants their present values, and
    moves the forms of a flat mesh from three coordinates to two.

    Args:
        grid: The starting grid.
        degree: That of the solution.
        shape: That of its values.
        names: Those of the inputs, for messages.
        uncertain: For the user's Constants and Functions that stand for inputs, the input's number;
            for a vector, a list with a number or None for each component. Without any, callables
            of two arguments get input 0 as the coefficient.
    """

    def __init__(
        self,
        grid: Grid,
        degree: int,
        shape: tuple[int, ...],
        names: Sequence[str] = (),
        uncertain: Mapping[Any, Any] | None = None,
    ) -> None:
        self.grid, self.shape, self._degree, self._names = grid, shape, degree, names
        self._uncertain, self._domain = uncertain, grid.mesh.ufl_domain()
        self._given = grid.origin.mesh.ufl_domain()
        self._is_flat = grid.origin.mesh.geometry.dim != grid.dim
        # With degree 2 no derivative vanishes before the elements are chosen.
        scalar, own = simplex.element(grid.dim, 2, broken=True), simplex.element(grid.dim, 2, shape)
        self._symbols, self._arguments = {}, {}
        for domain in dict.fromkeys([self._domain, self._given]):
            space = ufl.FunctionSpace(domain, scalar)
            self._symbols[domain] = {k: ufl.Coefficient(space) for k in range(WEIGHT, len(names))}
            self._arguments[domain] = [
                ufl.Argument(ufl.FunctionSpace(domain, own), n) for n in (0, 1)
            ]
        self._switches = {k: fem.Constant(grid.mesh, 1.0) for k in range(len(names))}
        self._stand_ins: dict[Any, Any] = {}
        self._data: dict[ufl.Coefficient, Hashable] = {}
        for k, symbol in self._symbols[self._given].items():
            self._stand_ins[symbol] = self._stand_ins[self.symbol(k)] = self.symbol(k)

    def symbol(self, k: int) -> ufl.Coefficient:
        """What stands for an input."""
        return self._symbols[self._domain][k]

    @cached_property
    def density(self) -> Multiaffine:
        """The integral of v times input 0, which here has v's shape."""
        v = self._arguments[self._domain][0]
        density = ufl.Coefficient(v.ufl_function_space())
        form = ufl.inner(density, v) * ufl.dx
        return Multiaffine("a density", form, frozenset(), {0: density}, {}, {}, [], self._degree)

    def makes_form(self, function: Callable[..., Any]) -> bool:
        """Whether a callable is one of v that returns a form, and not one of x."""
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            if np.asarray(function(np.ones((3, 2)))).dtype != object:
                return False
        try:
            return isinstance(self._called(function, "", 1), ufl.Form)
        except InputError:
            return False

    def bilinear(self, given: Any, boundary: Sequence[tuple[int, BoundaryPart]]) -> Multiaffine:
        """A form, or a callable of (a, u, v); plus input k times u v on each (k, part)."""
        name, (v, u) = "the form", self._arguments[self._domain]
        form = self._own(self._called(given, name, 2), name)
        for k, part in boundary:
            measure = ufl.ds(0, domain=self._domain, subdomain_data=part)
            form += expand_derivatives(self.symbol(k) * ufl.dot(u, v) * measure)
        return self._finished(form, name, 2)

    def linear(
        self, given: Any, name: str, is_average: bool = False
    ) -> tuple[Multiaffine | None, Multiaffine | None]:
        """A form, or a callable of v or (a, v); for an average, an expression in place of a form.

        Returns its part that is linear in v, and its offset times v's first component, if any.
        """
        found, v = self._called(given, name, 1), self._arguments[self._domain][0]
        if is_average:
            if not isinstance(found, classes.Expr) or found.ufl_shape or found.ufl_free_indices:
                raise InputError(f"{name} must average a scalar UFL expression, without a measure")
            found = self._tried(lambda: found * ufl.dx, name)
        form = self._own(found, name)
        if is_average:
            form = self._mapped(form, lambda integrand: self.symbol(WEIGHT) * integrand)
        if form.arguments() != (v,):
            raise InputError(f"{name} must depend on the test function, and on no trial function")
        try:
            for integral in form.integrals():
                homogeneous(integral.integrand(), {0: v}, {0: 1})
        except NotAffineError:
            raise InputError(f"{name} is not linear in its test function") from None
        offset = expand_derivatives(ufl.replace(form, {v: ufl.zero(*self.shape)}))
        if not offset.integrals():
            return self._finished(form, name, 1), None
        w = ufl.Coefficient(v.ufl_function_space())
        form = expand_derivatives(ufl.derivative(ufl.replace(form, {v: w}), w, v))
        offset = self._mapped(offset, lambda integrand: integrand * (v[0] if self.shape else v))
        return self._finished(form, name, 1), self._finished(offset, name, 1)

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

    def _called(self, given: Any, name: str, rank: int) -> Any:
        if isinstance(given, ufl.Form | classes.Expr):
            return given
        takes_coefficient = rank == 2 or _required_arguments(given) == 2
        if takes_coefficient and (self._uncertain is not None or not self._names):
            raise InputError(f"{name} must be a callable of v alone here")

        def call(domain: Any) -> Any:
            first = [self._symbols[domain][0]] if takes_coefficient else []
            return given(*first, *self._arguments[domain][:rank][::-1])

        if self._is_flat:  # two coordinates suit it unless it uses the user's mesh
            with contextlib.suppress(Exception):
                return call(self._domain)
        return self._tried(lambda: call(self._given), name)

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
        values = self.grid.readings.read(key, lambda: key.value)
        fixed = fem.Constant(self.grid.origin.mesh, values)
        return ufl.as_vector([fixed[i] if k is None else symbols[k] for i, k in enumerate(numbers)])

    def _stand_in(self, given: Any, name: str) -> None:
        if given in self._stand_ins:
            return
        grid = self.grid
        if not isinstance(given, fem.Constant | fem.Function):
            raise InputError(f"{name} has a UFL symbol without values: {given}")
        try:
            is_constant = isinstance(given, fem.Constant)
            values = value_of(given, grid) if is_constant else polynomials(given, grid)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        if is_constant:
            if not np.isfinite(values).all():
                raise InputError(f"{name} has a Constant that is not finite: it is {values}")
            self._stand_ins[given] = fem.Constant(grid.mesh, values.astype(np.float64))
            return
        degree = simplex.basis_of_size(grid.dim, values.shape[1]).degree
        element = simplex.element(grid.dim, degree, given.ufl_shape, broken=True)
        self._stand_ins[given] = ufl.Coefficient(ufl.FunctionSpace(self._domain, element))
        self._data[self._stand_ins[given]] = given

    def _geometry(self, node: Any, height: float, name: str) -> Any:
        if ufl.domain.extract_unique_domain(node) not in self._symbols:
            raise InputError(f"{name} uses the {type(node).__name__} of another mesh")
        own = type(node)(self._domain)
        if own.ufl_shape == node.ufl_shape:
            return own
        if not isinstance(node, classes.SpatialCoordinate | classes.FacetNormal):
            raise InputError(f"{name}: a flat mesh's {type(node).__name__} needs gdim=2")
        return ufl.as_vector([*own, float(height) * isinstance(node, classes.SpatialCoordinate)])

    def _finished(self, form: ufl.Form, name: str, rank: int) -> Multiaffine:
        arguments = tuple(self._arguments[self._domain][:rank])
        try:
            if form.arguments() != arguments:
                raise ArityMismatch
            check_form_arity(form, arguments)
        except ArityMismatch:
            raise InputError(
                f"{name} is not linear in each of its test and trial functions"
            ) from None
        present, symbols = set(form.coefficients()), self._symbols[self._domain]
        inputs = {k: symbol for k, symbol in symbols.items() if k != WEIGHT and symbol in present}
        parts = []
        for integral in form.integrals():
            integrand = integral.integrand()
            for symbol in inputs.values():
                integrand = cancelled(integrand, symbol)
            try:
                parts.append(homogeneous(integrand, inputs, self._switches))
            except NotAffineError as error:
                raise InputError(not_affine(name, self._names[error.args[0]])) from None
        products = frozenset().union(*(part.products for part in parts))
        numbers, places, integrals = dict[Any, int](), list[Callable[[Grid], Mask]](), []
        for integral, part in zip(form.integrals(), parts, strict=True):
            kind, tags, number = (
                integral.integral_type(),
                integral.subdomain_data(),
                integral.subdomain_id(),
            )
            if kind not in _KINDS:
                raise InputError(f"{name} may integrate over cells (dx) and the boundary (ds) only")
            if number != "everywhere":
                if (key := (kind, id(tags), number)) not in numbers:
                    numbers[key] = len(places)
                    places.append(self._place(_KINDS[kind], tags, number, name))
                number = numbers[key]
            integrand = part.widened(frozenset().union(*products), self._switches)
            integrals.append(
                ufl.Integral(integrand, kind, self._domain, number, integral.metadata(), None)
            )
        rest = (symbols, self._switches, self._data, places, self._degree)
        return Multiaffine(name, ufl.Form(integrals), products, *rest)

    def _place(self, kind: str, tags: Any, numbers: Any, name: str) -> Callable[[Grid], Mask]:
        grid = self.grid
        if isinstance(tags, BoundaryPart):
            return tags.facets
        key: Hashable = f"{kind}_tag"
        groups = grid.groups[kind]
        if tags is not None and tags is not getattr(grid.origin, f"{kind}_tags"):
            if not isinstance(tags, MeshTags):
                raise InputError(f"{name} has a measure whose subdomain_data are no MeshTags")
            key = (kind, tags)
            grid.data[key] = grid.values_of(tags, kind, f"the measure of {name}")
            present = grid.comm.allreduce(np.unique(grid.data[key]).tolist())
            groups = groups_of(set(present) - {UNTAGGED}, {})
        values = [v for tag in np.atleast_1d(numbers).tolist() for v in look_up(groups, tag, kind)]
        return lambda on: np.isin(on.data[key], values) & (kind == "cell" or on.data["exterior"])


def _required_arguments(function: Callable[..., Any]) -> int:
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 1
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in found)

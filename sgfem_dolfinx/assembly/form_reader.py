"""Turns the forms that users write into `Multiaffine` ones."""

import contextlib
import inspect
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.corealg.map_dag import map_expr_dag

from ..arrays import Mask
from ..data.boundary import BoundaryPart
from ..errors import InputError, not_affine
from ..mesh.grid import Grid
from ..mesh.tags import Groups, groups_of, look_up
from .affinity import Homogeneous, NotAffineError, cancelled, homogeneous, rebuilt
from .form_parts import EVERYWHERE, Subdomain
from .forms import Multiaffine
from .symbols import WEIGHT, Symbols

_KINDS = {"cell": "cell", "exterior_facet": "facet"}


class FormReader(Symbols):
    """Reads the forms of one problem against its starting grid. All is collective.

    It checks them on every rank before any is compiled.

    Args:
        grid: The starting grid.
        degree: That of the solution.
        shape: That of its values.
        names: Those of the inputs, for messages.
        uncertain: For the user's Constants and Functions that stand for inputs, the input's number;
            for a vector, a list with a number or None for each component. Without any, callables
            of two arguments get input 0 as the coefficient.
        numbers: The inputs that are mere numbers.
    """

    def __init__(
        self,
        grid: Grid,
        degree: int,
        shape: tuple[int, ...],
        names: Sequence[str] = (),
        uncertain: Mapping[Any, Any] | None = None,
        numbers: Collection[int] = (),
    ) -> None:
        super().__init__(grid, shape, len(names), uncertain)
        self._degree, self._names, self._numbers = degree, names, numbers
        self._switches = {k: fem.Constant(grid.mesh, 1.0) for k in range(len(names))}
        self._groups: dict[Hashable, Groups] = {}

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
        form = self._own(_one_sided(found, name), name)
        if is_average:
            form = self._mapped(form, lambda integrand: self.symbol(WEIGHT) * integrand)
        if form.empty():
            return None, None
        if form.arguments() != (v,):
            raise InputError(f"{name} must depend on the test function, and on no trial function")
        try:
            for integral in form.integrals():
                homogeneous(integral.integrand(), {0: v}, {0: 1})
        except NotAffineError:
            raise InputError(f"{name} is not linear in the solution, or in v") from None
        offset = expand_derivatives(ufl.replace(form, {v: ufl.zero(*self.shape)}))
        if not offset.integrals():
            return self._finished(form, name, 1), None
        w = ufl.Coefficient(v.ufl_function_space())
        form = expand_derivatives(ufl.derivative(ufl.replace(form, {v: w}), w, v))
        offset = self._mapped(offset, lambda integrand: integrand * (v[0] if self.shape else v))
        return self._finished(form, name, 1), self._finished(offset, name, 1)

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
        integrals, places = self._by_subdomain(form, name)
        parts = [self._homogeneous(integral.integrand(), name) for integral in integrals]
        used = defaultdict[Subdomain, frozenset[int]](frozenset)
        for integral, part in zip(integrals, parts, strict=True):
            used[integral.subdomain_id()] |= part.used
        widened = [
            integral.reconstruct(part.widened(used[integral.subdomain_id()], self._switches))
            for integral, part in zip(integrals, parts, strict=True)
        ]
        return Multiaffine(
            name,
            ufl.Form(widened),
            products=frozenset().union(*(part.products for part in parts)),
            symbols=self._symbols[self._domain],
            switches=self._switches,
            numbers=self._numbers,
            data=self._data,
            places=places,
            degree=self._degree,
        )

    def _homogeneous(self, integrand: classes.Expr, name: str) -> Homogeneous:
        present = set(ufl.algorithms.extract_coefficients(integrand))
        symbols = self._symbols[self._domain]
        inputs = {k: symbol for k, symbol in symbols.items() if k != WEIGHT and symbol in present}
        for symbol in inputs.values():
            integrand = cancelled(integrand, symbol)
        try:
            return homogeneous(integrand, inputs, self._switches)
        except NotAffineError as error:
            raise InputError(not_affine(name, self._names[error.args[0]])) from None

    def _by_subdomain(
        self, form: ufl.Form, name: str
    ) -> tuple[list[ufl.Integral], list[Callable[[Grid], Mask]]]:
        """Its integrals with subdomains numbered 0, 1, ..., and the cells or facets of each."""
        numbers: dict[Hashable, int] = {}
        integrals, places = [], list[Callable[[Grid], Mask]]()
        for integral in form.integrals():
            kind, tags = integral.integral_type(), integral.subdomain_data()
            if kind not in _KINDS:
                raise InputError(f"{name} may integrate over cells (dx) and the boundary (ds) only")
            subdomain = integral.subdomain_id()
            if subdomain != EVERYWHERE:
                key = (kind, id(tags), subdomain)
                if key not in numbers:
                    numbers[key] = len(places)
                    places.append(self._place(_KINDS[kind], tags, subdomain, name))
                subdomain = numbers[key]
            integrand, metadata = integral.integrand(), integral.metadata()
            integrals.append(ufl.Integral(integrand, kind, self._domain, subdomain, metadata, None))
        return integrals, places

    def _place(self, kind: str, tags: Any, numbers: Any, name: str) -> Callable[[Grid], Mask]:
        grid = self.grid
        if isinstance(tags, BoundaryPart):
            return tags.facets
        if is_inner := isinstance(tags, _Inner):
            tags, numbers = tags
            if numbers == EVERYWHERE:
                return lambda on: ~on.data["exterior"]
        key: Hashable = f"{kind}_tag"
        groups = grid.groups[kind]
        if tags is not None and tags is not getattr(grid.origin, f"{kind}_tags"):
            if not isinstance(tags, MeshTags):
                raise InputError(f"{name} has a measure whose subdomain_data are no MeshTags")
            key = (kind, tags)
            if key not in self._groups:
                grid.data[key] = grid.values_of(tags, kind, f"the measure of {name}")
                present = grid.comm.allreduce(np.unique(grid.data[key]).tolist())
                self._groups[key] = groups_of(set(present), tags, {})
            groups = self._groups[key]
        values = [v for tag in np.atleast_1d(numbers).tolist() for v in look_up(groups, tag, kind)]
        return lambda on: (
            np.isin(on.data[key], values) & (kind == "cell" or on.data["exterior"] != is_inner)
        )


class _Inner(NamedTuple):
    """The subdomain of an integral over dS."""

    tags: Any
    numbers: Any


def _one_sided(form: Any, name: str) -> Any:
    """With each integral over dS as half of one over both cells' sides, as no rank has ghosts."""
    if not isinstance(form, ufl.Form) or not form.integrals_by_type("interior_facet"):
        return form

    def visit(node: Any, *operands: Any) -> Any:
        is_jumping = isinstance(node, classes.Coefficient) and node.ufl_element() not in ufl.H1
        is_geometry = isinstance(node, classes.GeometricQuantity | classes.Derivative)
        if is_jumping or (is_geometry and not isinstance(node, classes.SpatialCoordinate)):
            raise InputError(f"over dS, {name} may hold only what is the same on both sides")
        return operands[0] if isinstance(node, classes.Restricted) else rebuilt(node, operands)

    return ufl.Form(
        [
            ufl.Integral(
                map_expr_dag(visit, own.integrand()) / 2,
                "exterior_facet",
                own.ufl_domain(),
                0,
                own.metadata(),
                _Inner(own.subdomain_data(), own.subdomain_id()),
            )
            if own.integral_type() == "interior_facet"
            else own
            for own in form.integrals()
        ]
    )


def _required_arguments(function: Callable[..., Any]) -> int:
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 1
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in found)

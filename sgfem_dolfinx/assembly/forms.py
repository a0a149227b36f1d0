"""UFL forms compiled once and assembled by DOLFINx on every grid."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from ..arrays import Floats
from ..data.functions import polynomials
from ..errors import InputError
from ..mesh import simplex
from ..mesh.grid import Grid
from ..mesh.tags import look_up
from .space import CellPolynomials, Space

_KINDS = {"cell": "cell", "exterior_facet": "facet"}


def symbol(kind: Any, grid: Grid, element: Any) -> Any:
    """A UFL test function, trial function or coefficient, on the mesh that the user knows."""
    mesh = grid.origin.mesh if grid.origin.mesh.geometry.dim == grid.dim else grid.mesh
    return kind(ufl.FunctionSpace(mesh.ufl_domain(), element))


def called_once(build: Callable[..., Any]) -> Callable[..., Any]:
    """`build`, with later calls answered by putting their symbols into its first form.

    The Functions that it makes are then the same ones for every space and level.
    """
    first: list[Any] = []

    def rebuild(*symbols: Any) -> Any:
        if not first:
            first.extend([build(*symbols), symbols])
        form, known = first
        renamed = dict(zip(known, symbols, strict=True))
        return form if symbols is known else ufl.replace(form, renamed)

    return rebuild


def quadrature_error(form: ufl.Form) -> ufl.Form:
    """The form under a much finer quadrature rule, minus the form as it is."""
    finer = []
    for integral in form.integrals():
        degree = ufl.algorithms.estimate_total_polynomial_degree(integral.integrand())
        degree = max(degree, integral.metadata().get("quadrature_degree", 0))
        finer.append(integral.reconstruct(metadata={"quadrature_degree": degree + 8}))
    return ufl.Form(finer) - form


class FormTemplate:
    """A compiled form that is tied to no mesh. Making one is collective.

    Args:
        build: Returns the form when called with the coefficient, if there is one, then the trial
            function, if there is one, and the test function.
        name: What errors call the form.
        grid: The grid that the form's Functions and tags belong to.
        arguments: The elements of the test function and, if bilinear, the trial function.
        coefficient: The element of the coefficient.
    """

    def __init__(
        self,
        build: Callable[..., ufl.Form],
        name: str,
        grid: Grid,
        arguments: Sequence[Any],
        coefficient: Any = None,
    ) -> None:
        kinds = (ufl.TestFunction, ufl.TrialFunction)
        symbols = [symbol(kind, grid, e) for kind, e in zip(kinds, arguments, strict=False)]
        self._own = [symbol(ufl.Coefficient, grid, coefficient)] if coefficient is not None else []
        form = build(*self._own, *reversed(symbols))
        if not isinstance(form, ufl.Form) or form.arguments() != tuple(symbols):
            raise InputError(
                f"{name} must be a UFL form, with dx or ds, that is linear in each function "
                "given to it"
            )
        self._tags = _tags_used(form, name, grid)
        self._data = {f: _stand_in(f, grid) for f in form.coefficients() if f not in set(self._own)}
        self._form = ufl.replace(form, self._data) if self._data else form
        try:
            self._compiled = fem.compile_form(grid.comm, self._form, {"scalar_type": np.float64})
        except ufl.algorithms.check_arities.ArityMismatch as error:
            raise InputError(f"{name} is not linear in its test and trial functions") from error

    def bind(
        self, grid: Grid, spaces: Sequence[fem.FunctionSpace], coefficient: fem.Function = None
    ) -> fem.Form:
        """The form on `grid`; the test space comes first. Collective."""
        functions = {own: coefficient for own in self._own if own in set(self._form.coefficients())}
        for function, stand_in in self._data.items():
            on_grid = CellPolynomials(grid, stand_in.ufl_element())
            functions[stand_in] = on_grid.set(grid.data[function])
        subdomains = {}
        for integral_type, tags in self._tags.items():
            kind = _KINDS[integral_type]
            allowed = grid.data["exterior"] if kind == "facet" else True
            subdomains[getattr(fem.IntegralType, integral_type)] = [
                (tag, np.argwhere(grid.tagged(kind, tag) & allowed).ravel().astype(np.int32))
                for tag in sorted(tags)
            ]
        if self._form.integrals_by_type("exterior_facet"):
            grid.mesh.topology.create_connectivity(grid.dim - 1, grid.dim)
        constants = {constant: constant for constant in self._form.constants()}
        return fem.create_form(self._compiled, spaces, grid.mesh, subdomains, functions, constants)


def templates(build: Callable[..., ufl.Form], name: str, grid: Grid) -> Callable[..., FormTemplate]:
    """The elements that `FormTemplate` takes -> their template, compiled on first use."""
    return functools.cache(functools.partial(FormTemplate, build, name, grid))


def _stand_in(function: Any, grid: Grid) -> ufl.Coefficient:
    basis = simplex.basis_of_size(grid.dim, polynomials(function, grid).shape[1])
    element = simplex.element(grid.dim, basis.degree, function.ufl_shape, broken=True)
    return symbol(ufl.Coefficient, grid, element)


def _tags_used(form: ufl.Form, name: str, grid: Grid) -> dict[str, set[int]]:
    used: dict[str, set[int]] = {}
    for integral in form.integrals():
        if (kind := _KINDS.get(integral.integral_type())) is None:
            raise InputError(f"{name} may integrate over cells (dx) and the boundary (ds) only")
        given = integral.subdomain_data()
        known = getattr(grid.origin, f"{kind}_tags")
        if given is not None and given is not known:
            raise InputError(
                f"{name} uses {kind} tags that the mesh lacks; pass them in a TaggedMesh"
            )
        for tag in np.atleast_1d(integral.subdomain_id()).tolist():
            if tag != "everywhere":
                look_up(grid.groups[kind], tag, kind)
                used.setdefault(integral.integral_type(), set()).add(tag)
    return used


def assemble_vector(form: fem.Form) -> Floats:
    """This rank's cells' share of a vector, over its owned and ghost unknowns."""
    return fem.assemble_vector(form).array.copy()


class MatrixAssembler:
    """Assembles one bilinear form for many coefficients. Making one is collective.

    The matrices hold this rank's cells' share, over its owned and ghost unknowns; they share
    their pattern and its arrays.
    """

    def __init__(self, template: FormTemplate, test: Space, trial: Space, element: Any) -> None:
        self._coefficient = CellPolynomials(test.grid, element)
        spaces = [test.function_space, trial.function_space]
        self._form = template.bind(test.grid, spaces, self._coefficient.function)
        self._matrix = matrix = fem.create_matrix(self._form)
        self._shape = (test.halo.size, trial.halo.size)
        # DOLFINx stores dense blocks, and leaves room for columns that other ranks add to.
        block, indices = test.block, matrix.indices
        self._pattern = (indices.copy(), matrix.indptr.astype(np.int32))
        self._positions: Any = slice(None)
        if block > 1 or test.grid.comm.size > 1:
            width = max(trial.halo.size, block * (indices.max(initial=0) + 1))
            places = np.arange(1, matrix.data.size + 1).reshape(-1, block, block)
            pattern = sparse.bsr_array((places, *self._pattern), (test.halo.size, width))
            pattern = pattern.tocsr()[:, : trial.halo.size]
            self._pattern, self._positions = (pattern.indices, pattern.indptr), pattern.data - 1

    def __call__(self, coefficient: Floats) -> sparse.csr_array:
        """The matrix for a coefficient given by its nodal values on each cell."""
        self._coefficient.set(coefficient)
        self._matrix.data[:] = 0
        fem.assemble_matrix(self._matrix, self._form)
        data = self._matrix.data[self._positions].copy()
        return sparse.csr_array((data, *self._pattern), self._shape)

"""Functions of space, in all the ways that users give them, evaluated on any refined grid.

Values have the shape (size, q, n): the flattened components, at q points in each of n cells.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from .. import compat
from ..arrays import Floats, Ints
from ..errors import InputError, place
from ..mesh import simplex
from ..mesh.grid import Grid
from ..mesh.tags import Tag, look_up
from ..parallel import collective
from .formula import Formula

#: A number, a callable of x, a formula, a dict by cell tag, a DOLFINx Function; or a list of these.
Data = Any

#: The cells in a batch, which bounds the memory.
_CELLS_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class Points:
    """q points in each of n cells."""

    grid: Grid
    #: The cells' local numbers, (n,). A cell may come more than once.
    cells: Ints
    #: The coordinates (3, q, n) in the straight cells, before any curvature is applied.
    straight: Floats

    @cached_property
    def x(self) -> Floats:
        """The true coordinates, (3, q, n), which differ from `straight` on a curved mesh."""
        curvature = self.grid.curvature
        return self.straight if curvature is None else curvature(self.cells, self.straight)


def in_batches(grid: Grid, cells: Ints, reference: Floats) -> Iterator[Points]:
    """The `reference` points of these cells, some cells at a time; at least one batch."""
    for batch in np.array_split(cells, len(cells) // _CELLS_AT_ONCE + 1):
        yield Points(grid, batch, simplex.positions(grid.vertices[batch], reference))


class Product(NamedTuple):
    """A function of space that is a scalar `factor` times other `data`."""

    factor: Data
    data: Data


class Composed(NamedTuple):
    """A scalar function of space that applies an `operation` to the values of other ones."""

    operation: Callable[..., Floats]
    operands: Sequence[Data]


class SpatialFunction:
    """A user's function of space, of a known shape, checked against a grid.

    Making one is collective, unless it comes `late`.

    Args:
        data: The function as the user gave it.
        name: What messages call it.
        grid: The starting grid.
        shape: The shape that its values must have.
        late: Whether the grid may be refined already, as for the far modes of a series. DOLFINx
            Functions can then no longer be taken along.
    """

    def __init__(
        self, data: Data, name: str, grid: Grid, shape: tuple[int, ...] = (), *, late: bool = False
    ) -> None:
        self.name = name
        #: The number of components.
        self.size = math.prod(shape)
        try:
            by_region = data.values() if isinstance(data, Mapping) else [data]
            if late and any(isinstance(entry, fem.Function) for entry in by_region):
                raise InputError("modes that are DOLFINx Functions must come as a finite list")
            prepared = _prepare(data, grid, shape)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        #: The flattened value, if it is the same everywhere.
        self.constant: Floats | None = None if callable(prepared) else prepared
        self.is_zero = self.constant is not None and not self.constant.any()
        self._evaluate = _as_evaluator(prepared)
        if self.constant is not None and not np.isfinite(self.constant).all():
            raise InputError(f"{name} is not finite: it is {self.constant.squeeze()}")

    def __call__(self, points: Points) -> Floats:
        """The values, with shape (size, q, n). Raises on this rank alone."""
        shape = (self.size, *points.straight.shape[1:])
        if points.straight.size == 0:
            return np.zeros(shape)
        try:
            values = np.broadcast_to(self._evaluate(points), shape)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        if not np.isfinite(values).all():
            component, point, cell = np.argwhere(~np.isfinite(values))[0]
            where = place(points.x[: points.grid.dim, point, cell])
            value = values[component, point, cell]
            raise InputError(f"{self.name} is not finite at {where}: it is {value}")
        return values


#: Gives values at points, in an array that broadcasts to (size, q, n).
Evaluator = Callable[[Points], Floats]
#: Data that has been checked: an `Evaluator`, or the flat value (size,) if it is constant.
_Prepared = Evaluator | Floats


def _as_evaluator(prepared: _Prepared) -> Evaluator:
    if callable(prepared):
        return prepared
    return lambda points: prepared[:, None, None]


def _prepare(data: Data, grid: Grid, shape: tuple[int, ...]) -> _Prepared:
    """Check data of any kind against the shape that it must have, and prepare to evaluate it."""
    if isinstance(data, Product):
        return _prepare_product(data, grid, shape)
    if isinstance(data, Composed):
        return _prepare_composed(data, grid)
    data = _simplified(data, grid)
    is_number = isinstance(data, Real) and not isinstance(data, bool)
    if is_number and (not shape or data == 0):  # 0 stands for the zero of any shape
        return np.full(math.prod(shape), float(data))
    if isinstance(data, Formula) and not shape:
        return _prepare_formula(data, grid)
    if isinstance(data, list | tuple) and shape and len(data) == shape[0]:
        return _prepare_components(data, grid, shape)
    if isinstance(data, Mapping):
        return _prepare_regions(data, grid, shape)
    if isinstance(data, fem.Function):
        return _prepare_function(data, grid, shape)
    if isinstance(data, ufl.core.expr.Expr):
        raise InputError(
            "a UFL expression is not a function of space; use a callable of x, or multiply it by "
            "v and a measure"
        )
    if callable(data) and not isinstance(data, Formula):
        return lambda points: _called_at(data, points, shape)
    if shape:
        raise InputError(f"expected a list of {shape[0]} components, not {data!r:.60}")
    raise InputError(f"expected a number, a formula or a callable of x, not {data!r:.60}")


def _simplified(data: Data, grid: Grid) -> Data:
    """Constants and arrays as numbers or lists; text as a `Formula`, or a number if it is one."""
    if isinstance(data, fem.Constant):
        data = value_of(data, grid)
    if isinstance(data, np.ndarray):
        data = data.tolist()
    if isinstance(data, str):
        data = Formula(data)
    if isinstance(data, Formula) and data.is_constant:
        data = float(data(np.zeros(3)))
    return data


def _prepare_product(product: Product, grid: Grid, shape: tuple[int, ...]) -> _Prepared:
    factor = _prepare(product.factor, grid, shape=())
    data = _prepare(product.data, grid, shape)
    if not callable(factor) and not callable(data):
        return factor * data
    evaluate_factor = _as_evaluator(factor)
    evaluate_data = _as_evaluator(data)
    return lambda points: np.multiply(evaluate_factor(points), evaluate_data(points))


def _prepare_composed(composed: Composed, grid: Grid) -> _Prepared:
    operands = [_prepare(operand, grid, shape=()) for operand in composed.operands]

    def applied(values: Iterable[object]) -> Floats:
        with np.errstate(all="ignore"):
            return composed.operation(*values)

    if not any(map(callable, operands)):
        return applied(operands)
    evaluators = [_as_evaluator(operand) for operand in operands]
    return lambda points: applied(evaluate(points) for evaluate in evaluators)


def _prepare_formula(formula: Formula, grid: Grid) -> Evaluator:
    for tag in formula.regions:
        look_up(grid.groups["cell"], tag, "cell")  # refuses a tag that the mesh lacks

    def evaluate(points: Points) -> Floats:
        def indicator(tag: Tag) -> Floats:
            return points.grid.tagged("cell", tag, points.cells).astype(float)

        return np.asarray(formula(points.x, indicator))

    return evaluate


def _prepare_components(rows: Sequence[Data], grid: Grid, shape: tuple[int, ...]) -> _Prepared:
    """A vector given by its components, or a tensor given by its rows."""
    row_shape = shape[1:]
    prepared_rows = [_prepare(row, grid, row_shape) for row in rows]
    constant_rows = [row for row in prepared_rows if not callable(row)]
    if len(constant_rows) == len(rows):
        return np.ravel(constant_rows)
    evaluators = [_as_evaluator(row) for row in prepared_rows]

    def evaluate(points: Points) -> Floats:
        of_one_row = (math.prod(row_shape), *points.x.shape[1:])
        return np.concatenate([np.broadcast_to(row(points), of_one_row) for row in evaluators])

    return evaluate


def _prepare_regions(data: Mapping[Tag, Data], grid: Grid, shape: tuple[int, ...]) -> Evaluator:
    """Data given by cell tag, which is zero on all other cells. A name may cover several tags."""
    tags_by_region = [look_up(grid.groups["cell"], tag, "cell") for tag in data]
    prepared_by_region = [_prepare(value, grid, shape) for value in data.values()]
    region_of_tag = {}
    for region, tags in enumerate(tags_by_region):
        region_of_tag.update(dict.fromkeys(tags, region))
    if len(region_of_tag) < sum(len(tags) for tags in tags_by_region):
        raise InputError(f"the regions {list(data)} overlap")

    no_region = len(data)
    constants = np.zeros((math.prod(shape), len(data) + 1))  # a column for `no_region` too
    evaluators = {}
    for region, prepared in enumerate(prepared_by_region):
        if callable(prepared):
            evaluators[region] = prepared
        else:
            constants[:, region] = prepared

    def evaluate(points: Points) -> Floats:
        cell_tags = points.grid.data["cell_tag"][points.cells]
        distinct_tags, position_of_cell = np.unique(cell_tags, return_inverse=True)
        regions = [region_of_tag.get(tag, no_region) for tag in distinct_tags.tolist()]
        region_of_cell = np.array(regions)[position_of_cell]
        values = constants[:, None, region_of_cell]
        if evaluators:
            points_per_cell = points.straight.shape[1]
            values = np.repeat(values, points_per_cell, axis=1)
        for region in sorted(evaluators.keys() & set(regions)):
            is_inside = region_of_cell == region
            inside = Points(points.grid, points.cells[is_inside], points.straight[:, :, is_inside])
            values[:, :, is_inside] = evaluators[region](inside)
        return values

    return evaluate


def _prepare_function(function: fem.Function, grid: Grid, shape: tuple[int, ...]) -> _Prepared:
    """A DOLFINx Function; or, if the user has named it, the callable that it interpolates."""
    if function.ufl_shape != shape:
        raise InputError(f"the Function has shape {function.ufl_shape}, not {shape}")
    origin = grid.readings.origin(function)
    origin.is_evaluated = True
    if origin.evaluate is not None:
        _check_certain(function, grid)
        return _prepare(origin.evaluate, grid, shape)
    polynomials(function, grid)  # stores it in `grid.data`, which refinement hands down
    return lambda points: _polynomial_values(points.grid.data[function], points)


def _called_at(
    function: Callable[[Floats], object], points: Points, shape: tuple[int, ...]
) -> Floats:
    """A user's callable of x at the points: (size, q, n)."""
    x = points.x.reshape(3, -1)
    x.flags.writeable = False  # other data is evaluated at the same points
    return called(function, x, shape).reshape(math.prod(shape), *points.x.shape[1:])


def called(function: Callable[[Floats], object], x: Floats, shape: tuple[int, ...]) -> Floats:
    """A callable at points (3, n), checked, as (components, n). Raises on this rank alone."""
    with np.errstate(all="ignore"):
        returned = function(x)
    if shape and isinstance(returned, list | tuple):  # some components may be mere numbers
        returned = np.broadcast_arrays(*returned)
    values = np.asarray(returned)
    size = math.prod(shape)
    n = x.shape[1]
    if values.dtype.kind not in "biuf":
        raise InputError(f"the callable must return real numbers, not {values.dtype}")
    if values.shape == shape:
        return np.broadcast_to(values.astype(np.float64).reshape(size, 1), (size, n))
    if values.shape not in ((*shape, n), (size, n)):
        raise InputError(
            f"for x of shape (3, {n}) the result must have shape {(*shape, n)}, not {values.shape}"
        )
    return values.astype(np.float64, copy=False).reshape(size, n)


def value_of(constant: fem.Constant, grid: Grid) -> Floats:
    """The value that a Constant has for this run."""
    _check_certain(constant, grid)
    return real_values(grid.readings.read(constant, lambda: constant.value), "a Constant")


def real_values(values: Floats, name: str) -> Floats:
    """Numbers of any type as doubles. Raises on this rank alone."""
    if np.any(values.imag):
        raise InputError(f"{name} is complex, but the problem must be real")
    return values.real.astype(np.float64)


def _check_certain(given: fem.Constant | fem.Function, grid: Grid) -> None:
    """Refuse to take the present value of something that the user has declared uncertain."""
    if given in grid.readings.uncertain:
        raise InputError(
            f"this uncertain {type(given).__name__} can only stand in the problem's own forms, "
            "goals and Dirichlet values"
        )


def polynomials(function: fem.Function, grid: Grid) -> Floats:
    """A Function as cell data that follows refinement: (cells, nodes, components). Collective."""
    _check_certain(function, grid)
    if function in grid.data:
        return grid.data[function]
    mesh = function.function_space.mesh
    is_on_user_mesh = compat.same_mesh(mesh, grid.origin.mesh)
    if not (is_on_user_mesh or compat.same_mesh(mesh, grid.mesh)):
        raise InputError("the Function must live on the problem's starting mesh")
    _check_element(function)

    readings = grid.readings
    readings.origin(function)  # notes that this run depends on the Function
    values = readings.read(function, lambda: function.x.array, readings.follows_functions)
    broken = _discontinuous_copy(function, values)
    cell_nodes = broken.function_space.dofmap.list
    if is_on_user_mesh:
        cell_nodes = cell_nodes[grid.origin_cells]
    nodal_values = broken.x.array.reshape(-1, math.prod(function.ufl_shape))[cell_nodes]
    with collective(grid.comm):
        grid.data[function] = real_values(nodal_values, f"the Function '{function.name}'")
    return grid.data[function]


def _discontinuous_copy(function: fem.Function, values: Floats) -> fem.Function:
    """A Function, with `values` as its unknowns, in a DG space that holds it. Collective."""
    space = function.function_space
    if space.component():  # a view into a mixed Function is read as it is
        source = function
    else:
        source = fem.Function(space, dtype=values.dtype)
        source.x.array[:] = values
    source.x.scatter_forward()
    element = basix.ufl.element(
        "DG",
        space.mesh.basix_cell(),
        function.ufl_element().embedded_superdegree,
        shape=function.ufl_shape if function.ufl_shape else None,
        dtype=space.mesh.geometry.x.dtype,
    )
    broken = fem.Function(fem.functionspace(space.mesh, element), dtype=values.dtype)
    compat.interpolate(broken, source)
    return broken


def _check_element(function: fem.Function) -> None:
    """Refuse a Function that is not a single polynomial on each cell."""
    element = function.ufl_element()
    if element.is_mixed:
        kind = "mixed"
    elif element.is_quadrature:
        kind = "quadrature"
    elif element.polyset_type != basix.PolysetType.standard:
        kind = "macro (iso)"
    else:
        return
    raise InputError(
        f"the Function '{function.name}' has a {kind} element, which cannot follow the "
        "refinement; interpolate it into a DG space"
    )


def _polynomial_values(nodal: Floats, points: Points) -> Floats:
    """Polynomials with the Lagrange values (all cells, nodes, size) at points: (size, q, n)."""
    basis = simplex.basis_of_size(points.grid.dim, nodal.shape[1])
    barycentric = simplex.coordinates_in(points.grid.vertices[points.cells], points.straight)
    return np.einsum("qcn,cnk->kqc", basis.values(barycentric), nodal[points.cells])

"""Functions of space, in all the ways that users give them, evaluated on any refined grid."""

import math
from collections.abc import Callable, Iterator, Mapping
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
from ..mesh.tags import look_up
from ..parallel import collective
from .formula import Formula

#: A number, a callable of x, a formula, a dict by cell tag, a DOLFINx Function; or a list of these.
Data = Any

_CELLS_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class Points:
    """Points of shape (3, q, n); `straight`[:, :, i] lie in the straight cell `cells[i]`."""

    grid: Grid
    cells: Ints
    straight: Floats

    @cached_property
    def x(self) -> Floats:
        """Their true places."""
        curvature = self.grid.curvature
        return self.straight if curvature is None else curvature(self.cells, self.straight)


def in_batches(grid: Grid, cells: Ints, reference: Floats) -> Iterator[Points]:
    """The `reference` points of these cells, some cells at a time; at least one batch."""
    for batch in np.array_split(cells, len(cells) // _CELLS_AT_ONCE + 1):
        yield Points(grid, batch, simplex.positions(grid.vertices[batch], reference))


class Product(NamedTuple):
    """Data: a scalar `factor` times other `data`."""

    factor: Data
    data: Data


class SpatialFunction:
    """User data of a known shape, checked against a grid.

    Making one is collective, unless it comes `late`, when the grid may be refined already and
    DOLFINx Functions can no longer be taken along.
    """

    def __init__(
        self, data: Data, name: str, grid: Grid, shape: tuple[int, ...] = (), *, late: bool = False
    ) -> None:
        self.name, self.size = name, math.prod(shape)
        try:
            parts = data.values() if isinstance(data, Mapping) else [data]
            if late and any(isinstance(part, fem.Function) for part in parts):
                raise InputError("modes that are DOLFINx Functions must come as a finite list")
            evaluate = _evaluator(data, grid, shape)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        #: The flattened value, if it is the same everywhere.
        self.constant: Floats | None = None if callable(evaluate) else evaluate
        self.is_zero = self.constant is not None and not self.constant.any()
        self._evaluate = _as_callable(evaluate)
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
            bad = tuple(np.argwhere(~np.isfinite(values))[0])
            where = place(points.x[: points.grid.dim, bad[1], bad[2]])
            raise InputError(f"{self.name} is not finite at {where}: it is {values[bad]}")
        return values


Evaluator = Callable[[Points], Floats]


def _as_callable(evaluate: Evaluator | Floats) -> Evaluator:
    return evaluate if callable(evaluate) else lambda points: evaluate[:, None, None]


def _evaluator(data: Data, grid: Grid, shape: tuple[int, ...]) -> Evaluator | Floats:
    """A flat array for constant data, else a function that broadcasts to (size, q, n)."""
    size = math.prod(shape)
    if isinstance(data, Product):
        parts = _evaluator(data.factor, grid, ()), _evaluator(data.data, grid, shape)
        if not any(map(callable, parts)):
            return np.multiply(*parts)  # type: ignore[arg-type]
        return lambda points: np.multiply(*(_as_callable(part)(points) for part in parts))
    if isinstance(data, fem.Constant):
        data = value_of(data, grid)
    if isinstance(data, np.ndarray):
        data = data.tolist()
    if isinstance(data, str):
        data = Formula(data)
    if isinstance(data, Formula) and data.is_constant:
        data = float(data(np.zeros(3)))
    if isinstance(data, Real) and not isinstance(data, bool) and (not shape or data == 0):
        return np.full(size, float(data))
    if isinstance(data, Formula) and not shape:
        return _formula(data, grid)
    if isinstance(data, list | tuple) and shape and len(data) == shape[0]:
        return _stacked([_evaluator(item, grid, shape[1:]) for item in data], size // shape[0])
    if isinstance(data, Mapping):
        return _by_region(data, grid, shape)
    if isinstance(data, fem.Function):
        if data.ufl_shape != shape:
            raise InputError(f"the Function has shape {data.ufl_shape}, not {shape}")
        origin = grid.readings.origin(data)
        origin.is_evaluated = True
        if origin.evaluate is not None:
            _check_certain(data, grid)
            return _evaluator(origin.evaluate, grid, shape)
        polynomials(data, grid)
        return lambda points: _polynomial_values(points.grid.data[data], points)
    if isinstance(data, ufl.core.expr.Expr):
        raise InputError(
            "a UFL expression is not a function of space; use a callable of x, or multiply it by "
            "v and a measure"
        )
    if callable(data) and not isinstance(data, Formula):
        return lambda points: _call(data, points, shape)
    if shape:
        raise InputError(f"expected a list of {shape[0]} components, not {data!r:.60}")
    raise InputError(f"expected a number, a formula or a callable of x, not {data!r:.60}")


def _formula(formula: Formula, grid: Grid) -> Evaluator:
    for tag in formula.regions:
        look_up(grid.groups["cell"], tag, "cell")
    return lambda p: formula(p.x, lambda tag: p.grid.tagged("cell", tag, p.cells).astype(float))


def _stacked(parts: list[Evaluator | Floats], size: int) -> Evaluator | Floats:
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.ravel(parts)  # type: ignore[arg-type]
    return lambda p: np.concatenate(
        [np.broadcast_to(_as_callable(part)(p), (size, *p.x.shape[1:])) for part in parts]
    )


def _by_region(data: Mapping[Any, Data], grid: Grid, shape: tuple[int, ...]) -> Evaluator:
    regions = [look_up(grid.groups["cell"], tag, "cell") for tag in data]
    parts = [_evaluator(value, grid, shape) for value in data.values()]
    region_of = {tag: number for number, tags in enumerate(regions) for tag in tags}
    if len(region_of) < sum(map(len, regions)):
        raise InputError(f"the regions {list(data)} overlap")
    # The last column is for the cells of no region.
    constants = np.zeros((math.prod(shape), len(parts) + 1))
    varying = {}
    for number, part in enumerate(parts):
        if callable(part):
            varying[number] = part
        else:
            constants[:, number] = part

    def evaluate(points: Points) -> Floats:
        tags, of_cell = np.unique(points.grid.data["cell_tag"][points.cells], return_inverse=True)
        numbers = np.array([region_of.get(tag, -1) for tag in tags.tolist()])[of_cell]
        result = constants[:, None, numbers]
        if varying:
            result = np.repeat(result, points.straight.shape[1], axis=1)
        for number in sorted(varying.keys() & set(numbers.tolist())):
            inside = numbers == number
            within = Points(points.grid, points.cells[inside], points.straight[:, :, inside])
            result[:, :, inside] = varying[number](within)
        return result

    return evaluate


def _call(function: Callable[[Floats], Any], points: Points, shape: tuple[int, ...]) -> Floats:
    x = points.x.reshape(3, -1)
    x.flags.writeable = False  # other data is evaluated at the same points
    return called(function, x, shape).reshape(math.prod(shape), *points.x.shape[1:])


def called(function: Callable[[Floats], Any], x: Floats, shape: tuple[int, ...]) -> Floats:
    """A callable at points (3, n), checked, as (components, n). Raises on this rank alone."""
    with np.errstate(all="ignore"):
        values = function(x)
    if shape and isinstance(values, list | tuple):
        values = np.broadcast_arrays(*values)
    values = np.asarray(values)
    size, n = math.prod(shape), x.shape[1]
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


def _check_certain(given: Any, grid: Grid) -> None:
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
    mesh, readings = function.function_space.mesh, grid.readings
    is_given = compat.same_mesh(mesh, grid.origin.mesh)
    if not (is_given or compat.same_mesh(mesh, grid.mesh)):
        raise InputError("the Function must live on the problem's starting mesh")
    _check_element(function)
    readings.origin(function)
    values = readings.read(function, lambda: function.x.array, readings.follows_functions)
    copy = function
    if not function.function_space.component():
        copy = fem.Function(function.function_space, dtype=values.dtype)
        copy.x.array[:] = values
    copy.x.scatter_forward()
    element = basix.ufl.element(
        "DG",
        mesh.basix_cell(),
        function.ufl_element().embedded_superdegree,
        shape=function.ufl_shape or None,
        dtype=mesh.geometry.x.dtype,
    )
    broken = fem.Function(fem.functionspace(mesh, element), dtype=values.dtype)
    compat.interpolate(broken, copy)
    nodes = broken.function_space.dofmap.list[grid.origin_cells if is_given else slice(None)]
    nodal = broken.x.array.reshape(-1, math.prod(function.ufl_shape))[nodes]
    with collective(grid.comm):
        grid.data[function] = real_values(nodal, f"the Function '{function.name}'")
    return grid.data[function]


def _check_element(function: fem.Function) -> None:
    """Refuse one that is not a single polynomial on each cell."""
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
    basis = simplex.basis_of_size(points.grid.dim, nodal.shape[1])
    local = simplex.coordinates_in(points.grid.vertices[points.cells], points.straight)
    return np.einsum("qcn,cnk->kqc", basis.values(local), nodal[points.cells])

"""How much the goals depend on what a script's Functions miss of the data that they interpolate.

`Recovery` guesses that defect on the starting mesh, and the dual solutions there weigh it.
"""

from collections.abc import Hashable, Sequence

import numpy as np
import ufl
from dolfinx import fem

from ...arrays import Floats, Ints, Mask
from ...assembly.space import Space
from ...data.functions import Points
from ...errors import InputError, LimitError, SolverError
from ...mesh import simplex
from ...mesh.grid import Grid
from ...parallel import largest, total
from ...stochastic.indices import IndexSet
from ...system.parametric_system import ParametricSystem
from ..level import ChaosLevel
from ..memory import check_memory
from ..solver import Solved, solve_level
from .data_changes import STEP, DataChanges
from .recovery import Pieces, Recovery, recovered_degree

_HIGHEST_DEGREE = 3


def interpolation_warnings(last: Solved, estimates: Sequence[float]) -> list[str]:
    """One for each goal of a last level on which that effect passes the estimate. Collective."""
    model = last.level.system.model
    grid, origins = model.grid, model.grid.readings.origins
    if not (model.goals and model.coefficient is None):  # only a script has `data` to turn to
        return []
    functions = [f for f in filter(_may_interpolate, grid.data) if not origins[f].is_declared]
    in_cells: dict[Hashable, Floats] = {}
    for function in (f for f in functions if not origins[f].is_boundary_value):
        if (defects := _cell_defects(grid, function)) is not None:
            in_cells[function] = defects
    degree = _degree_to_weigh(last.level, list(in_cells))
    on_facets: dict[Hashable, Floats] = {}
    for condition in model.fixed:
        if isinstance(condition.given, fem.Function) and condition.given in set(functions):
            defects = _facet_defects(grid, condition.given, condition.part.facets(grid), degree + 1)
            if defects is not None:
                on_facets[condition.given] = defects
    if not (in_cells or on_facets):
        return []
    names = list(dict.fromkeys(origins[function].name for function in (*in_cells, *on_facets)))
    try:
        solved = _on_starting_mesh(last, degree)
    except (InputError, SolverError) as error:  # it must not cost a finished run its result
        return [f"the effect of interpolating data into {' and '.join(names)} is unknown: {error}"]
    effects = _effects_in_cells(solved, in_cells) + _effects_on_facets(solved, on_facets)
    solved.level.system.release()
    sizes = np.linalg.norm(total(grid.comm, effects), axis=1)
    return [
        _message(names, f"the goal '{goal}'" if len(sizes) > 1 else "the goal", size, estimate)
        for goal, size, estimate in zip(model.goals, sizes, estimates, strict=True)
        if size > estimate
    ]


def _message(names: list[str], goal: str, size: float, estimate: float) -> str:
    entries = ", ".join(f"{name}: callable" for name in names)
    return (
        f"the interpolation of data into {' and '.join(names)} changes {goal} by about {size:.2g}, "
        f"which the estimate of {estimate:.2g} leaves out and no refinement "
        f"removes. Pass data={{{entries}}}, or None for a Function that is meant as it is"
    )


def _may_interpolate(key: Hashable) -> bool:
    if not isinstance(key, fem.Function):
        return False
    element = key.ufl_element()
    return element.family_name == "P" and element.embedded_superdegree <= _HIGHEST_DEGREE


def _degree_to_weigh(level: ChaosLevel, functions: Sequence[fem.Function]) -> int:
    """That of the solutions which weigh the defects of these Functions.

    Constants on each cell miss a slope, which the constant gradients of degree 1 cannot feel.
    """
    model = level.system.model
    in_form = {model.form.data.get(symbol) for symbol in model.form.form.coefficients()}
    constants = {f for f in functions if _basis_of(model.grid, f).degree == 0}
    is_nitsche = model.form.without_traces is not model.form  # its penalty is for one degree
    if is_nitsche or not constants & in_form:
        return model.degree
    try:
        check_memory(model, level.variant, IndexSet([]), model.grid, degree=2)
    except LimitError:
        return model.degree
    return 2


def _on_starting_mesh(solved: Solved, degree: int) -> Solved:
    """The solutions there; unless they are at hand, with the indices of the first degree only."""
    system, model = solved.level.system, solved.level.system.model
    if system.grid is model.grid and degree == model.degree:
        return solved
    linear = IndexSet([index for index in solved.level.indices if sum(index) <= 1])
    start = ParametricSystem(model, model.grid, degree, system.options)
    level = ChaosLevel(start, linear, solved.level.variant).with_indices(linear)
    return solve_level(level, solver_tolerance=0)


def _places(grid: Grid, reference: Floats) -> Floats:
    """Those of reference points in each cell: (cells, points, dim)."""
    points = Points(grid, np.arange(grid.num_cells), simplex.positions(grid.vertices, reference))
    return points.x[: grid.dim].T


def _basis_of(grid: Grid, function: fem.Function) -> simplex.Basis:
    return simplex.basis_of_size(grid.dim, grid.data[function].shape[1])


def _precision(function: fem.Function) -> float:
    """The share of its size that may be rounding: of its type, or of the callable and the fits."""
    return max(30 * float(np.finfo(function.x.array.dtype).eps), 1e-10)


def _recovery(
    grid: Grid, function: fem.Function, cells: Ints, corners: Ints, nodes: Ints
) -> Recovery:
    """That on parts of these cells; the rows of `corners` and `nodes` are local to them."""
    basis = _basis_of(grid, function)
    vertex_space, node_space = Space(grid, simplex.basis(grid.dim, 1), ()), Space(grid, basis, ())
    vertices = vertex_space.cell_nodes[cells[:, None], corners]
    pieces = Pieces(
        vertices=vertex_space.halo.numbers[vertices],
        nodes=node_space.halo.numbers[node_space.cell_nodes[cells[:, None], nodes]],
        x=_places(grid, basis.nodes)[cells[:, None], nodes],
        values=grid.data[function][cells[:, None], nodes],
    )
    frames = simplex.inverse_jacobians(grid.vertices[cells]).transpose(2, 0, 1)
    precision = _precision(function)
    return Recovery(pieces, frames, vertices, vertex_space.halo, basis.degree, precision)


def _cell_defects(grid: Grid, function: fem.Function) -> Floats | None:
    """As polynomials of a higher degree, (cells, nodes, components); None if there are none."""
    basis = _basis_of(grid, function)
    richer = simplex.basis(grid.dim, recovered_degree(basis.degree))
    cells = np.flatnonzero(~_has_jump(grid, function))
    recovery = _recovery(grid, function, cells, np.arange(grid.dim + 1), np.arange(basis.size))
    interpolation = np.broadcast_to(
        basis.values(richer.nodes), (len(cells), richer.size, basis.size)
    )
    defects = recovery.defects(_places(grid, richer.nodes)[cells], interpolation)
    if defects is None:
        return None
    in_all_cells = np.zeros((grid.num_cells, *defects.shape[1:]))
    in_all_cells[cells] = defects
    return in_all_cells


def _has_jump(grid: Grid, function: fem.Function) -> Mask:
    """Which cells have a node where another cell has another value."""
    basis, values = _basis_of(grid, function), grid.data[function]
    if basis.degree == 0 or function.ufl_element() in ufl.H1:
        return np.zeros(grid.num_cells, dtype=bool)
    space = Space(grid, basis, ())
    counts = space.halo.summed(space.add_up(np.ones(values.shape[:2])))
    sums = space.halo.summed(np.array([space.add_up(part) for part in values.transpose(2, 0, 1)]))
    means = (sums / counts).T[space.cell_nodes]
    noise = _precision(function) * largest(grid.comm, values)
    return (np.abs(values - means) > noise).any(axis=(1, 2))


def _facet_nodes(nodes: Floats) -> Ints:
    """For each side of the reference cell, the positions of those `nodes` that lie on it."""
    return np.array([np.flatnonzero(np.abs(distances) < 1e-12) for distances in nodes.T])


def _facet_defects(grid: Grid, function: fem.Function, facets: Mask, degree: int) -> Floats | None:
    """At the facets' nodes of a `degree`, (facets, nodes, 1); None if there are none.

    Only the values on the facets count, as a script need not set the others.
    """
    basis, richer = _basis_of(grid, function), simplex.basis(grid.dim, degree)
    cells, sides = np.nonzero(facets)
    corners = _facet_nodes(np.eye(grid.dim + 1))[sides]
    nodes, points = _facet_nodes(basis.nodes)[sides], _facet_nodes(richer.nodes)[sides]
    interpolation = basis.values(richer.nodes)[points[:, :, None], nodes[:, None]]
    x = _places(grid, richer.nodes)[cells[:, None], points]
    return _recovery(grid, function, cells, corners, nodes).defects(x, interpolation)


def _effects_in_cells(solved: Solved, defects: dict[Hashable, Floats]) -> Floats:
    """This rank's share of the change of the goals' chaos coefficients: (goals, indices)."""
    grid = solved.level.system.grid
    effects = np.zeros((len(solved.fields) - 1, len(solved.level.indices)))
    if not defects:
        return effects
    # Both are given the higher degree, so that one compiled form and one rule serve them.
    plain, moved = {}, {}
    for function, defect in defects.items():
        nodes = simplex.basis_of_size(grid.dim, defect.shape[1]).nodes
        plain[function] = _basis_of(grid, function).values(nodes) @ grid.data[function]
        moved[function] = plain[function] + STEP * defect
    is_in_forms_only = not any(grid.readings.origins[f].is_evaluated for f in defects)
    changes = DataChanges(solved, list(defects), is_in_forms_only)
    before, after = changes.balance(plain), changes.balance(moved)
    # A form need not be defined past the Function's values, as sqrt(f) is not below zero.
    first_order = np.nansum(after.goals - before.goals, axis=2) / STEP
    residuals = np.nan_to_num(after.residuals - before.residuals) / STEP
    effects[:, changes.rows] = first_order + changes.second_order(residuals)
    return effects


def _effects_on_facets(solved: Solved, defects: dict[Hashable, Floats]) -> Floats:
    """The same for Dirichlet values: their defects times the dual solutions' fluxes."""
    system = solved.level.system
    if not defects:
        return np.zeros((len(solved.fields) - 1, len(solved.level.indices)))
    layout = system.detail.layout
    gaps = np.zeros(layout.halo.size)
    for condition in system.model.fixed:  # in their order, as the later one holds
        nodes = layout.cell_nodes[layout.on_facets(condition.part.facets(system.grid))]
        unknowns = layout.unknowns(nodes)[:, condition.components].ravel()
        values = np.zeros(len(unknowns))
        if isinstance(condition.given, fem.Function) and condition.given in defects:
            values = defects[condition.given].ravel()
        local = [np.bincount(unknowns, weights, layout.halo.size) for weights in (None, values)]
        counts, sums = layout.halo.summed(np.array(local))
        gaps[counts > 0] = sums[counts > 0] / counts[counts > 0]
    solutions = [system.space.halo.spread(field) for field in solved.fields]
    dual_residuals = solved.level.operator.space_residuals(solutions)[1:]
    return np.array([residual @ gaps[: layout.halo.owned] for residual in dual_residuals])

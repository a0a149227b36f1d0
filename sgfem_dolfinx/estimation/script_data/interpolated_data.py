"""Warns if a goal depends on what a script's Functions miss of the data that they interpolate.

A Function's *defect* is that data minus its interpolant. defects.py guesses it on the starting
mesh, and the dual solutions there weigh it, which gives its *effect*: the change of each goal, in
each of their columns. All is collective.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence

import numpy as np
from dolfinx import fem

from ... import fitted
from ...arrays import Floats
from ...errors import InputError, LimitError, SolverError
from ...mesh import simplex
from ...mesh.grid import Grid
from ...model import Model
from ...parallel import total
from ...system import memory
from ...system.parametric_system import ParametricSystem
from ..few_columns import FewColumns
from .data_changes import DataChanges
from .defects import basis_of, cell_defects, facet_defects

#: For each Function that has a defect, its values: (cells, nodes, components).
Defects = dict[fem.Function, Floats]
#: The same for Dirichlet values, by the position of their condition: (facets, nodes, components).
FacetDefects = dict[int, Floats]


def interpolation_warnings(
    model: Model, estimates: Sequence[float], on_starting_mesh: Callable[[int], FewColumns]
) -> list[str]:
    """A warning for each goal on which the defects' effect passes the estimated error.

    Args:
        model: The problem of a run.
        estimates: Each goal's estimated error on its last level.
        on_starting_mesh: Gives the solutions there, for elements of a degree.
    """
    is_script = model.coefficient is None  # only a script has `data` to turn to
    if not (model.goals and is_script):
        return []
    origins = model.grid.readings.origins
    functions = [f for f in _interpolants(model.grid) if not origins[f].is_declared]
    in_cells = _defects_in_cells(model.grid, functions)
    degree = _degree_to_weigh(model, in_cells)
    on_facets = _defects_on_facets(model, functions, degree + 1)
    if not in_cells and not on_facets:
        return []

    flawed = [*in_cells, *(model.fixed[position].given for position in on_facets)]
    names = list(dict.fromkeys(origins[function].name for function in flawed))
    try:
        columns = on_starting_mesh(degree)
    except (InputError, SolverError) as error:  # it must not cost a finished run its result
        return [f"the effect of interpolating data into {' and '.join(names)} is unknown: {error}"]
    effects = _effects_in_cells(columns, in_cells) + _effects_on_facets(columns, on_facets)
    columns.system.release()
    sizes = np.sqrt(total(model.grid.comm, effects) ** 2 @ columns.goal_weights)

    warnings = []
    for name, size, estimate in zip(model.goals, sizes, estimates, strict=True):
        if size > estimate:
            goal = f"the goal '{name}'" if len(sizes) > 1 else "the goal"
            warnings.append(_message(names, goal, size=size, estimate=estimate))
    return warnings


def _message(names: list[str], goal: str, size: float, estimate: float) -> str:
    """The warning that the Functions of these `names` change a goal by `size`."""
    entries = ", ".join(f"{name}: callable" for name in names)
    return (
        f"the interpolation of data into {' and '.join(names)} changes {goal} by about {size:.2g}, "
        f"which the estimate of {estimate:.2g} leaves out and no refinement "
        f"removes. Pass data={{{entries}}}, or None for a Function that is meant as it is"
    )


def _interpolants(grid: Grid) -> list[fem.Function]:
    """The grid's Functions that may interpolate data: the Lagrange ones of a low degree."""
    functions = []
    for key in grid.data:
        if isinstance(key, fem.Function):
            element = key.ufl_element()
            is_lagrange = element.family_name == "P"
            if is_lagrange and element.embedded_superdegree <= fitted.HIGHEST_INTERPOLATED_DEGREE:
                functions.append(key)
    return functions


def _defects_in_cells(grid: Grid, functions: Sequence[fem.Function]) -> Defects:
    """The defects of these Functions, but for those that are mere boundary values."""
    defects = {}
    for function in functions:
        if grid.readings.origins[function].is_boundary_value:
            continue
        defect = cell_defects(grid, function)
        if defect is not None:
            defects[function] = defect
    return defects


def _defects_on_facets(
    model: Model, functions: Sequence[fem.Function], degree: int
) -> FacetDefects:
    """The defects of those Functions that are Dirichlet values, at facet nodes of a `degree`."""
    grid = model.grid
    examined = set(functions)  # a list would compare them with UFL's `==`
    defects = {}
    for position, condition in enumerate(model.fixed):
        function = condition.given
        if isinstance(function, fem.Function) and function in examined:
            defect = facet_defects(grid, function, condition.part.facets(grid), degree)
            if defect is not None:
                defects[position] = defect
    return defects


def _degree_to_weigh(model: Model, functions: Iterable[fem.Function]) -> int:
    """The degree of the solutions that weigh the defects of these Functions.

    It is the problem's, or 2 if the bilinear form holds piecewise constants and memory allows.
    Those miss a slope, which the constant gradients of degree 1 cannot feel.
    """
    piecewise_constants = {f for f in functions if basis_of(model.grid, f).degree == 0}
    is_nitsche = model.form.has_traces  # its penalty is for one degree
    if is_nitsche or piecewise_constants.isdisjoint(model.form.data_keys):
        return model.degree
    per_cell = memory.bytes_per_cell(model, 2, columns=1, of_method=lambda mean, matrix: matrix)
    try:
        memory.check_fits(model.grid, per_cell, "degree 2")
    except LimitError:
        return model.degree
    return 2


def _effects_in_cells(columns: FewColumns, defects: Defects) -> Floats:
    """This rank's contribution to the effect of defects in the cells: (goals, columns).

    It is a difference quotient, for a small step from each Function toward its data.
    """
    grid = columns.system.grid
    if not defects:
        return np.zeros(())
    # Both are given the higher degree, so that one compiled form and one rule serve them.
    present: dict[Hashable, Floats] = {}
    moved: dict[Hashable, Floats] = {}
    for function, defect in defects.items():
        richer = simplex.basis_of_size(grid.dim, defect.shape[1])
        present[function] = basis_of(grid, function).values(richer.nodes) @ grid.data[function]
        moved[function] = present[function] + fitted.DATA_STEP * defect
    is_in_forms_only = not any(grid.readings.origins[f].is_evaluated for f in defects)
    changes = DataChanges(columns, list(defects), is_in_forms_only)
    before = changes.balance(present)
    after = changes.balance(moved)
    # A form need not be defined past the Function's values, as sqrt(f) is not below zero.
    first_order = np.nansum(after.goals - before.goals, axis=2) / fitted.DATA_STEP
    residuals = np.nan_to_num(after.residuals - before.residuals) / fitted.DATA_STEP
    return first_order + changes.second_order(residuals)


def _effects_on_facets(columns: FewColumns, defects: FacetDefects) -> Floats:
    """This rank's contribution to the effect of defects of Dirichlet values: (goals, columns).

    It is those defects times the dual solutions' fluxes, which are their residuals on the detail
    space at the boundary.
    """
    if not defects:
        return np.zeros(())
    return columns.dual_residuals() @ _on_detail_space(columns.system, defects)


def _on_detail_space(system: ParametricSystem, defects: FacetDefects) -> Floats:
    """The defects of Dirichlet values at the detail space's owned unknowns; zero at all others.

    Where facets meet, it is the mean of theirs.
    """
    layout = system.detail.layout
    size = layout.halo.size
    result = np.zeros(size)
    for position, condition in enumerate(system.model.fixed):  # the later one holds
        nodes = layout.cell_nodes[layout.on_facets(condition.part.facets(system.grid))]
        unknowns = layout.unknowns(nodes)[:, condition.components].ravel()
        values = defects[position].ravel() if position in defects else np.zeros(len(unknowns))
        counts_here = np.bincount(unknowns, minlength=size)
        sums_here = np.bincount(unknowns, values, minlength=size)
        counts, sums = layout.halo.summed(np.array([counts_here, sums_here]))
        is_fixed = counts > 0
        result[is_fixed] = sums[is_fixed] / counts[is_fixed]
    return result[: layout.halo.owned]

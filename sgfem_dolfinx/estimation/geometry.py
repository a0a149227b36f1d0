"""How much a goal depends on the corners of a boundary that should be smooth.

A mesh of a curved domain is a polygon. The *gap* is the distance from its boundary to the smooth
curve through its shallow corners; `mesh.corners` finds that curve. Refinement never closes the gap.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import ufl

from ..arrays import Floats, Ints
from ..assembly.assemblers import InputValues, MatrixAssembler
from ..assembly.space import Space
from ..errors import place
from ..mesh import simplex
from ..mesh.corners import GAPS
from ..mesh.grid import Grid
from ..system.parametric_system import ParametricSystem


class BoundaryEffect(NamedTuple):
    """The goal's change if the boundary moved onto its smooth curve."""

    size: float
    #: The place of the facet that adds the most to it, as text.
    where: str


def geometry_error(system: ParametricSystem, u: Floats, z: Floats) -> BoundaryEffect | None:
    """The effect of the gap on the goal; None if there is no smooth curve. Collective.

    By Hadamard's formula it is about the integral over the boundary of the gap times the density
    of b(u, z). With T the cell of a boundary facet F, and b_T the form on that cell, we take

        sum_F |integral of the gap over F| |b_T(u, z)| / |T|.

    `u` and `z` are the means of the primal and the dual solution, on the owned unknowns.
    """
    grid = system.grid
    if GAPS not in grid.data:
        return None
    cells, sides = np.nonzero(grid.data["exterior"])
    effects = _relative_gaps(grid, cells, sides) * np.abs(_form_by_cell(system, u, z, cells))
    worst_here = []
    if len(effects) > 0:
        worst = effects.argsort()[-1]
        centre = grid.vertices[cells[worst]].mean(axis=0)
        worst_here.append((effects[worst], centre.tolist()))
    _, worst_centre = max(grid.comm.allreduce(worst_here))  # the sum of lists joins them
    return BoundaryEffect(grid.comm.allreduce(float(effects.sum())), place(worst_centre))


def _relative_gaps(grid: Grid, cells: Ints, sides: Ints) -> Floats:
    """|integral of the gap over F| / |T|, for the facets F with these cells and local numbers."""
    corners = simplex.facet_corners(grid.dim)
    points, weights = simplex.rule(grid.dim - 1, 2)
    # The gap is a quadratic on each cell. These are its basis functions' means on each side.
    basis_means = weights @ simplex.basis(grid.dim, 2).values(points @ corners)
    mean_gaps = np.sum(basis_means[sides] * grid.data[GAPS][cells, :, 0], axis=1)
    areas = simplex.measures(corners[sides] @ grid.vertices[cells])
    return np.abs(mean_gaps) * (areas / grid.volumes[cells])


def _form_by_cell(system: ParametricSystem, u: Floats, z: Floats, cells: Ints) -> Floats:
    """b_T(u, z) for these cells T, without boundary integrals and at the inputs' cell means."""
    space = system.space
    form = system.model.form
    # Cells share no unknowns in the broken space, so its matrix has one block for each.
    broken = Space(system.grid, space.basis, space.shape, broken=True)
    broken_unknowns = broken.unknowns(broken.cell_nodes)

    def on_broken_space(owned: Floats) -> Floats:
        values = np.zeros(broken.halo.size)
        values[broken_unknowns] = space.halo.spread(owned)[space.unknowns(space.cell_nodes)]
        return values

    cell_integrals = replace(form, form=ufl.Form(form.form.integrals_by_type("cell")))
    means = system.samples.mean.values
    cell_means = {k: system.scheme.means(samples)[:, None] for k, samples in means.items()}
    matrix = MatrixAssembler(cell_integrals, broken, broken)(InputValues(cell_means))
    by_unknown = on_broken_space(z) * (matrix @ on_broken_space(u))
    return by_unknown[broken_unknowns[cells]].sum(axis=(1, 2))

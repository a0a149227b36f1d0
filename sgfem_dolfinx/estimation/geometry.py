"""How much a goal depends on the corners of a boundary that should be smooth."""

from dataclasses import replace

import numpy as np
import ufl

from ..arrays import Floats
from ..assembly.assemblers import InputValues, MatrixAssembler
from ..assembly.space import Space
from ..errors import place
from ..mesh import simplex
from ..mesh.corners import GAPS
from ..system.parametric_system import ParametricSystem


def geometry_error(system: ParametricSystem, u: Floats, z: Floats) -> tuple[float, str] | None:
    """The goal's change if the boundary moved onto its smooth curve, and where most of it comes
    from; None if there is no such curve. Collective.

    By Hadamard's formula it is about the integral over the boundary of the gap times the density
    of b(u, z). `u` and `z` are the solutions' means, on the owned unknowns.
    """
    grid, space, form = system.grid, system.space, system.model.form
    if GAPS not in grid.data:
        return None
    cells, sides = np.nonzero(grid.data["exterior"])
    corners = simplex.facet_corners(grid.dim)
    points, weights = simplex.rule(grid.dim - 1, 2)
    means = weights @ simplex.basis(grid.dim, 2).values(points @ corners)
    strips = np.abs(np.sum(means[sides] * grid.data[GAPS][cells, :, 0], axis=1))
    strips *= simplex.measures(corners[sides] @ grid.vertices[cells]) / grid.volumes[cells]
    broken = Space(grid, space.basis, space.shape, broken=True)
    inside = replace(form, form=ufl.Form(form.form.integrals_by_type("cell")))
    inputs = {k: system.scheme.means(own)[:, None] for k, own in system.samples.mean.values.items()}
    pair, unknowns = np.zeros((2, broken.halo.size)), broken.unknowns(broken.cell_nodes)
    pair[:, unknowns] = space.halo.spread(np.array([u, z]))[:, space.unknowns(space.cell_nodes)]
    products = pair[1] * (MatrixAssembler(inside, broken, broken)(InputValues(inputs)) @ pair[0])
    effects = strips * np.abs(products[unknowns[cells]].sum(axis=(1, 2)))
    worst = [
        (effects[i], grid.vertices[cells[i]].mean(axis=0).tolist()) for i in effects.argsort()[-1:]
    ]
    x = max(grid.comm.allreduce(worst))[1]
    return grid.comm.allreduce(float(effects.sum())), place(x)

"""Guards against: Dirichlet data that the mesh cannot represent, which no residual shows.

Acts: wherever that data is not zero.
Adds: the energy of what u_h misses of it, at the detail nodes and between them; and its effect on
the goal, which is that gap times the dual residual.
Constants: 2, because one refinement recovers at least half of the data's error.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from ...arrays import Floats
from ...assembly.space import Layout
from ...data.boundary import FixedValues
from ...data.functions import Points
from ...mesh import simplex
from ...mesh.simplex import facet_corners, subdivided
from ...parallel import collective
from ...stochastic.monomials import Monomial
from ..residuals import Indicators, Residuals


def added(r: Residuals, so_far: Indicators) -> Indicators | None:
    conditions, detail, owned = r.system.model.fixed, r.detail, len(r.level.active)
    if all(condition.value.is_zero for condition in conditions):
        return None
    varying = [condition for condition in conditions if not condition.value.is_uniform]
    degree = r.system.space.basis.degree + 1
    between = sum(
        r.system.samples.size(term) ** 2 * _unresolved(detail.layout, varying, term, degree)
        for term in r.level.fixed_values
    )
    unknowns = np.flatnonzero(detail.is_new & r.level.fixed[:owned])
    gaps, signed, dual = np.zeros(owned), 0.0, r.solutions[-1].residuals[:, unknowns]
    interpolation = detail.interpolation(unknowns)
    for i, values in r.level.columns_of(r.level.fixed_values):
        gap = values[unknowns] - interpolation @ r.primal.values[i]
        gaps[unknowns] += gap**2
        signed += gap @ dual[i]
    squares, effects = np.zeros_like(so_far.details), np.zeros(owned)
    squares[0, unknowns] = ((gaps + between) * r.level.diagonal)[unknowns]
    effects[unknowns] = (np.sqrt(gaps) + np.sqrt(between))[unknowns] * np.linalg.norm(dual, axis=0)
    return Indicators(details=squares, data=detail.on_edges(2 * effects), signed=signed)


def _unresolved(
    layout: Layout, varying: Sequence[FixedValues], term: Monomial, degree: int
) -> Floats:
    """By owned unknown, the mean square on its facets of a term of the data minus its interpolant
    of the given degree. Collective."""
    grid, halo = layout.grid, layout.halo
    basis, (points, weights) = simplex.basis(grid.dim - 1, degree), _composite_rule(grid.dim - 1)
    interpolation, sums = basis.values(points), np.zeros((2, halo.size))
    with collective(grid.comm):
        for condition, facet in itertools.product(varying, range(grid.dim + 1)):
            cells = np.flatnonzero(condition.part.facets(grid)[:, facet])
            reference = np.vstack([basis.nodes, points]) @ facet_corners(grid.dim)[facet]
            x = simplex.positions(grid.vertices[cells], reference)
            at_nodes, values = np.split(
                condition.values(Points(grid, cells, x), term), [basis.size], 1
            )
            missed = weights @ (values - interpolation @ at_nodes) ** 2
            nodes = layout.cell_nodes[cells][:, np.abs(layout.nodes[:, facet]) < 1e-12]
            unknowns = layout.unknowns(nodes)[..., condition.components]
            np.add.at(sums[0], unknowns, missed.T[:, None])
            np.add.at(sums[1], unknowns, 1)
    squares, counts = halo.collect(sums)
    return squares / np.maximum(counts, 1)


@functools.cache
def _composite_rule(dim: int) -> tuple[Floats, Floats]:
    """A Gauss rule on each of 16 equal pieces of a facet."""
    pieces = np.eye(dim + 1)[None]
    while len(pieces) < 16:
        pieces = subdivided(pieces, simplex.REGULAR[dim])
    points, weights = simplex.rule(dim, 4)
    return (points @ pieces).reshape(-1, dim + 1), np.tile(weights, 16) / 16

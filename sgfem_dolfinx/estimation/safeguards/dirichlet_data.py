"""Guards against: Dirichlet data g that the mesh cannot represent, which no residual shows.

Acts: wherever that data is not zero.
Adds: the energy of what the solution u_h misses of it, at the detail nodes and between them; and
its effect on the goal, which is that gap times the dual residual.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from ... import fitted
from ...arrays import Floats
from ...assembly.space import Layout
from ...data.boundary import FixedValues
from ...data.functions import Points
from ...mesh import simplex
from ...parallel import collective
from ...stochastic.monomials import Monomial
from ..residuals import Indicators, Residuals

_PIECES = 16  # of a facet, each with its own Gauss rule, as the data may be rough


def added(r: Residuals, so_far: Indicators) -> Indicators | None:
    """The errors that the data leaves at the fixed detail nodes x_j. Collective.

    With the gaps d_j^2 = E[(g - u_h)(x_j)^2], what lies between the nodes s_j^2, the detail
    functions phi_j and the dual residual r_z, they are

        for u's squared energy error:  (d_j^2 + s_j^2) B_0(phi_j, phi_j),
        for the goal's error:          (d_j + s_j) E[r_z(phi_j)^2]^(1/2), times a safety factor,
        for its signed estimate:       E[(g - u_h)(x_j) r_z(phi_j)].

    Without a goal, u stands in for the dual solution.
    """
    if all(condition.value.is_zero for condition in r.system.model.fixed):
        return None
    owned = r.detail.layout.halo.owned
    unknowns = np.flatnonzero(r.detail.is_new & r.level.fixed[:owned])
    between_nodes = _missed_between_nodes(r)[unknowns]
    dual = r.primal if r.dual is None else r.dual
    dual_residuals = dual.residuals[:, unknowns]

    interpolation = r.detail.interpolation(unknowns)
    at_nodes = np.zeros(len(unknowns))
    signed = 0.0
    for column, data in r.level.columns_of(r.level.fixed_values):
        gap = data[unknowns] - interpolation @ r.primal.values[column]
        at_nodes += gap**2
        signed += gap @ dual_residuals[column]

    squares = np.zeros_like(so_far.details)
    primal_squares = squares[r.solutions.index(r.primal)]
    primal_squares[unknowns] = (at_nodes + between_nodes) * r.level.diagonal[unknowns]
    effects = np.zeros(owned)
    gaps = np.sqrt(at_nodes) + np.sqrt(between_nodes)
    effects[unknowns] = gaps * np.linalg.norm(dual_residuals, axis=0)
    on_edges = r.detail.on_edges(fitted.DIRICHLET_SAFETY * effects)
    return Indicators(details=squares, goal_by_edge=on_edges, signed=signed)


def _missed_between_nodes(r: Residuals) -> Floats:
    """s_j^2 = sum_t E[t^2] `_interpolation_errors`(g_t), for the data g = sum_t t(y) g_t."""
    layout = r.detail.layout
    varying = [condition for condition in r.system.model.fixed if not condition.value.is_uniform]
    degree = r.system.space.basis.degree + 1
    squares = np.zeros(layout.halo.owned)
    for term in r.level.fixed_values:
        errors = _interpolation_errors(layout, varying, term=term, degree=degree)
        squares += r.system.samples.size(term) ** 2 * errors
    return squares


def _interpolation_errors(
    layout: Layout, conditions: Sequence[FixedValues], *, term: Monomial, degree: int
) -> Floats:
    """For each owned unknown, the mean square of g_t - I g_t on its Dirichlet facets. Collective.

    g_t is one term's coefficient in the data, and I interpolates with the given degree.
    """
    grid = layout.grid
    basis = simplex.basis(grid.dim - 1, degree)
    points, weights = _composite_rule(grid.dim - 1)
    interpolation = basis.values(points)
    nodes_and_points = np.vstack([basis.nodes, points])
    squares = np.zeros(layout.halo.size)
    num_facets = np.zeros(layout.halo.size)
    with collective(grid.comm):
        for condition, side in itertools.product(conditions, range(grid.dim + 1)):
            cells = np.flatnonzero(condition.part.facets(grid)[:, side])
            reference = nodes_and_points @ simplex.facet_corners(grid.dim)[side]
            x = simplex.positions(grid.vertices[cells], reference)
            values = condition.values(Points(grid, cells, x), term)  # (components, points, cells)
            at_nodes, at_points = np.split(values, [basis.size], axis=1)
            mean_squares = weights @ (at_points - interpolation @ at_nodes) ** 2

            is_on_facet = simplex.on_facets(layout.nodes)[side]
            nodes = layout.cell_nodes[cells][:, is_on_facet]
            unknowns = layout.unknowns(nodes)[..., condition.components]
            np.add.at(squares, unknowns, mean_squares.T[:, None])
            np.add.at(num_facets, unknowns, 1)
    squares, num_facets = layout.halo.collect(np.array([squares, num_facets]))
    return squares / np.maximum(num_facets, 1)


@functools.cache
def _composite_rule(dim: int) -> tuple[Floats, Floats]:
    """The barycentric points and the weights of a Gauss rule on each of a facet's equal pieces."""
    pieces = np.eye(dim + 1)[None]
    while len(pieces) < _PIECES:
        pieces = simplex.subdivided(pieces, simplex.REGULAR[dim])
    points, weights = simplex.rule(dim, 4)
    return (points @ pieces).reshape(-1, dim + 1), np.tile(weights, _PIECES) / _PIECES

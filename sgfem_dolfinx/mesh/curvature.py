"""The map from a grid's straight cells to its curved ones. Nothing here is collective.

It is quadratic on each starting cell, and refinement only restricts it, so the spaces stay nested.
The package's own integrals are taken over the straight cells, with their data pulled back.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Mask
from . import simplex

#: A node may be off by these fractions of its cell's size, and of its coordinates, by rounding.
_ROUNDING_OF_SIZE = 1e-10
_ROUNDING_OF_COORDINATES = 1e-14


def bent_cells(nodes: Floats) -> Mask:
    """Which second-order cells, (cells, nodes, dim), are not straight to rounding."""
    dim = nodes.shape[2]
    vertices = nodes[:, : dim + 1]
    straight_nodes = simplex.basis(dim, 2).nodes @ vertices
    offsets = np.abs(nodes - straight_nodes).max(axis=(1, 2))
    sizes = np.sqrt(simplex.squared_lengths(vertices).max(axis=0))
    coordinates = np.abs(nodes).max(axis=(1, 2))
    return offsets > _ROUNDING_OF_SIZE * sizes + _ROUNDING_OF_COORDINATES * coordinates


class _BentPoints(NamedTuple):
    """The part of an array of points (3, q, n) that lies in bent cells."""

    #: Their positions along the array's last axis.
    columns: Ints
    #: The cell of each of those columns.
    cells: Ints
    #: The points' coordinates in those cells: (q, columns, dim + 1).
    barycentric: Floats


class Curvature:
    """The map F(x) = the sum of nodes_i N_i(x), with a straight cell's quadratic basis N_i.

    The methods take points x of shape (3, q, n): q points in each of n straight `cells`.

    Args:
        vertices: The straight cells: (cells, dim + 1, dim).
        nodes: The second-order nodes of the curved cells: (cells, nodes, dim).
    """

    def __init__(self, vertices: Floats, nodes: Floats) -> None:
        self._vertices = vertices
        self._nodes = nodes
        self._dim = nodes.shape[2]
        self._basis = simplex.basis(self._dim, 2)
        #: The cells on which F is not the identity.
        self.is_bent = bent_cells(nodes)

    def _bent_points(self, cells: Ints, x: Floats) -> _BentPoints:
        columns = np.flatnonzero(self.is_bent[cells])
        barycentric = simplex.coordinates_in(self._vertices[cells[columns]], x[:, :, columns])
        return _BentPoints(columns, cells[columns], barycentric)

    def __call__(self, cells: Ints, x: Floats) -> Floats:
        """F(x), the points' true places: (3, q, n)."""
        bent = self._bent_points(cells, x)
        basis_values = self._basis.values(bent.barycentric)
        moved = np.einsum("qcn,cnk->kqc", basis_values, self._nodes[bent.cells])
        mapped = x.copy()
        mapped[: self._dim, :, bent.columns] = moved
        return mapped

    def jacobians(self, cells: Ints, x: Floats) -> Floats:
        """J = dF_i / dx_j at the points: (q, n, i, j)."""
        bent = self._bent_points(cells, x)
        basis_gradients = self._basis.gradients(bent.barycentric)
        by_reference = np.einsum("iqcn,cnk->qcki", basis_gradients, self._nodes[bent.cells])
        reference_by_x = simplex.inverse_jacobians(self._vertices[bent.cells]).transpose(2, 0, 1)
        jacobians = np.tile(np.eye(self._dim), (*x.shape[1:], 1, 1))
        jacobians[:, bent.columns] = by_reference @ reference_by_x
        return jacobians

    def pulled_back(
        self, values: Floats, cells: Ints, simplices: Floats, x: Floats, is_flux: bool
    ) -> Floats:
        """Data whose integral over straight simplices equals that of `values` over curved ones.

        A flux f, which multiplies a gradient, becomes det(J) J^-1 f. A density is multiplied by
        sqrt(det((J S)^T J S) / det(S^T S)), where the columns of S are the simplex's edges from its
        first vertex.

        Args:
            values: A density or a flux at the points F(x): (components, q, n).
            cells: The cell of each simplex.
            simplices: Straight cells, facets or parts of them: (n, vertices, dim).
            x: Points in those simplices.
            is_flux: Whether the values are a flux.
        """
        jacobians = self.jacobians(cells, x)
        if is_flux:
            fluxes = values.reshape(-1, self._dim, *values.shape[1:])
            adjugates = np.linalg.inv(jacobians) * np.linalg.det(jacobians)[..., None, None]
            return np.einsum("qcij,kjqc->kiqc", adjugates, fluxes).reshape(values.shape)
        edges = (simplices[:, 1:] - simplices[:, :1]).transpose(0, 2, 1)
        return values * np.sqrt(_gram_determinants(jacobians @ edges) / _gram_determinants(edges))


def _gram_determinants(matrices: Floats) -> Floats:
    """det(S^T S) for each matrix S in the last two axes."""
    return np.linalg.det(matrices.swapaxes(-1, -2) @ matrices)

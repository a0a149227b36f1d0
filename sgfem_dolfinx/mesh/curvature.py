"""The map from a grid's straight cells to its curved ones.

It is quadratic on each starting cell, and refinement only restricts it, so the spaces stay nested.
The package's own integrals are taken over the straight cells, with their data pulled back.
"""

import numpy as np

from ..arrays import Floats, Ints, Mask
from . import simplex


def bent_cells(nodes: Floats) -> Mask:
    """Which second-order cells, (cells, nodes, dim), are not straight to rounding."""
    dim = nodes.shape[2]
    corners = nodes[:, : dim + 1]
    offsets = np.abs(nodes - simplex.basis(dim, 2).nodes @ corners).max(axis=(1, 2))
    sizes = np.sqrt(simplex.squared_lengths(corners).max(axis=0))
    return offsets > 1e-10 * sizes + 1e-14 * np.abs(nodes).max(axis=(1, 2))


class Curvature:
    """That map, from each cell's `nodes`. Points x have the shape (3, q, n) and lie in `cells`."""

    def __init__(self, vertices: Floats, nodes: Floats) -> None:
        self._vertices, self._nodes, self._dim = vertices, nodes, nodes.shape[2]
        self._basis = simplex.basis(self._dim, 2)
        self.is_bent = bent_cells(nodes)

    def _bent(self, cells: Ints, x: Floats) -> tuple[Ints, Ints, Floats]:
        columns = np.flatnonzero(self.is_bent[cells])
        own = cells[columns]
        return columns, own, simplex.coordinates_in(self._vertices[own], x[:, :, columns])

    def __call__(self, cells: Ints, x: Floats) -> Floats:
        """The points' true places."""
        (columns, own, local), result = self._bent(cells, x), x.copy()
        values = self._basis.values(local)
        result[: self._dim, :, columns] = np.einsum("qcn,cnk->kqc", values, self._nodes[own])
        return result

    def jacobians(self, cells: Ints, x: Floats) -> Floats:
        """Its derivatives, (q, n, dim, dim)."""
        columns, own, local = self._bent(cells, x)
        result = np.tile(np.eye(self._dim), (*x.shape[1:], 1, 1))
        reference = np.einsum("iqcn,cnk->qcki", self._basis.gradients(local), self._nodes[own])
        result[:, columns] = reference @ simplex.inverse_jacobians(self._vertices[own]).transpose(
            2, 0, 1
        )
        return result

    def pulled_back(
        self, values: Floats, cells: Ints, simplices: Floats, x: Floats, is_flux: bool
    ) -> Floats:
        """A density or a flux on `simplices`, (components, q, n), as straight cells need it."""
        jacobians = self.jacobians(cells, x)
        if is_flux:
            fluxes = values.reshape(-1, self._dim, *values.shape[1:])
            adjugates = np.linalg.inv(jacobians) * np.linalg.det(jacobians)[..., None, None]
            return np.einsum("qcij,kjqc->kiqc", adjugates, fluxes).reshape(values.shape)
        sides = (simplices[:, 1:] - simplices[:, :1]).transpose(0, 2, 1)
        true, straight = (np.linalg.det(s.swapaxes(-1, -2) @ s) for s in (jacobians @ sides, sides))
        return values * np.sqrt(true / straight)

"""A regular lattice over a mesh's bounding box, with multilinear hat functions."""

import itertools

import numpy as np
from scipy import sparse

from ..arrays import Floats
from ..errors import InputError
from ..mesh import simplex
from ..mesh.grid import Grid
from ..mesh.simplex import subdivided
from ..parallel import total

_BATCH = 8192


class Lattice:
    """About `size` nodes, equally spaced when each axis is measured in its own `lengths`.

    Making one is collective.
    """

    def __init__(self, grid: Grid, lengths: Floats, size: int) -> None:
        box = grid.box()
        spans = (box[1] - box[0]) / lengths
        low, high = 0.0, float(size)
        for _ in range(60):  # the finest spacing that fits; a thin axis still gets 8 intervals
            middle = (low + high) / 2
            intervals = np.maximum(np.floor(middle * spans / spans.max()), 8)
            low, high = (middle, high) if np.prod(intervals + 1) <= size else (low, middle)
        self.shape = tuple(np.maximum(low * spans / spans.max(), 8).astype(int) + 1)
        self.origin, self.spacing = box[0], (box[1] - box[0]) / (np.array(self.shape) - 1)
        #: The integral of each hat function over the mesh.
        self.weights = self._integrals(grid)

    def resolves(self, lengths: Floats) -> bool:
        """Whether each axis has two intervals in its correlation length."""
        return bool(np.all(self.spacing <= lengths / 2))

    def check_resolves(self, lengths: Floats, name: str) -> None:
        """Refuse correlation lengths that it does not resolve; the user knows them by `name`."""
        if not self.resolves(lengths):
            raise InputError(
                f"{name} is too short for this domain: the lattice that resolves the "
                f"covariance has a spacing of {self.spacing.max():.3g}"
            )

    def nodes(self) -> Floats:
        """The nodes, with shape (3, nodes)."""
        steps = np.indices(self.shape).reshape(len(self.shape), -1)
        x = self.origin[:, None] + self.spacing[:, None] * steps
        return np.vstack([x, np.zeros((3 - len(x), x.shape[1]))])

    def hats(self, x: Floats) -> sparse.csr_array:
        """The hat functions at points (3, n), as a matrix (n, nodes)."""
        dim = len(self.shape)
        scaled = (x[:dim] - self.origin[:, None]) / self.spacing[:, None]
        lower = np.clip(scaled.astype(int), 0, np.array(self.shape)[:, None] - 2)
        sides = (1 - (scaled - lower), scaled - lower)
        corners = np.array(list(itertools.product((0, 1), repeat=dim)))
        weights = np.prod([[sides[c][i] for i, c in enumerate(k)] for k in corners], axis=1)
        offsets = np.ravel_multi_index(corners.T, self.shape)
        columns = np.ravel_multi_index(lower, self.shape)[:, None] + offsets
        starts = np.arange(x.shape[1] + 1) * len(corners)
        shape = (x.shape[1], int(np.prod(self.shape)))
        return sparse.csr_array((weights.T.ravel(), columns.ravel(), starts), shape)

    def _integrals(self, grid: Grid) -> Floats:
        result = np.zeros(np.prod(self.shape))
        points, weights = simplex.rule(grid.dim, 2)
        pending = [grid.vertices]
        while pending:
            cells = pending.pop()
            if len(cells) > _BATCH:
                pending += np.array_split(cells, -(-len(cells) // _BATCH))
                continue
            large = (np.ptp(cells, axis=1) > 0.99 * (grid.dim - 1) * self.spacing).any(axis=1)
            if large.any():
                pending.append(subdivided(cells[large], simplex.REGULAR[grid.dim]))
            x = simplex.positions(cells[~large], points).reshape(3, -1)
            result += self.hats(x).T @ np.outer(weights, simplex.measures(cells[~large])).ravel()
        return total(grid.comm, result)

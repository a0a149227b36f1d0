"""A regular lattice over a mesh's bounding box, with a multilinear hat function at each node.

Karhunen-Loève modes are computed at its nodes, and the hats interpolate them. So a field does not
depend on how the domain is meshed.
"""

import itertools
import math

import numpy as np
from scipy import sparse

from .. import fitted
from ..arrays import Floats, Mask
from ..errors import InputError
from ..mesh import simplex
from ..mesh.grid import Grid
from ..parallel import total

#: How many simplices are integrated at once, which bounds the memory.
_BATCH = 8192
#: Enough halvings of an interval to reach rounding.
_BISECTIONS = 60


class Lattice:
    """Nodes that are equally spaced when each axis is measured in its own length.

    Making one is collective, and the methods are not. Nodes are numbered in NumPy's C order.

    Args:
        grid: The domain.
        lengths: The correlation length along each axis.
        size: The most nodes that it may have.
    """

    def __init__(self, grid: Grid, lengths: Floats, size: int) -> None:
        lower, upper = grid.box()
        #: The number of nodes along each axis.
        self.shape = _finest_shape((upper - lower) / lengths, size)
        #: The position of the first node.
        self.origin = lower
        #: The distance between neighbouring nodes along each axis.
        self.spacing = (upper - lower) / (np.array(self.shape) - 1)
        #: The integral of each hat function over the mesh.
        self.weights = self._hat_integrals(grid)

    def resolves(self, lengths: Floats) -> bool:
        """Whether each axis has enough intervals in its correlation length."""
        return bool(np.all(self.spacing <= lengths / fitted.LATTICE_INTERVALS_PER_LENGTH))

    def check_resolves(self, lengths: Floats, name: str) -> None:
        """Refuse correlation lengths that it does not resolve; the user knows them by `name`."""
        if not self.resolves(lengths):
            raise InputError(
                f"{name} is too short for this domain: the lattice that resolves the "
                f"covariance has a spacing of {self.spacing.max():.3g}"
            )

    def nodes(self) -> Floats:
        """The nodes' positions, with shape (3, nodes)."""
        dim = len(self.shape)
        steps = np.indices(self.shape).reshape(dim, -1)
        x = np.zeros((3, steps.shape[1]))
        x[:dim] = self.origin[:, None] + self.spacing[:, None] * steps
        return x

    def covers(self, x: Floats) -> Mask:
        """Which points (3, n) lie in its box, up to rounding."""
        in_steps = (x[: len(self.shape)].T - self.origin) / self.spacing
        return np.all((in_steps > -1e-6) & (in_steps < np.array(self.shape) - 1 + 1e-6), axis=1)

    def hats(self, x: Floats) -> sparse.csr_array:
        """The hat functions at points (3, n), as a matrix (n, nodes).

        A point lies in one box of the lattice, and only the hats of its corners are not zero there.
        Each is a product over the axes of 1 - t or t, with the point's position t in the box.
        """
        dim = len(self.shape)
        num_points = x.shape[1]
        in_steps = (x[:dim] - self.origin[:, None]) / self.spacing[:, None]
        lower_corners = np.clip(in_steps.astype(int), 0, np.array(self.shape)[:, None] - 2)
        t = in_steps - lower_corners
        factor_of_step = {0: 1 - t, 1: t}
        corner_steps = np.array(list(itertools.product((0, 1), repeat=dim)))
        values = np.ones((len(corner_steps), num_points))
        for corner, steps in enumerate(corner_steps):
            for axis, step in enumerate(steps):
                values[corner] *= factor_of_step[step][axis]
        corner_offsets = np.ravel_multi_index(corner_steps.T, self.shape)
        columns = np.ravel_multi_index(lower_corners, self.shape)[:, None] + corner_offsets
        row_starts = np.arange(num_points + 1) * len(corner_steps)
        shape = (num_points, int(np.prod(self.shape)))
        return sparse.csr_array((values.T.ravel(), columns.ravel(), row_starts), shape)

    def _hat_integrals(self, grid: Grid) -> Floats:
        """Integrate the hats over the cells, cut into pieces about as small as the boxes."""
        integrals = np.zeros(np.prod(self.shape))
        points, weights = simplex.rule(grid.dim, 2)
        # Just under one spacing in 2D and two in 3D, so that rounding does not decide for cells
        # that match the lattice.
        widest = 0.99 * (grid.dim - 1) * self.spacing
        pending = [grid.vertices]
        while pending:
            pieces = pending.pop()
            if len(pieces) > _BATCH:
                pending += np.array_split(pieces, math.ceil(len(pieces) / _BATCH))
                continue
            is_large = (np.ptp(pieces, axis=1) > widest).any(axis=1)
            if is_large.any():
                pending.append(simplex.subdivided(pieces[is_large], simplex.REGULAR[grid.dim]))
            small_pieces = pieces[~is_large]
            x = simplex.positions(small_pieces, points).reshape(3, -1)
            point_weights = np.outer(weights, simplex.measures(small_pieces)).ravel()
            integrals += self.hats(x).T @ point_weights
        return total(grid.comm, integrals)


def _finest_shape(spans: Floats, size: int) -> tuple[int, ...]:
    """The nodes along each axis: at most `size` in all, with intervals in proportion to `spans`."""

    def nodes_by_axis(intervals_of_longest: float) -> Floats:
        intervals = np.floor(intervals_of_longest * spans / spans.max())
        return np.maximum(intervals, fitted.LATTICE_LEAST_INTERVALS) + 1

    fitting = 0.0
    too_many = float(size)
    for _ in range(_BISECTIONS):
        middle = (fitting + too_many) / 2
        if np.prod(nodes_by_axis(middle)) <= size:
            fitting = middle
        else:
            too_many = middle
    return tuple(nodes_by_axis(fitting).astype(int))

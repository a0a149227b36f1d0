"""The built-in domains. All functions are collective and return an unghosted DOLFINx mesh.

In 2D, squares of side `h` come in blocks of 2 x 2 whose diagonals meet at the block's centre.
"""

import math

from mpi4py import MPI

import dolfinx
import numpy as np

from . import compat
from .arrays import Floats, Ints
from .errors import InputError, positive
from .mesh import simplex
from .mesh.grid import check_size
from .mesh.simplex import longest_edge_first, rotated
from .parallel import Exchange, share

__all__ = ["l_shape", "slit", "square", "unit_cube", "unit_square"]

#: Half of the slit's width at x = -1.
_SLIT_OPENING = 0.005
#: The slit's coarsest mesh has so many squares along each side.
_SLIT_SQUARES = 4


def square(comm: MPI.Comm = MPI.COMM_WORLD, h: float = 0.25) -> dolfinx.mesh.Mesh:
    """The square (-1, 1)^2.

    Args:
        comm: The ranks over which the mesh is distributed.
        h: The side of the squares. 1 / h must be a whole number.
    """
    n = 2 * _divisions(h, cells_at_h_1=8)
    cells = _triangles(share(comm, n * n), n)
    return compat.create_mesh(comm, cells, 2 * _points(comm, n) - 1)


def unit_square(comm: MPI.Comm = MPI.COMM_WORLD, h: float = 0.25) -> dolfinx.mesh.Mesh:
    """The square (0, 1)^2.

    Args:
        comm: The ranks over which the mesh is distributed.
        h: The side of the squares. 1 / h must be a whole number.
    """
    n = _divisions(h, cells_at_h_1=2)
    cells = _triangles(share(comm, n * n), n)
    return compat.create_mesh(comm, cells, _points(comm, n))


def l_shape(comm: MPI.Comm = MPI.COMM_WORLD, h: float = 0.25) -> dolfinx.mesh.Mesh:
    """The square (-1, 1)^2 without (-1, 0]^2.

    Args:
        comm: The ranks over which the mesh is distributed.
        h: The side of the squares. 1 / h must be a whole number.
    """
    n = 2 * _divisions(h, cells_at_h_1=6)
    squares = share(comm, n * n)
    i, j = np.divmod(squares, n)
    is_kept = (i >= n // 2) | (j >= n // 2)
    return compat.create_mesh(comm, _triangles(squares[is_kept], n), 2 * _points(comm, n) - 1)


def slit(comm: MPI.Comm = MPI.COMM_WORLD, h: float = 0.25) -> dolfinx.mesh.Mesh:
    """The square (-1, 1)^2 without the thin triangle (0, 0), (-1, 0.005), (-1, -0.005).

    The mesh for h = 1/2 is split by three bisections until it reaches `h`.

    Args:
        comm: The ranks over which the mesh is distributed.
        h: The side of the squares: 1/2, 1/4, 1/8, ...
    """
    n = 2 * _divisions(h, cells_at_h_1=8)
    is_power_of_two = n.bit_count() == 1
    if n < _SLIT_SQUARES or not is_power_of_two:
        raise InputError(f"h must be 1/2, 1/4, 1/8, ... for the slit, not {h}")
    vertices = _slit_triangles(comm, n)
    i, j, lift = vertices.transpose(2, 0, 1)
    i = np.rint(i).astype(np.int64)
    j = np.rint(j).astype(np.int64)
    # The lower lip of the slit gets numbers of its own, after the lattice's.
    is_on_lower_lip = (2 * j == n) & (lift < 0)
    cells = np.where(is_on_lower_lip, (n + 1) ** 2 + i, i * (n + 1) + j)
    return compat.create_mesh(comm, cells, _slit_points(comm, n, cells, vertices))


def _slit_triangles(comm: MPI.Comm, n: int) -> Floats:
    """This rank's triangles of the slit with n squares along each side: (cells, 3, 3).

    A vertex is (i, j, lift): a point of the lattice, and how far the opening moves it up, in units
    of `_SLIT_OPENING`.
    """
    size = _SLIT_SQUARES
    middle = size // 2
    i, j = np.divmod(_triangles(share(comm, size * size), size), size + 1)
    above_or_below = np.sign(j.mean(axis=1, keepdims=True) - middle)
    opening = np.maximum(middle - i, 0) / middle
    lift = np.where(j == middle, above_or_below * opening, 0)
    vertices = np.stack([i, j, lift], axis=-1)
    while size < n:
        turned = rotated(vertices, longest_edge_first(vertices[..., :2]))
        children = (simplex.BISECTED @ turned[:, None]).reshape(-1, 3, 3)
        vertices = children * [2, 2, 1]  # the lattice is now twice as fine
        size *= 2
    return vertices


def _slit_points(comm: MPI.Comm, n: int, cells: Ints, vertices: Floats) -> Floats:
    """This rank's points of the slit, from the `vertices` of all ranks' cells. Collective."""
    num_points = len(share(comm, (n + 1) * (n + 2)))
    # Each point is the mean of its copies in the cells. Dyadic values average exactly, so the
    # points do not depend on the ranks.
    copies = np.column_stack([vertices.reshape(-1, 3), np.ones(cells.size)])
    sums = np.zeros((num_points, 4))
    Exchange(comm, num_points, cells.ravel()).push(copies, sums)
    sum_of_i, sum_of_j, sum_of_lifts, counts = sums.T
    i, j, lift = np.array([sum_of_i, sum_of_j, sum_of_lifts]) / np.maximum(counts, 1)
    return np.column_stack([2 * i / n - 1, 2 * j / n - 1 + _SLIT_OPENING * lift])


def unit_cube(comm: MPI.Comm = MPI.COMM_WORLD, h: float = 0.25) -> dolfinx.mesh.Mesh:
    """The cube (0, 1)^3, with six tetrahedra in each small cube.

    Args:
        comm: The ranks over which the mesh is distributed.
        h: The side of the small cubes. 1 / h must be a whole number.
    """
    n = _divisions(h, cells_at_h_1=6, dim=3)
    return dolfinx.mesh.create_unit_cube(comm, n, n, n, ghost_mode=dolfinx.mesh.GhostMode.none)


def _divisions(h: float, cells_at_h_1: int, dim: int = 2) -> int:
    """1 / h, checked. `cells_at_h_1` is how many cells the domain would have for h = 1."""
    n = min(1 / positive("h", h), 1e30)  # so that its cube does not overflow
    check_size(cells_at_h_1 * max(n, 1) ** dim)
    if not math.isclose(n, round(n), rel_tol=1e-3):
        raise InputError(f"h must be 1 divided by a whole number, not {h}")
    return round(n)


def _points(comm: MPI.Comm, n: int) -> Floats:
    """This rank's part of the (n + 1)^2 lattice points of the unit square."""
    return np.column_stack(np.divmod(share(comm, (n + 1) ** 2), n + 1)) / n


def _triangles(squares: Ints, n: int) -> Ints:
    """Two triangles for each of the given squares of an n x n lattice, by their points' numbers.

    Square (i, j) has the number i n + j, and point (i, j) the number i (n + 1) + j.
    """
    i, j = np.divmod(squares, n)
    south_west = i * (n + 1) + j
    south_east = south_west + n + 1
    north_east = south_east + 1
    north_west = south_west + 1
    # Each triangle starts at its right angle.
    with_rising_diagonal = [south_east, north_east, south_west, north_west, south_west, north_east]
    with_falling_diagonal = [south_west, south_east, north_west, north_east, north_west, south_east]
    halves = np.where((i + j) % 2 == 0, with_rising_diagonal, with_falling_diagonal)
    return halves.T.reshape(-1, 3)

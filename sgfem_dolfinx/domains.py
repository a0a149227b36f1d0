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

_SLIT_OPENING = 0.005


def square(comm: MPI.Comm = MPI.COMM_WORLD, h: float = 0.25) -> dolfinx.mesh.Mesh:
    """(-1, 1)^2; 1 / h must be a whole number."""
    n = 2 * _divisions(h, 8)
    return compat.create_mesh(comm, _triangles(share(comm, n * n), n), 2 * _points(comm, n) - 1)


def unit_square(comm: MPI.Comm = MPI.COMM_WORLD, h: float = 0.25) -> dolfinx.mesh.Mesh:
    """(0, 1)^2; 1 / h must be a whole number."""
    n = _divisions(h, 2)
    return compat.create_mesh(comm, _triangles(share(comm, n * n), n), _points(comm, n))


def l_shape(comm: MPI.Comm = MPI.COMM_WORLD, h: float = 0.25) -> dolfinx.mesh.Mesh:
    """(-1, 1)^2 without (-1, 0]^2; 1 / h must be a whole number."""
    n = 2 * _divisions(h, 6)
    squares = share(comm, n * n)
    kept = np.maximum(*np.divmod(squares, n)) >= n // 2
    return compat.create_mesh(comm, _triangles(squares[kept], n), 2 * _points(comm, n) - 1)


def slit(comm: MPI.Comm = MPI.COMM_WORLD, h: float = 0.25) -> dolfinx.mesh.Mesh:
    """(-1, 1)^2 without the thin triangle (0, 0), (-1, 0.005), (-1, -0.005).

    The mesh for h = 1/2 is split by three bisections until it reaches `h`, a power of 1/2.
    """
    n = 2 * _divisions(h, 8)
    if n < 4 or n & (n - 1):
        raise InputError(f"h must be 1/2, 1/4, 1/8, ... for the slit, not {h}")
    # A vertex is (i, j, lift): a lattice point, and how far the opening moves it.
    i, j = np.divmod(_triangles(share(comm, 16), 4), 5)
    side = np.sign(j.sum(axis=1, keepdims=True) - 6)
    vertices = np.stack([i, j, side * (j == 2) * np.maximum(2 - i, 0) / 2], axis=-1)
    for _ in range(n.bit_length() - 3):
        turned = rotated(vertices, longest_edge_first(vertices[..., :2]))
        vertices = (simplex.BISECTED @ turned[:, None]).reshape(-1, 3, 3) * [2, 2, 1]
    i, j = np.rint(vertices[..., :2]).astype(np.int64).transpose(2, 0, 1)
    # The lower lip of the slit gets numbers of its own, after the lattice's.
    cells = np.where((2 * j == n) & (vertices[..., 2] < 0), (n + 1) ** 2 + i, i * (n + 1) + j)
    # Dyadic values average exactly, so the points do not depend on the ranks.
    sums = np.zeros((len(share(comm, (n + 1) * (n + 2))), 4))
    copies = np.column_stack([vertices.reshape(-1, 3), np.ones(cells.size)])
    Exchange(comm, len(sums), cells.ravel()).push(copies, sums)
    i, j, lift = (sums[:, :3] / np.maximum(sums[:, 3:], 1)).T
    points = np.column_stack([2 * i / n - 1, 2 * j / n - 1 + _SLIT_OPENING * lift])
    return compat.create_mesh(comm, cells, points)


def unit_cube(comm: MPI.Comm = MPI.COMM_WORLD, h: float = 0.25) -> dolfinx.mesh.Mesh:
    """(0, 1)^3, with six tetrahedra in each cube of side `h`; 1 / h must be a whole number."""
    n = _divisions(h, 6, dim=3)
    return dolfinx.mesh.create_unit_cube(comm, n, n, n, ghost_mode=dolfinx.mesh.GhostMode.none)


def _divisions(h: float, cells_at_h_1: int, dim: int = 2) -> int:
    n = min(1 / positive("h", h), 1e30)
    check_size(cells_at_h_1 * max(n, 1) ** dim)
    if not math.isclose(n, round(n), rel_tol=1e-3):
        raise InputError(f"h must be 1 divided by a whole number, not {h}")
    return round(n)


def _points(comm: MPI.Comm, n: int) -> Floats:
    """This rank's share of the (n + 1)^2 lattice points of the unit square."""
    return np.column_stack(np.divmod(share(comm, (n + 1) ** 2), n + 1)) / n


def _triangles(squares: Ints, n: int) -> Ints:
    """Two triangles for each of the given squares of an n x n lattice."""
    i, j = np.divmod(squares, n)
    corners = (i * (n + 1) + j)[:, None] + np.array([0, n + 1, n + 2, 1])
    rising = ((i + j) % 2 == 0)[:, None]
    halves = np.where(rising, corners[:, [1, 2, 0, 3, 0, 2]], corners[:, [0, 1, 3, 2, 3, 1]])
    return halves.reshape(-1, 3)

"""The error that one detail function at a time cannot show.

On stretched cells, in anisotropic materials and near incompressibility, each detail function is
stiff though some of their combinations are soft. The diagonal then understates the error by any
factor.
"""

import numpy as np
from scipy import sparse

from ..arrays import Floats, Mask
from ..galerkin.blocks import Blocks
from ..galerkin.mean_solver import mean_solver
from ..parallel import total
from ..spatial.scheme import understatement
from ..spatial.space import Layout, Space

# On well-shaped cells, diffusion has up to this many times the energy that the diagonal finds.
_USUAL_RATIO = 2
_COMBINATIONS = 2


def stretch_factors(layout: Layout) -> Floats | float:
    """For each owned unknown, the mean `understatement` of its cells. Collective."""
    by_cell = understatement(layout.grid)[:, None, None]
    if not layout.grid.comm.allreduce(np.count_nonzero(by_cell > 1)):
        return 1.0
    ones = np.ones((*layout.cell_nodes.shape, layout.block))
    sums, counts = (layout.halo.collect(layout.add_up(v)) for v in (by_cell * ones, ones))
    return sums / counts


def hidden_errors(
    blocks: Blocks,
    stiffness: sparse.csr_array,
    free: Mask,
    residuals: list[Floats],
    seen: list[Floats],
    algebraic: tuple[float, ...],
) -> list[Floats]:
    """What to add to the squared indicators `seen`, to reach r^T A^-1 r / 2. Collective.

    Args:
        blocks: Their detail space must be a Lagrange space.
        stiffness: This rank's share of A, the matrix of B_0 on that space.
        free: Its local unknowns off the Dirichlet boundary.
        residuals: For each solution, (indices, owned unknowns).
        seen: For each solution, (owned unknowns,).
        algebraic: For each solution, the error that CG left, which r holds too.
    """
    space, grid = blocks.detail.layout, blocks.grid
    assert isinstance(space, Space)
    owned = space.halo.owned
    weights = free[:owned] / space.halo.collect(stiffness.diagonal())
    # The indices' residuals are much alike, so their leading combinations hold nearly all.
    shares = np.zeros((len(residuals), min(_COMBINATIONS, len(residuals[0])), space.halo.size))
    for share, r in zip(shares, residuals, strict=True):
        directions = np.linalg.eigh(total(grid.comm, (r * weights) @ r.T))[1]
        share[:, :owned] = directions[:, -len(share) :].T @ r
    solver = mean_solver(space, stiffness, free, blocks.options, careful=True)
    try:
        energies = np.einsum("iik->i", solver.products(shares))
    finally:
        solver.destroy()
    factors = stretch_factors(space)
    result = []
    for energy, squares, left in zip(energies, seen, algebraic, strict=True):
        suspects = squares * factors
        found, whole = total(grid.comm, [squares.sum(), suspects.sum()])
        missing = max((energy - left**2) / _USUAL_RATIO - found, 0)
        result.append(suspects * (missing / whole if whole else 0))
    return result

"""Guards against: anisotropy, near incompressibility and strong stretch, where the diagonal of B_0
understates the error by any factor.

Acts: for any form of the user's, and on meshes that are very stretched on average.
Adds: what raises mu_space^2 to r^T A^-1 r / 2, with A the matrix of B_0 for the next degree.
Constants: measured for diffusion on well-shaped cells, so that nothing is added there.
"""

from contextlib import closing, suppress

import numpy as np

from ...arrays import Floats
from ...assembly.space import Layout, Space
from ...errors import SolverError
from ...linalg.krylov import BlockCG, shell
from ...linalg.options import PetscOptions
from ...parallel import total
from ..residuals import Indicators, LevelResiduals, Residuals
from .stretch import stretch_factors

_USUAL_RATIO = 2  # of that energy to what the diagonal finds
# Stretch and incompressibility slow the two-level method; past so many steps another is quicker.
_CG = {"ksp_rtol": 1e-3, "ksp_max_it": 60}


def added(r: Residuals, so_far: Indicators) -> Indicators | None:
    if not r.system.scheme.needs_solve:
        return None
    # The residuals hold what CG left, too.
    energies = r.level.once(_energies)[
        [r.level.solutions.index(s) for s in r.solutions]
    ] - np.square([s.algebraic_error for s in r.solutions])
    suspects = so_far.details * stretch_factors(r.detail.layout)
    found, whole = total(r.comm, [so_far.details.sum(axis=1), suspects.sum(axis=1)])
    missing = np.maximum(energies / _USUAL_RATIO - found, 0)
    return Indicators(details=suspects * (missing / np.where(whole > 0, whole, np.inf))[:, None])


def _energies(level: LevelResiduals) -> Floats:
    system, space = level.system, level.system.detail.layout
    assert isinstance(space, Space)  # `Scheme` sees to it
    loads = level.leading_residuals(~level.fixed[: space.halo.owned])
    if system.grid.dim == 3:  # in 2D a factorisation is cheap
        with suppress(SolverError):
            return _by_two_levels(level, np.array(loads))
    shares = np.pad(loads, [(0, 0), (0, 0), (0, space.halo.size - space.halo.owned)])
    solver = system.solver(space, system.detail_stiffness, ~level.fixed, careful=True)
    try:
        return np.einsum("iik->i", solver.products(shares))
    finally:
        solver.destroy()


def _noise(layout: Layout) -> Floats:
    """Values that look random, for the owned unknowns; the partition does not change them."""
    grid, x, box = layout.grid, layout.positions(), layout.grid.box()
    directions = np.random.default_rng(0).random((grid.dim, layout.block))
    return np.sin(1e6 * (1 + (x - box[0]) / np.ptp(box, axis=0) @ directions) ** 2).ravel()


def _by_two_levels(level: LevelResiduals, loads: Floats) -> Floats:
    """CG, with the sum of Jacobi's method and the solver of A_0 as its preconditioner."""
    system, coarse, halo = level.system, level.system.space.halo, level.system.detail.layout.halo
    free, matrix = ~level.fixed[: halo.owned], system.detail_stiffness
    up = system.detail.interpolation(np.arange(halo.owned))

    def precondition(residuals: Floats, out: Floats) -> None:
        corrections = np.empty((len(residuals), coarse.owned))
        below = coarse.collect(residuals @ up) * system.free[: coarse.owned]
        system.mean_solver.solve(below, corrections)
        out[:] = ((up @ coarse.spread(corrections).T).T + residuals / level.diagonal) * free

    # All are solved for as one system, so they must be of one size.
    squares = total(system.comm, (loads**2 @ (free / level.diagonal)).sum(axis=1))
    scaled = loads * free / np.sqrt(np.where(squares > 0, squares, 1))[:, None, None]
    # A residual hardly shows the softest functions, however much energy they hold. A random load
    # has its full share of them, so CG cannot pass over them.
    noise = _noise(system.detail.layout) * free
    noise /= max(system.comm.allreduce(noise @ noise), 1e-300) ** 0.5
    rows = np.vstack([*scaled, noise * np.sqrt(np.abs(level.diagonal))])
    product = shell(halo, free, lambda x: (matrix @ x.T).T, len(rows))
    options = PetscOptions.of(_CG, "sgfem_enriched_")
    with closing(BlockCG(product, precondition, rows.shape, options)) as cg:
        errors = cg.solve(rows, 0.0)[:-1].reshape(scaled.shape)
    return squares * total(system.comm, np.einsum("ikn,ikn->i", scaled, errors))

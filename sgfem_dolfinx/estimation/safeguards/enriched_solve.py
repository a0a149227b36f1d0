"""Guards against: anisotropy, near incompressibility and strong stretch, where the diagonal of the
mean form B_0 understates the error by any factor.

Acts: for any form but plain diffusion, and on meshes that are very stretched on average.
Adds: what raises mu_space^2, the sum of the squared indicators, to r^T A^-1 r over
`fitted.ENRICHED_RATIO`. Here r is the residual and A the matrix of B_0, both on the *enriched*
space: that of the next degree, which serves as the detail space.
"""

from contextlib import closing, suppress

import numpy as np

from ... import fitted
from ...arrays import Floats
from ...assembly.space import Layout, Space
from ...errors import SolverError
from ...linalg.krylov import BlockCG, shell
from ...linalg.options import PetscOptions
from ...parallel import total
from ..residuals import Columns, Indicators, LevelResiduals, Residuals
from .stretch import stretch_factors

# Stretch and incompressibility slow the two-level method; past so many steps another is quicker.
_CG = {"ksp_rtol": fitted.ENRICHED_RTOL, "ksp_max_it": 60}
_TINY = 1e-300  # keeps a norm of zero from dividing


def added(r: Residuals, so_far: Indicators) -> Indicators | None:
    """The energy that the diagonal misses. Collective.

    It is spread like the indicators so far, with more weight on stretched cells.
    """
    if not r.level.needs_enriched_solve:
        return None
    by_solution = r.level.once(_enriched_energies)
    # The residuals also hold what the linear solver left, which is no error of the mesh.
    energies = np.array(
        [by_solution[solution] - solution.algebraic_error**2 for solution in r.solutions]
    )
    weights = so_far.details
    stretch = stretch_factors(r.detail.layout)
    if stretch is not None:
        weights = weights * stretch
    estimated, weight_sums = total(r.comm, [so_far.details.sum(axis=1), weights.sum(axis=1)])
    missing = np.maximum(energies / fitted.ENRICHED_RATIO - estimated, 0)
    factors = np.divide(missing, weight_sums, out=np.zeros_like(missing), where=weight_sums > 0)
    return Indicators(details=weights * factors[:, None])


def _enriched_energies(level: LevelResiduals) -> dict[Columns, float]:
    """For each solution, r^T A^-1 r, summed over its two leading residuals r."""
    owned = level.system.detail.layout.halo.owned
    residuals = np.array(level.leading_residuals(~level.fixed[:owned]))
    energies = None
    if level.system.grid.dim == 3:  # in 2D a factorisation is cheap
        with suppress(SolverError):
            energies = _by_two_levels(level, residuals)
    if energies is None:
        energies = _by_solver_of_enriched_matrix(level, residuals)
    return dict(zip(level.solutions, energies, strict=True))


def _by_solver_of_enriched_matrix(level: LevelResiduals, residuals: Floats) -> Floats:
    """The energies (solutions,) of residuals (solutions, 2, owned unknowns), by a new solver.

    Each solution has the two principal components of its columns' residuals, which hold nearly all
    of their energy at the price of two solves.
    """
    system = level.system
    space = system.detail.layout
    assert isinstance(space, Space)  # `Scheme` sees to it
    num_ghosts = space.halo.size - space.halo.owned
    contributions = np.pad(residuals, [(0, 0), (0, 0), (0, num_ghosts)])
    solver = system.solver(space, system.detail_stiffness, ~level.fixed, careful=True)
    try:
        products = solver.products(contributions)  # (solutions, solutions, 2)
        return np.einsum("iik->i", products)
    finally:
        solver.destroy()


def _by_two_levels(level: LevelResiduals, residuals: Floats) -> Floats:
    """The energies (solutions,) of residuals (solutions, 2, owned unknowns), by CG.

    Raises `SolverError` if that takes too many steps.
    """
    comm = level.system.comm
    free = ~level.fixed[: level.system.detail.layout.halo.owned]
    # All are solved for as one system, so they must be of one size.
    inverse_diagonal = np.where(free, 1 / level.diagonal, 0.0)
    squared_sizes = total(comm, (residuals**2 @ inverse_diagonal).sum(axis=1))
    sizes = np.sqrt(np.where(squared_sizes > 0, squared_sizes, 1))
    scaled = np.where(free, residuals, 0.0) / sizes[:, None, None]
    # A residual hardly shows the softest functions, however much energy they hold. A random load
    # has its full share of them, so CG cannot pass over them.
    noise = np.where(free, _noise(level.system.detail.layout), 0.0)
    noise /= max(comm.allreduce(noise @ noise), _TINY) ** 0.5
    random_load = noise * np.sqrt(np.abs(level.diagonal))

    # They are often alike, as when the goal is a multiple of the source.
    rows = scaled.reshape(scaled.shape[0] * scaled.shape[1], len(free))
    squares, combinations = np.linalg.eigh(total(comm, (rows * inverse_diagonal) @ rows.T))
    combinations = combinations[:, squares > fitted.NEGLIGIBLE_RESIDUAL]
    solutions = _two_level_cg(level, np.vstack([combinations.T @ rows, random_load]))
    errors = (combinations @ solutions[:-1]).reshape(scaled.shape)  # not the random load's
    return squared_sizes * total(comm, np.einsum("ikn,ikn->i", scaled, errors))


def _two_level_cg(level: LevelResiduals, loads: Floats) -> Floats:
    """A^-1 times each row of `loads` (rows, owned unknowns), by CG with the preconditioner

        diag(A)^-1 + P A_0^-1 P^T.

    A_0 is the matrix of B_0 on the solutions' own space, and P interpolates from that space.
    """
    system = level.system
    coarse_halo = system.space.halo
    halo = system.detail.layout.halo
    free = ~level.fixed[: halo.owned]
    matrix = system.detail_stiffness
    prolongation = system.detail.interpolation(np.arange(halo.owned))

    def precondition(residuals: Floats, out: Floats) -> None:
        restricted = coarse_halo.collect(residuals @ prolongation)
        restricted[:, ~system.free[: coarse_halo.owned]] = 0
        corrections = np.empty((len(residuals), coarse_halo.owned))
        system.mean_solver.solve(restricted, corrections)
        out[:] = (prolongation @ coarse_halo.spread(corrections).T).T + residuals / level.diagonal
        out[:, ~free] = 0

    operator = shell(halo, free, lambda rows: (matrix @ rows.T).T, len(loads))
    options = PetscOptions.of(_CG, "sgfem_enriched_")
    with closing(BlockCG(operator, precondition, loads.shape, options)) as cg:
        return cg.solve(loads, 0.0)


def _noise(layout: Layout) -> Floats:
    """Values that look random, for the owned unknowns.

    They are a fast oscillation in the nodes' positions, so the partition does not change them.
    """
    positions = layout.positions()
    lower, upper = layout.grid.box()
    in_unit_box = (positions - lower) / (upper - lower)
    directions = np.random.default_rng(0).random((layout.grid.dim, layout.block))
    return np.sin(1e6 * (1 + in_unit_box @ directions) ** 2).ravel()

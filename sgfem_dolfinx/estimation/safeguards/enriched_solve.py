"""Guards against: anisotropy, near incompressibility and strong stretch, where the diagonal of B_0
understates the error by any factor.

Acts: for any form of the user's, and on meshes that are very stretched on average.
Adds: what raises mu_space^2 to r^T A^-1 r / 2, with A the matrix of B_0 for the next degree.
Constants: measured for diffusion on well-shaped cells, so that nothing is added there.
"""

import numpy as np

from ...arrays import Floats
from ...assembly.space import Space
from ...parallel import total
from ..residuals import Indicators, Residuals, SolvedLevel
from .stretch import stretch_factors

_USUAL_RATIO = 2  # of that energy to what the diagonal finds


def added(r: Residuals, seen: Indicators) -> Indicators | None:
    if not r.blocks.scheme.needs_solve:
        return None
    # The residuals hold what CG left, too.
    energies = r.level.once(_energies)[r.own] - np.square(r.algebraic_errors)
    suspects = seen.details * stretch_factors(r.detail.layout)
    found, whole = total(r.comm, [seen.details.sum(axis=1), suspects.sum(axis=1)])
    missing = np.maximum(energies / _USUAL_RATIO - found, 0)
    return Indicators(details=suspects * (missing / np.where(whole > 0, whole, np.inf))[:, None])


def _energies(level: SolvedLevel) -> Floats:
    blocks, space = level.blocks, level.blocks.detail.layout
    assert isinstance(space, Space)  # `Scheme` sees to it
    loads = level.leading_residuals(~level.fixed[: space.halo.owned])
    shares = np.pad(loads, [(0, 0), (0, 0), (0, space.halo.size - space.halo.owned)])
    solver = blocks.solver(space, level.stiffness, ~level.fixed, careful=True)
    try:
        return np.einsum("iik->i", solver.products(shares))
    finally:
        solver.destroy()

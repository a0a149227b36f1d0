"""Guards against: P1 on meshes from a mesher, whose refined cells are obtuse. Neighbouring detail
functions then make soft sums, and the diagonal of B_0 finds as little as a quarter of their energy.

Acts: for degree 1, unless the starting cells are halves of squares or sixths of cubes.
Adds: what raises mu_space^2, the sum of the squared indicators, to the hierarchical estimator's
over `fitted.COUPLED_DETAILS_RATIO`. That estimator solves with the mean form B_0 on the detail
functions, where the usual one divides by its diagonal.
"""

import numpy as np

from ... import fitted
from ...parallel import total
from ..estimators import solved_on_details
from ..residuals import Columns, Indicators, LevelResiduals, Residuals


def added(r: Residuals, so_far: Indicators) -> Indicators | None:
    """The energy that the diagonal misses, spread like the indicators so far. Collective."""
    if r.system.space.basis.degree > 1 or r.level.solves or r.system.scheme.is_cut_from_cubes:
        return None
    estimated = total(r.comm, so_far.details.sum(axis=1))
    by_solution = r.level.once(_hierarchical_energies)
    energies = np.array([by_solution[solution] for solution in r.solutions])
    missing = np.maximum(energies / fitted.COUPLED_DETAILS_RATIO - estimated, 0)
    factors = np.divide(missing, estimated, out=np.zeros_like(missing), where=estimated > 0)
    return Indicators(details=so_far.details * factors[:, None])


def _hierarchical_energies(level: LevelResiduals) -> dict[Columns, float]:
    """For each solution, r^T B_0^-1 r on the detail functions, summed over its leading r."""
    residuals = level.leading_residuals(level.active)
    errors = solved_on_details(level, residuals, rtol=fitted.COUPLED_DETAILS_RTOL)
    contributions = [np.vdot(r, error) for r, error in zip(residuals, errors, strict=True)]
    return dict(zip(level.solutions, total(level.system.comm, contributions), strict=True))

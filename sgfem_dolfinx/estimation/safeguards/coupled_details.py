"""Guards against: P1 on meshes from a mesher, whose refined cells are obtuse. Neighbouring detail
functions then make soft sums, and the diagonal of B_0 finds as little as a quarter of their energy.

Acts: for degree 1, unless the starting cells are halves of squares or sixths of cubes.
Adds: what raises mu_space^2 to the hierarchical estimator's, over `_USUAL_RATIO`.
Constants: that ratio is the least that such halves and sixths have.
"""

import numpy as np

from ...arrays import Floats
from ...parallel import total
from ..estimators import solved_on_details
from ..residuals import Indicators, LevelResiduals, Residuals

_USUAL_RATIO = 1.1


def added(r: Residuals, so_far: Indicators) -> Indicators | None:
    if r.system.space.basis.degree > 1 or r.level.solves or r.system.scheme.is_cut_from_cubes:
        return None
    found = total(r.comm, so_far.details.sum(axis=1))
    missing = np.maximum(
        r.level.once(_energies)[[r.level.solutions.index(s) for s in r.solutions]] / _USUAL_RATIO
        - found,
        0,
    )
    return Indicators(
        details=so_far.details * (missing / np.where(found > 0, found, np.inf))[:, None]
    )


def _energies(level: LevelResiduals) -> Floats:
    loads = level.leading_residuals(level.active)
    errors = solved_on_details(level, loads, rtol=0.1)
    return total(level.system.comm, list(map(np.vdot, loads, errors)))

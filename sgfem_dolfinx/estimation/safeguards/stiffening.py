"""Guards against: a / a_0 near zero, where the solution and its error both gather.

Acts: once B_0(u, u) passes 3 B(u, u).
Adds: what multiplies the squared parametric indicators by the ratio of the two.
Constants: the paper's examples stay below 3.
"""

import numpy as np

from ..residuals import Indicators, Residuals

_USUAL = 3


def added(r: Residuals, seen: Indicators) -> Indicators | None:
    energies = np.array(r.solved.energies)
    factors = r.mean_energies / (_USUAL * np.where(energies > 0, energies, np.inf))
    return Indicators(indices=seen.indices * np.maximum(factors - 1, 0)[:, None])

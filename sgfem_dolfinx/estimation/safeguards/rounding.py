"""Guards against: rounding in the matrix. Where a stiff part is held only through soft ones, the
last digit of its entries acts like a false source that the soft ones must carry.

Acts: always; it matters from a contrast of about 1e10.
Adds: the effect of a source eps A_jj |u_j| at each node: on the goal, or else on the energy.
Constants: eps is that of double precision. The errors are added with one sign, as they have it on
a uniform mesh.
"""

import numpy as np

from ..residuals import Indicators, Residuals

_EPS = np.finfo(float).eps


def added(r: Residuals, so_far: Indicators) -> Indicators | None:
    sizes = [
        np.sqrt(np.einsum("kn,kn->n", values, values)) for values in [s.values for s in r.solutions]
    ]
    source = _EPS * r.system.mean.diagonal() * sizes[0]
    if len(sizes) == 1:
        return Indicators(floor=np.abs(r.system.mean_solver.products(source[None, None])[0, 0]))
    goal = [s.load for s in r.solutions][1].found.vectors[0][()]
    in_sum = 50 * _EPS * np.abs(goal) @ sizes[0]  # the goal's own sum over the nodes
    return Indicators(goal_floor=r.comm.allreduce(float(source @ sizes[1] + in_sum)))

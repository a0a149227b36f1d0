"""Guards against: rounding in the matrix A. Where a stiff part is held only through soft ones, the
last digit of its entries acts like a false source that the soft ones must carry.

Acts: always; it matters from a contrast of about 1e10.
Adds: the effect of a source eps A_jj |u_j| at each node: on the goal, or else on the energy. The
nodes' errors are added with one sign, as they have it on a uniform mesh.
"""

import numpy as np

from ... import fitted
from ...arrays import Floats
from ..residuals import Columns, Indicators, Residuals

_EPS = np.finfo(float).eps


def added(r: Residuals, so_far: Indicators) -> Indicators | None:
    """The error that no step can reduce, for the false source s. Collective.

    It is s . |z| for a goal with the dual solution z, and the squared energy s^T A^-1 s without.
    """
    primal_sizes = _root_mean_square(r.primal)
    false_source = _EPS * r.system.mean.diagonal() * primal_sizes
    if r.dual is None:
        energy = r.system.mean_solver.products(false_source[None, None])  # (1, 1, 1)
        return Indicators(floor=np.abs(energy).reshape(1))
    of_matrix = false_source @ _root_mean_square(r.dual)
    # The goal's own sum over the nodes is rounded too.
    goal_weights = r.dual.load.at_mean.on_space[()]
    of_goal_sum = fitted.ROUNDINGS_IN_A_SUM * _EPS * np.abs(goal_weights) @ primal_sizes
    return Indicators(goal_floor=r.comm.allreduce(float(of_matrix + of_goal_sum)))


def _root_mean_square(solution: Columns) -> Floats:
    """E[u_j^2]^(1/2) over the parameters, for each local unknown j."""
    return np.sqrt(np.einsum("kn,kn->n", solution.values, solution.values))

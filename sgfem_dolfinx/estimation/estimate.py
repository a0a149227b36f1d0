"""The error estimate of a level: the paper's estimators, and then the safeguards."""

from dataclasses import dataclass, field

import numpy as np

from ..arrays import Floats
from ..errors import choice, integer
from ..galerkin.solver import Solution, solved_of
from ..galerkin.stage import Stage
from ..parallel import one_thread_per_rank, total
from ..stochastic.indices import MAX_PARAMETERS, Index, neighbours, shifted
from .estimators import hierarchical, parametric, two_level
from .residuals import Indicators, Residuals
from .safeguards import SAFEGUARDS

ESTIMATORS = {"two-level": two_level, "hierarchical": hierarchical}
#: The default look-ahead, and how many further modes get a first-order look.
EXTRA_PARAMETERS, PROBED_MODES = 2, 10


@dataclass(frozen=True, eq=False)
class EnergyEstimate:
    """The estimated energy error of one solution: mu for the primal, zeta for the dual."""

    #: The squared indicators of this rank's edges, in the order of the mesh's owned edges.
    edge_indicators: Floats = field(repr=False)
    #: The squared indicators of `Estimate.detail_indices`.
    index_indicators: Floats = field(repr=False)
    #: The root of the sum of all ranks' `edge_indicators`.
    space: float
    #: The root of the sum of the `index_indicators`.
    param: float
    #: What the linear solver left.
    algebraic: float
    #: The safeguards that acted, each with its share of `total`.
    safeguards: dict[str, float]

    @property
    def total(self) -> float:
        """The root of the sum of the three parts' squares."""
        return float(np.linalg.norm([self.space, self.param, self.algebraic]))


@dataclass(frozen=True, eq=False)
class Estimate:
    """What `estimate` returns. The dual and the goal's entries are None without a goal."""

    solution: Solution
    primal: EnergyEstimate
    dual: EnergyEstimate | None
    #: The candidates for the index set.
    detail_indices: list[Index] = field(repr=False)
    #: The part of the goal's error that comes from Dirichlet data and quadrature.
    data_error: float
    #: The goal value plus the signed estimate of its error.
    corrected_goal_value: float | None
    #: The shares of this rank's owned edges in `data_error`.
    data_indicators: Floats = field(repr=False)
    #: The safeguards that acted, each with its share of `error_estimate`.
    safeguards: dict[str, float]

    @property
    def error_estimate(self) -> float:
        """mu zeta + `data_error`, for the mean of the goal; without a goal, mu."""
        if self.dual is None:
            return self.primal.total
        rounding = 1e-14 * abs(self.solution.goal_value or 0.0)
        return self.primal.total * self.dual.total + self.data_error + rounding


@one_thread_per_rank()
def estimate(
    solution: Solution, *, extra_parameters: int | None = None, estimator: str = "two-level"
) -> Estimate:
    """Estimate the errors of a solution from its residuals r. Collective.

    mu^2 is the sum of r(phi_j P_nu)^2 / B_0(phi_j, phi_j) over detail functions and indices,
    plus the sum of r_nu^T A_0^-1 r_nu over the detail indices. The manual's page on the method
    lists what is added for data that the mesh does not resolve.

    Args:
        solution: What `solve` returned.
        extra_parameters: How many parameters past the last active one the detail indices use.
            The default takes 2, and the first-order indices of 10 more. Modes that come as a list
            are all looked at in any case.
        estimator: `"hierarchical"` solves with B_0 on the detail space instead of its diagonal.
    """
    spatial, solved = ESTIMATORS[choice("estimator", estimator, ESTIMATORS)], solved_of(solution)
    r = Residuals(solved, _detail_indices(solved.stage, extra_parameters), spatial is hierarchical)
    seen = parametric(r) + spatial(r)
    sizes = [_sizes(r, seen)]
    for added in SAFEGUARDS.values():
        seen += (more := added(r, seen)) or Indicators()
        sizes.append(sizes[-1] if more is None else _sizes(r, seen))
    *own, shares = map(_shares, np.transpose(sizes))
    edges = np.array([r.detail.on_edges(values) for values in seen.details]) + seen.edges
    data = np.broadcast_to(seen.data, edges.shape[1])
    *space, error, signed = total(r.comm, [*edges.sum(axis=1), data.sum(), seen.signed]).tolist()
    norms = np.sqrt([space, seen.indices.sum(axis=1)]).tolist()
    u, *z = map(EnergyEstimate, edges, seen.indices, *norms, solved.algebraic_errors, own)
    if (goal := solution.goal_value) is None:
        return Estimate(solution, u, None, r.candidates, 0.0, None, data, u.safeguards)
    return Estimate(solution, u, z[0], r.candidates, error, goal + signed, data, shares)


def _sizes(r: Residuals, seen: Indicators) -> list[float]:
    """mu and zeta, and then the goal's estimate."""
    space = np.sum(seen.details, axis=1) + np.sum(np.atleast_2d(seen.edges), axis=1)
    *squares, data = total(r.comm, [*space, np.sum(seen.data)])
    norms = np.sqrt(squares + seen.indices.sum(axis=1) + np.square(r.solved.algebraic_errors))
    return [*norms, norms.prod() + data]


def _shares(sizes: Floats) -> dict[str, float]:
    """By how much each safeguard raised a size, as a share of its last value."""
    rises = zip(SAFEGUARDS, np.diff(sizes).tolist(), strict=True)
    return {name: float(rise / sizes[-1]) for name, rise in rises if rise > 1e-6 * sizes[-1]}


def parts_of(found: Estimate) -> list[EnergyEstimate]:
    """The primal estimate and, if there is one, the dual one."""
    return [part for part in (found.primal, found.dual) if part is not None]


def look_ahead(extra: int | None) -> int | None:
    """`extra_parameters`, checked."""
    return None if extra is None else integer("extra_parameters", extra, 1, MAX_PARAMETERS)


def _detail_indices(stage: Stage, extra: int | None) -> list[Index]:
    model, indices = stage.blocks.model, stage.indices
    near = model.in_view(indices.num_parameters + (look_ahead(extra) or EXTRA_PARAMETERS))
    far = model.in_view(near + PROBED_MODES * (extra is None))
    return neighbours(indices, near) + [shifted((), m, 1) for m in range(near + 1, far + 1)]

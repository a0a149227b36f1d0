"""The error estimate of a level: the paper's estimators, and then the safeguards."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints
from ..errors import choice, integer
from ..estimation.estimators import hierarchical, parametric, two_level
from ..estimation.residuals import Indicators, Residuals, SolvedLevel
from ..parallel import one_thread_per_rank, total
from ..stochastic.expansion import Expansion
from ..stochastic.indices import MAX_PARAMETERS, Index
from .detail_indices import View
from .far_modes import with_far_modes
from .lognormal.direct_terms import with_direct_terms
from .quantity import Correction, deviation_lost
from .safeguards import SAFEGUARDS
from .solver import Solution, solved_of

ESTIMATORS = {"two-level": two_level, "hierarchical": hierarchical}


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
    #: What no step can reduce: rounding, and modes past the last that a run can take in.
    irreducible: float
    #: The safeguards that acted, each with its share of `total`.
    safeguards: dict[str, float]

    @property
    def total(self) -> float:
        """The root of the sum of the four parts' squares."""
        return math.hypot(self.space, self.param, self.algebraic, self.irreducible)


@dataclass(frozen=True, eq=False)
class Evidence:
    """What stands behind an `Estimate`. It holds no mesh."""

    view: View
    #: See `Residuals`.
    own: list[int]
    energies: Floats
    #: See `Indicators`.
    strides: Ints
    rates: Floats
    rounding: float = 0.0
    correction: Correction | None = None
    #: The estimate of the goal's error; see `completed` for the part of it that is `lost`.
    error: float = 0.0
    lost: float = 0.0
    #: See `raised`.
    factor: float = 1.0

    @cached_property
    def quantity(self) -> Expansion | None:
        """The corrected quantity. Expanding it takes time, so most levels never do."""
        if self.correction is None:
            return None
        return self.correction.expansion(self.error).without_rounding(self.rounding)


@dataclass(frozen=True, eq=False)
class Estimate:
    """What `estimate` returns. The dual and the goal's entries are the first goal's, or None."""

    solution: Solution
    primal: EnergyEstimate
    dual: EnergyEstimate | None
    #: The candidates for the index set.
    detail_indices: list[Index] = field(repr=False)
    #: The part of the goal's error that comes from Dirichlet data and quadrature.
    data_error: float
    #: The mean of the quantity.
    goal_value: float | None
    #: The goal value plus the signed estimate of its error.
    corrected_goal_value: float | None
    #: The shares of this rank's owned edges in `data_error`.
    data_indicators: Floats = field(repr=False)
    #: The safeguards that acted, each with its share of `error_estimate`.
    safeguards: dict[str, float]
    _evidence: Evidence = field(repr=False)
    _goals: dict[str, "Estimate"] = field(default_factory=dict, repr=False)

    @property
    def goals(self) -> dict[str, "Estimate"]:
        """The same for each goal, by name."""
        if self._goals or self.dual is None:
            return dict(self._goals)
        return {list(self.solution.quantities)[self._evidence.own[1] - 1]: self}

    @property
    def error_estimate(self) -> float:
        """mu zeta + `data_error` + rounding, an estimate of E|Q - Q~|; without a goal, mu."""
        return self.primal.total if self.dual is None else self._evidence.error

    @property
    def quantity(self) -> Expansion | None:
        """Q~(y) = Q(u(y)) + F_y(z(y)) - B_y(u(y), z(y)), in the parameters that are in view."""
        return self._evidence.quantity


def evidence_of(found: Estimate) -> Evidence:
    """What stands behind an estimate."""
    return found._evidence  # noqa: SLF001


def together(found: Sequence[Estimate]) -> Estimate:
    """The estimate that has those of these goals."""
    if len(found) == 1:
        return found[0]
    return replace(
        found[0], _goals={name: own for each in found for name, own in each.goals.items()}
    )


def parts_of(found: Estimate) -> list[EnergyEstimate]:
    """The primal estimate and, if there is one, the dual one."""
    return [part for part in (found.primal, found.dual) if part is not None]


def look_ahead(extra: int | None) -> int | None:
    """`extra_parameters`, checked."""
    return None if extra is None else integer("extra_parameters", extra, 1, MAX_PARAMETERS)


@one_thread_per_rank()
def estimate(
    solution: Solution, *, extra_parameters: int | None = None, estimator: str = "two-level"
) -> Estimate:
    """Estimate the errors of a solution from its residuals r. Collective.

    mu^2 is the sum of r(phi_j P_nu)^2 / B_0(phi_j, phi_j) over detail functions and indices,
    plus the sum of r_nu^T A_0^-1 r_nu over the detail indices. The manual's page on the method
    lists the safeguards that add to it.

    Args:
        solution: What `solve` returned.
        extra_parameters: How many parameters past the last active one the detail indices use, as
            in the paper; further modes are then ignored. The default chooses how far to look, and
            counts the rest. Modes that come as a list are all looked at in any case.
        estimator: `"hierarchical"` solves with B_0 on the detail space instead of its diagonal.
    """
    spatial = ESTIMATORS[choice("estimator", estimator, ESTIMATORS)]
    level = SolvedLevel(solution, look_ahead(extra_parameters), spatial is hierarchical)
    goals = range(len(solution.quantities) or 1)
    return together([_estimate(Residuals(level, goal), spatial) for goal in goals])


def _estimate(r: Residuals, spatial: Callable[[Residuals], Indicators]) -> Estimate:
    seen = parametric(r) + spatial(r) + Indicators(algebraic=np.square(r.algebraic_errors))
    sizes = [_sizes(r, seen)]
    for added in SAFEGUARDS.values():
        seen += (more := added(r, seen)) or Indicators()
        sizes.append(sizes[-1] if more is None else _sizes(r, seen))
    *own, shares = map(_shares, np.transpose(sizes))
    edges = np.array([r.detail.on_edges(values) for values in seen.details]) + seen.edges
    data, each = np.broadcast_to(seen.data, edges.shape[1]), np.zeros(len(edges))
    *space, error, signed = total(r.comm, [*edges.sum(axis=1), data.sum(), seen.signed]).tolist()
    norms = np.sqrt([space, seen.indices.sum(axis=1), seen.algebraic, each + seen.floor]).tolist()
    u, *z = map(EnergyEstimate, edges, seen.indices, *norms, own)
    details, solution = list(r.view.candidates), r.level.solution
    strides = np.broadcast_to(seen.strides, len(details))
    evidence = Evidence(r.view, r.own, r.energies, strides, each + seen.rates)
    if (correction := r.correction) is None:
        return Estimate(solution, u, None, details, 0.0, None, None, data, u.safeguards, evidence)
    whole, goal = float(sizes[-1][-1]), correction.plain.mean()
    if np.any(seen.harmful):
        correction = correction.only(seen.harmful == 0)
    evidence = replace(evidence, rounding=seen.goal_floor, correction=correction, error=whole)
    return Estimate(solution, u, z[0], details, error, goal, goal + signed, data, shares, evidence)


def raised(found: Estimate, factor: float) -> Estimate:
    """One goal's estimate times a factor, which a run has measured on its earlier levels."""
    if factor == 1:
        return found
    evidence = evidence_of(found)
    evidence = replace(evidence, error=factor * evidence.error, factor=factor)
    shares = {name: share / factor for name, share in found.safeguards.items()}
    shares["self-check"] = 1 - 1 / factor
    return replace(found, safeguards=shares, _evidence=evidence)


def completed(found: Estimate) -> Estimate:
    """One goal's estimate on a last level: its quantity takes in the terms past the view that
    matter, and its error what the others would add to the deviation. Collective."""
    evidence, solved = evidence_of(found), solved_of(found.solution)
    if (correction := evidence.correction) is None or not 0 < evidence.error < math.inf:
        return found
    before, energies, goal = evidence.error, evidence.energies, evidence.own[1]
    of_modes = of_mesh = 0.0
    if evidence.view.counted:
        # The rates hold a factor of at least 1 / 3, which a bound must not have.
        rates = 3 * evidence.view.counted * evidence.rates
        sizes = energies * math.sqrt(np.max(rates / np.maximum(energies.sum(axis=1), 1e-300)))
        correction, of_modes, of_mesh = with_far_modes(correction, solved, goal, sizes, before)
    correction, rest = with_direct_terms(correction, solved, goal, before)
    of_terms = deviation_lost(correction, rest)
    whole = before + of_modes + of_mesh + of_terms
    shares = {name: share * before / whole for name, share in found.safeguards.items()}
    for name, lost in (("unseen modes", of_modes + of_mesh), ("direct terms", of_terms)):
        if lost:
            shares[name] = shares.get(name, 0.0) + lost / whole
    evidence = replace(evidence, correction=correction, error=whole, lost=whole - before)
    found = replace(found, safeguards=shares, _evidence=evidence)
    if not of_mesh:
        return found
    grid = solved.stage.system.grid
    sizes = grid.sum_on_edges(grid.volumes[:, None] ** 2)
    more = found.data_indicators + of_mesh * sizes / grid.comm.allreduce(sizes.sum())
    return replace(found, data_error=found.data_error + of_mesh, data_indicators=more)


def _sizes(r: Residuals, seen: Indicators) -> list[float]:
    """mu and zeta, and then the goal's estimate."""
    norms = np.sqrt(seen.squares(r.comm) + seen.algebraic + seen.floor)
    data = r.comm.allreduce(float(np.sum(seen.data)))
    return [*norms, norms.prod() + data + seen.goal_floor]


def _shares(sizes: Floats) -> dict[str, float]:
    """By how much each safeguard raised a size, as a share of its last value."""
    rises = zip(SAFEGUARDS, np.diff(sizes).tolist(), strict=True)
    return {name: float(rise / sizes[-1]) for name, rise in rises if rise > 1e-6 * sizes[-1]}

"""The error estimate of a solved level: the paper's estimators, and then the safeguards.

mu and zeta are the energy errors of u and of a goal's z. All is collective.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..estimation.energy_estimate import EnergyEstimate
from ..estimation.estimators import ESTIMATORS
from ..estimation.residuals import Indicators, Residuals
from ..parallel import total
from .goal_estimate import ChaosEstimate
from .residuals import ChaosLevelResiduals, ChaosResiduals
from .safeguards import SAFEGUARDS
from .solver import Solved


class _Sizes(NamedTuple):
    """The estimate that some `Indicators` add up to."""

    #: mu and, with a goal, zeta.
    solutions: Floats
    #: mu zeta, plus the goal's own errors.
    goal: float


def estimate_level(
    solved: Solved, extra_parameters: int | None, estimator: str
) -> list[ChaosEstimate]:
    """One estimate for each goal; without a goal, one for u. `estimate` explains the settings."""
    level = ChaosLevelResiduals(solved, extra_parameters, estimator == "hierarchical")
    numbers = range(max(len(solved.goals), 1))
    return [_estimate(ChaosResiduals(level, number), ESTIMATORS[estimator]) for number in numbers]


def parametric(r: ChaosResiduals) -> Indicators:
    """mu_nu^2 = r_nu^T A_0^-1 r_nu, for the residual r_nu on X (x) P_nu of each detail index.

    The operator has done the solves, as one that is not affine has a measure of its own.
    """
    return Indicators(indices=r.index_errors.squares, signed=r.index_errors.signed / r.comm.size)


def _estimate(r: ChaosResiduals, spatial: Callable[[Residuals], Indicators]) -> ChaosEstimate:
    """One goal's estimate. Each safeguard sees the indicators so far, and may add to them."""
    algebraic = np.square([solution.algebraic_error for solution in r.solutions])
    indicators = parametric(r) + spatial(r) + Indicators(algebraic=algebraic)
    sizes = _sizes(r, indicators)
    rises: dict[str, _Sizes] = {}
    for name, safeguard in SAFEGUARDS.items():
        if (addition := safeguard(r, indicators)) is not None:
            indicators += addition
            before, sizes = sizes, _sizes(r, indicators)
            rises[name] = _Sizes(sizes.solutions - before.solutions, sizes.goal - before.goal)
    estimates = []
    for position, size in enumerate(sizes.solutions):
        shares = _shares({name: rise.solutions[position] for name, rise in rises.items()}, size)
        estimates.append(_energy_estimate(r, indicators, position, shares))
    goal_shares = _shares({name: rise.goal for name, rise in rises.items()}, sizes.goal)
    return _assembled(r, indicators, estimates, sizes.goal, goal_shares)


def _sizes(r: Residuals, indicators: Indicators) -> _Sizes:
    norms = np.sqrt(indicators.squares(r.comm) + indicators.algebraic + indicators.floor)
    of_data = r.comm.allreduce(float(np.sum(indicators.goal_by_edge)))
    return _Sizes(solutions=norms, goal=float(norms.prod() + of_data + indicators.goal_floor))


def _shares(rises: Mapping[str, float], size: float) -> dict[str, float]:
    """The safeguards' `rises` of an estimate as shares of its final size, unless they are tiny."""
    return {name: float(rise / size) for name, rise in rises.items() if rise > 1e-6 * size}


def _energy_estimate(
    r: ChaosResiduals, indicators: Indicators, position: int, safeguards: dict[str, float]
) -> EnergyEstimate:
    """The estimate of the solution at this position of `r.solutions`."""
    count, owned_edges = len(r.solutions), r.system.grid.edges.owned
    by_edge = r.detail.on_edges(indicators.details[position])
    by_edge = by_edge + np.broadcast_to(indicators.edges, (count, owned_edges))[position]
    solved = r.level.solved
    solution = solved.primal if position == 0 else solved.duals[r.number]
    return EnergyEstimate(
        edge_indicators=by_edge,
        index_indicators=indicators.indices[position],
        space=float(np.sqrt(r.comm.allreduce(float(by_edge.sum())))),
        param=float(np.sqrt(indicators.indices[position].sum())),
        algebraic=float(np.sqrt(indicators.algebraic[position])),
        irreducible=float(np.sqrt(np.broadcast_to(indicators.floor, count)[position])),
        safeguards=safeguards,
        norm=solution.energy**0.5,
    )


def _assembled(
    r: ChaosResiduals,
    indicators: Indicators,
    estimates: list[EnergyEstimate],
    error: float,
    safeguards: dict[str, float],
) -> ChaosEstimate:
    """The record of a goal's `error`, with the `estimates` of its solutions."""
    level, primal = r.level.solved.level, estimates[0]
    by_edge = np.broadcast_to(indicators.goal_by_edge, len(primal.edge_indicators))
    data_error, signed = total(r.comm, [by_edge.sum(), indicators.signed]).tolist()
    rates = np.broadcast_to(indicators.rates, len(estimates)).tolist()
    of_primal = ChaosEstimate(
        system=r.system,
        basis_size=len(level.indices),
        dofs=level.dofs,
        number=r.number,
        primal=primal,
        dual=None,
        error=primal.total,
        data_indicators=by_edge,
        safeguards=primal.safeguards,
        solved=r.level.solved,
        detail_indices=r.detail_indices,
        further_degrees=np.broadcast_to(
            indicators.further_degrees, len(r.detail_indices.candidates)
        ),
        energies=np.array([solution.energies for solution in r.solutions]),
        unseen_rates=dict(zip(estimates, rates, strict=True)),
    )
    if (correction := r.correction) is None:
        return of_primal
    value = correction.plain.mean()
    if indicators.harmful.any():
        correction = correction.only(~indicators.harmful)
    return replace(
        of_primal,
        dual=estimates[1],
        value=value,
        corrected_value=value + signed,
        error=error,
        data_error=data_error,
        rounding=indicators.goal_floor,
        safeguards=safeguards,
        correction=correction,
    )

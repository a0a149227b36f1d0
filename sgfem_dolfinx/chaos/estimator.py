"""The error estimate of a solved level: the paper's estimators, and then the safeguards.

mu and zeta are the energy errors of u and of a goal's z. All is collective.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..estimation.estimators import ESTIMATORS
from ..estimation.residuals import Indicators, Residuals
from ..estimation.safeguards import OF_MESH
from ..estimation.totals import Totals, totals
from .goal_estimate import ChaosEstimate
from .residuals import ChaosLevelResiduals, ChaosResiduals
from .safeguards import SAFEGUARDS
from .solver import Solved


def estimate_level(
    solved: Solved, extra_parameters: int | None, estimator: str, with_mesh: bool = True
) -> list[ChaosEstimate]:
    """One estimate for each goal; without a goal, one for u. `estimate` explains the settings."""
    level = ChaosLevelResiduals(solved, extra_parameters, estimator == "hierarchical", with_mesh)
    numbers = range(max(len(solved.goals), 1))
    return [_estimate(ChaosResiduals(level, number), ESTIMATORS[estimator]) for number in numbers]


def parametric(r: ChaosResiduals) -> Indicators:
    """mu_nu^2 = r_nu^T A_0^-1 r_nu, for the residual r_nu on X (x) P_nu of each detail index.

    The operator has done the solves, as one that is not affine has a measure of its own.
    """
    return Indicators(indices=r.index_errors.squares, signed=r.index_errors.signed / r.comm.size)


def _estimate(r: ChaosResiduals, spatial: Callable[[Residuals], Indicators]) -> ChaosEstimate:
    """One goal's estimate, with this spatial estimator if the mesh's error counts."""
    if r.level.with_mesh:
        of_mesh = spatial(r)
        safeguards = SAFEGUARDS
    else:
        of_mesh = Indicators(details=np.zeros((len(r.solutions), r.detail.layout.halo.owned)))
        safeguards = {name: added for name, added in SAFEGUARDS.items() if name not in OF_MESH}
    algebraic = np.square([solution.algebraic_error for solution in r.solutions])
    indicators = parametric(r) + of_mesh + Indicators(algebraic=algebraic)
    solved = r.level.solved
    solutions = [solved.primal] if r.dual is None else [solved.primal, solved.duals[r.number]]
    norms = [solution.energy**0.5 for solution in solutions]
    return _assembled(r, totals(r, indicators, safeguards, norms))


def _assembled(r: ChaosResiduals, summed: Totals) -> ChaosEstimate:
    """The record of a goal's estimate."""
    indicators, estimates = summed.indicators, summed.solutions
    level, primal = r.level.solved.level, estimates[0]
    rates = np.broadcast_to(indicators.rates, len(estimates)).tolist()
    of_primal = ChaosEstimate(
        system=r.system,
        basis_size=len(level.indices),
        dofs=level.dofs,
        number=r.number,
        primal=primal,
        dual=None,
        error=primal.total,
        data_indicators=summed.data_indicators,
        with_mesh=r.level.with_mesh,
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
        corrected_value=value + summed.signed,
        error=summed.error,
        data_error=summed.data_error,
        rounding=indicators.goal_floor,
        safeguards=summed.safeguards,
        correction=correction,
    )

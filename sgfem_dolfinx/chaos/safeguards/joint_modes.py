"""Guards against: several modes that lower b = a / a_0 in the same place. Their residuals add up at
the y at which all are at their worst, and that y has far more weight in the deviation than in mu.

For a b(y) that is constant in space, the quantity's error is Q - Q~ = r^2 / b, with r the sum of
the residuals r_k P_k of the candidates k. So the deviation is off by
Cov(r^2 / b, 1 / b) / std(1 / b).

Acts: if that passes `fitted.JOINT_MODES_ALLOWED` estimates, with b from the leading modes' most
dangerous cells.
Adds: what multiplies those modes' squared indicators, and CG's error, by the excess.

A mode's *drop* at a place is the most by which it can lower b there. It is given a negative sign
if it is the upper end of the parameter that lowers b.
"""

import math
from typing import NamedTuple

import numpy as np

from ... import fitted
from ...arrays import Floats, Ints
from ...estimation.residuals import Indicators
from ...parallel import total
from ...stochastic.distributions import Distribution
from ...stochastic.index_table import IndexTable
from ...stochastic.reciprocal import Reciprocal
from ..drops import Drops, counted
from ..residuals import ChaosResiduals

# Guards against rounding: the least b that counts as positive, and the least variance of 1 / b.
_POSITIVE = 1e-8
_LEAST_VARIANCE = 1e-7


class _JointError(NamedTuple):
    """What the residuals of several modes do together, for a b that is constant in space."""

    #: The larger of the errors of the quantity's mean and of its deviation.
    error: float
    #: std(1 / b) / E[1 / b].
    relative_deviation: float


def added(r: ChaosResiduals, so_far: Indicators) -> Indicators | None:
    """What the indicators lack of the paper's, times the factors that the worst places ask for."""
    drops = r.level.drops
    if drops is None:
        return None
    factors = _factors(r, drops, _spatial_error(r, so_far))
    algebraic_errors = [solution.algebraic_error for solution in r.solutions]
    wanted_algebraic = np.square(algebraic_errors) * factors.max(initial=0)
    return Indicators(
        indices=np.maximum(r.index_errors.squares * factors - so_far.indices, 0),
        algebraic=np.maximum(wanted_algebraic - so_far.algebraic, 0),
    )


def _spatial_error(r: ChaosResiduals, so_far: Indicators) -> float:
    """mu zeta from the detail functions alone; without a goal, mu^2. Collective."""
    errors = np.sqrt(total(r.comm, so_far.details.sum(axis=1)))
    return errors.item() ** 2 if r.dual is None else errors.prod()


def _factors(r: ChaosResiduals, drops: Drops, spatial_error: float) -> Floats:
    """For each candidate, the factor that its squared indicators need; 0 if none. Collective."""
    candidates = r.detail_indices.candidates.table
    # The size of r_k is the root of mu_k zeta_k, so the squares add up to the goal's estimate.
    sizes = (r.index_errors.primal_squares * r.index_errors.dual_squares) ** 0.25
    factors = np.zeros(len(sizes))
    for drops_at_place in _worst_places(drops, candidates, sizes):
        modes = _strongest_modes(drops_at_place)
        parameters = (modes + 1).tolist()  # these count from 1
        rows = candidates.within(parameters)  # the candidates that use no others
        rows = rows[sizes[rows] > 0]
        is_mild = np.abs(drops_at_place[modes]).sum() < 1 - fitted.JOINT_MODES_MILD
        if len(modes) < 2 or len(rows) < 2 or is_mild:
            continue
        laws = [drops.laws[mode] for mode in modes]
        degrees = counted(candidates.in_parameters(parameters, rows), laws)
        joint = _joint_error(laws, drops_at_place[modes], degrees=degrees, sizes=sizes[rows])
        # The mesh's part of the estimate covers more than the mesh's effect on the deviation.
        used_by_mesh = fitted.MESH_EFFECT_ON_DEVIATION * joint.relative_deviation
        spare = max(fitted.JOINT_MODES_ALLOWED - used_by_mesh, 0) * spatial_error
        in_estimates = (joint.error - spare) / np.sum(sizes[rows] ** 2)
        factors[rows] = np.maximum(factors[rows], in_estimates / fitted.JOINT_MODES_ALLOWED)
    return factors


def _worst_places(drops: Drops, candidates: IndexTable, sizes: Floats) -> Floats:
    """All modes' drops, (places, modes), where those with the largest indicators are worst.

    Collective. A mode's indicator is the sum of the squared `sizes` of the candidates that use it.
    """
    num_modes = len(drops.worst)
    by_parameter = np.bincount(
        candidates.parameters, weights=sizes[candidates.rows] ** 2, minlength=num_modes + 1
    )
    indicators = by_parameter[1 : num_modes + 1]  # parameters count from 1
    if indicators.any():
        indicators = indicators / indicators.max()
    # Rounding must neither settle ties, nor tell equal places apart.
    leading = np.argsort(-np.round(indicators, 6), kind="stable")[: fitted.JOINT_MODES_PLACES]
    places = drops.worst[:, leading].T  # column m of `worst` has the drops where mode m is worst
    return np.unique(np.round(places, 9), axis=0)


def _strongest_modes(drops: Floats) -> Ints:
    """The positions of the largest of one place's drops, from the largest down."""
    depths = np.abs(drops)
    modes = np.argsort(-depths, kind="stable")[: fitted.JOINT_MODES_MOST]
    return modes[depths[modes] > fitted.JOINT_MODES_WEAKEST * depths.max()]


def _joint_error(
    laws: list[Distribution], drops: Floats, degrees: Ints, sizes: Floats
) -> _JointError:
    """The errors E[r^2 / b] and Cov(r^2 / b, 1 / b) / std(1 / b), for r = sum_k r_k P_k.

    Args:
        laws: The distribution of each mode's parameter.
        drops: Each mode's drop, with its sign.
        degrees: The degrees of each P_k in those parameters: (candidates, modes).
        sizes: Each |r_k|. The signs are taken to be the worst.
    """
    depths = np.abs(drops)
    depth = depths.sum()
    least_b = 1 - depth if depth < 1 - _POSITIVE else fitted.STAND_IN_LEAST_B
    worst_ends = np.sign(-drops).astype(int).tolist()
    modes = tuple(zip(laws, worst_ends, depths / depth, strict=True))

    # E[1 / b] and E[1 / b^2] are the moments E[P^2 / b] and E[P^2 / b^2] of P = 1.
    zero_index = np.zeros((1, len(laws)), dtype=degrees.dtype)
    mean, mean_square = Reciprocal(least_b, modes, 0)(zero_index).ravel()
    deviation = math.sqrt(max(mean_square - mean**2, _LEAST_VARIANCE))

    # The work grows with the square of the number of terms, so the largest stand for them all.
    largest = np.argsort(-sizes)[: fitted.JOINT_MODES_TERMS]
    coefficients = sizes[largest] * sizes.sum() / sizes[largest].sum()
    moments = Reciprocal(least_b, modes, int(degrees.max()), is_rough=True)
    over_b, over_b_squared = moments.of_sum(degrees[largest], coefficients)  # the means of r^2 / .
    error_of_deviation = abs(over_b_squared - over_b * mean) / deviation
    return _JointError(error=max(over_b, error_of_deviation), relative_deviation=deviation / mean)

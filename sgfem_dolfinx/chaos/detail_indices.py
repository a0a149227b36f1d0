"""Chooses the detail indices: the neighbours nu +- e_m of the index set that the estimator tests.

A random field may be an endless series of modes a_m, each with its parameter y_m. The parameters up
to the last one that an index uses are *active*, and those that the detail indices may use are *in
view*. The other modes are *unseen*: only their variance is known.
"""

import math
from typing import NamedTuple

import numpy as np

from .. import fitted
from ..arrays import Floats, Mask
from ..model import Model
from ..stochastic.indices import IndexList, neighbours
from ..stochastic.products import significant
from .level import ChaosLevel


class DetailIndices(NamedTuple):
    """The detail indices of a level, and the variance that they leave out."""

    candidates: IndexList
    #: The number of parameters in view.
    parameters: int
    #: The series' variance past the first 0, 1, ..., `parameters` parameters.
    tails: Floats
    #: The variance that no detail index sees, and that the estimate must count.
    counted: float
    #: The unseen variance that it leaves out, as the user fixed the look-ahead or cut the field.
    ignored: float


def detail_indices_of(level: ChaosLevel, energies: Floats, extra: int | None) -> DetailIndices:
    """The detail indices of a solved level. Collective.

    Args:
        level: The level, with its index set.
        energies: Each index's part in each solution's energy: (solutions, indices).
        extra: How many modes of each series to look past the active ones, as in the paper. With
            None that is chosen here, and the estimate counts the variance of the unseen modes.
    """
    model = level.system.model
    active = max(level.indices.num_parameters, model.parameters.listed)
    if extra is not None:
        num_series = max(len(model.spectrum.series), 1)
        return _all_neighbours(level, model.in_view(active + extra * num_series))
    if not model.spectrum.is_series:
        return _all_neighbours(level, model.in_view(active))
    return _significant_neighbours(level, energies, _parameters_in_view(model, active))


def _all_neighbours(level: ChaosLevel, parameters: int) -> DetailIndices:
    """The paper's detail set in so many parameters. All further modes are ignored.

    The operator widens it by the indices that products of parameters, or a log-normal field, reach.
    """
    spectrum = level.system.model.spectrum
    tails = spectrum.tails(parameters)
    candidates = level.operator.widened(neighbours(level.indices, parameters))
    return DetailIndices(
        candidates=IndexList(candidates),
        parameters=parameters,
        tails=tails,
        counted=0.0,
        ignored=float(tails[parameters] + spectrum.cut),
    )


def _parameters_in_view(model: Model, active: int) -> int:
    """So many that they hold a good part of the variance past the `active` ones, within limits."""
    spectrum = model.spectrum
    # Parameters that the user lists one by one come first, and belong to no series.
    active_modes = active - model.parameters.listed
    most = model.in_view(min(active + active_modes + fitted.MOST_LOOK_AHEAD, spectrum.last))
    least = model.in_view(active + fitted.LEAST_LOOK_AHEAD * len(spectrum.series))
    parameters = min(least, most)
    while parameters < most:
        tails = spectrum.tails(parameters)
        if not tails[parameters] > fitted.UNSEEN_SHARE * tails[active]:
            break
        # In small steps, since each further mode may have to be computed first.
        step = 1 + parameters // fitted.LOOK_AHEAD_STEP_DIVISOR
        parameters = min(parameters + step, most)
    return parameters


def _significant_neighbours(level: ChaosLevel, energies: Floats, parameters: int) -> DetailIndices:
    """The detail set in so many parameters, without those nu + e_m whose u_nu and a_m are small.

    Such an index stands for the variance of mode m, times the share of nu in a solution's energy.
    If it is skipped, that variance is counted as unseen.
    """
    model = level.system.model
    tails = model.spectrum.tails(parameters)
    past_view = tails[parameters]
    energy_shares = energies / np.maximum(energies.sum(axis=1, keepdims=True), 1e-300)
    mode_variances = np.maximum(-np.diff(tails), 0)
    variances = np.outer(energy_shares.max(axis=0), mode_variances)  # (indices, parameters)

    is_tested: Mask = np.ones(variances.shape, dtype=bool)
    if past_view != 0:
        is_tested = significant(np.sqrt(variances), math.sqrt(fitted.SKIPPED_VARIANCE * past_view))
    is_tested[0, :] = True  # the zero index is raised in every parameter
    is_tested[:, : model.parameters.listed] = True
    raised_in = [(np.flatnonzero(row) + 1).tolist() for row in is_tested]  # the m, for each nu
    candidates = level.operator.widened(neighbours(level.indices, raised_in))
    return DetailIndices(
        candidates=IndexList(candidates),
        parameters=parameters,
        tails=tails,
        counted=float(past_view + variances[~is_tested].sum()),
        ignored=model.spectrum.cut,
    )

"""Which parameters the estimator looks at, and with which indices."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..stochastic.indices import IndexList, neighbours
from ..stochastic.products import significant
from .level import ChaosLevel

_NEAR, _FAR = 2, 12  # by default, the least and the usual most modes past the last active one
_SKIPPED = 0.1  # of the unseen variance


class DetailIndices(NamedTuple):
    """The detail indices of a level, and the variance that they leave out."""

    candidates: IndexList
    #: The number of parameters in view.
    parameters: int
    #: See `Spectra.tails`.
    tails: Floats
    #: The variance that no detail index sees, and that the estimate must count.
    counted: float
    #: That which it does not count, as the user fixed the look-ahead or cut the field.
    ignored: float


def detail_indices_of(level: ChaosLevel, energies: Floats, extra: int | None) -> DetailIndices:
    """The view with `extra_parameters`, for solutions with these `energies` by index. Collective.

    By default it reaches so far that it holds half of the variance that no index uses. An index
    nu + e_m is then skipped, and counted as unseen, if u_nu and a_m are both small.
    """
    model, indices, widened = level.system.model, level.indices, level.operator.widened
    spectrum, listed = model.spectrum, model.parameters.listed
    active = max(indices.num_parameters, listed)
    if extra is not None or not spectrum.is_series:
        parameters = model.in_view(active + (extra or 0) * max(len(spectrum.own), 1))
        tails = spectrum.tails(parameters)
        ignored = float(tails[-1] + spectrum.cut)
        candidates = IndexList(widened(neighbours(indices, parameters)))
        return DetailIndices(candidates, parameters, tails, 0.0, ignored)
    most = model.in_view(min(2 * active - listed + _FAR, spectrum.last))
    parameters = min(model.in_view(active + _NEAR * len(spectrum.own)), most)
    # In steps, since each further mode may have to be computed first.
    while parameters < most and (tails := spectrum.tails(parameters))[-1] > tails[active] / 2:
        parameters = min(parameters + 1 + parameters // 16, most)
    tails = spectrum.tails(parameters)
    shares = energies / np.maximum(energies.sum(axis=1, keepdims=True), 1e-300)
    sizes = np.outer(shares.max(axis=0), np.maximum(-np.diff(tails), 0))
    kept = significant(np.sqrt(sizes), math.sqrt(_SKIPPED * tails[-1])) | (tails[-1] == 0)
    kept[0] = kept[:, :listed] = True
    raised = [(np.flatnonzero(row) + 1).tolist() for row in kept]
    counted = float(tails[-1] + sizes[~kept].sum())
    candidates = IndexList(widened(neighbours(indices, raised)))
    return DetailIndices(candidates, parameters, tails, counted, spectrum.cut)

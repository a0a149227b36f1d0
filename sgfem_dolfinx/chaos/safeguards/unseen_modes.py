"""Guards against: the modes of a series that no detail index sees.

Acts: unless the user fixed the look-ahead, or cut the series there.
Adds: their second-order effect, to mu^2, zeta^2 and the signed estimate. It is put on the
first-order indices of the unused modes in view, since marking those moves the view on.
Constants: 1 / dim is exact for fine isotropic modes; `_DOUBT` is empirical.
"""

import numpy as np

from ...arrays import Floats
from ...estimation.residuals import Indicators
from ...parallel import total
from ...stochastic.monomials import last
from ..residuals import ChaosResiduals

_DOUBT = 4  # with a quarter of the modes' variance unresolved, their response tells nothing


def added(r: ChaosResiduals, so_far: Indicators) -> Indicators | None:
    view, active, dim = r.detail_indices, r.operator.indices.num_parameters, r.system.grid.dim
    if not (view.counted or view.ignored):
        return None
    # A fine mode of variance s^2 adds c s^2 times these; c is 1 / dim for isotropic modes, 1 for
    # layers across the flow and 0 for layers along it. The last modes in view tell which.
    spectrum = r.system.model.spectrum
    integrals, of_means = r.operator.sensitivities([s.values for s in r.solutions], view.parameters)
    later = spectrum.later_half(min(view.parameters, spectrum.last))
    variance = view.tails[later.start - 1] - view.tails[later.stop - 1]
    responses = _responses(r, later) / (variance if variance > 0 else np.inf)
    measured = responses / np.where(of_means > 0, of_means, np.inf)
    rates = np.maximum(measured, 1 / dim) * np.abs(np.diag(integrals))
    # Modes in a load or a reaction term act through no margin; the later ones no more than these.
    rates = np.maximum(rates, responses)
    if not view.counted:
        return Indicators(rates=rates)
    # Only the signed estimate trusts a small c, and only if the mesh resolves those modes.
    c = max(measured.mean(), min(_DOUBT * _misfit(r, later) / max(variance, 1e-300), 1) / dim)
    signed = (c * view.counted + (c - measured.mean()) * variance) * integrals[0, -1] / r.comm.size
    if view.parameters >= spectrum.last:
        return Indicators(floor=view.counted * rates, signed=signed, rates=rates)
    variances = np.append(0, np.maximum(-np.diff(view.tails), 0))
    variances[: max(active, spectrum.start) + 1] = 0
    variances[-1] += 1e-9 * view.counted  # if all modes in view are idle, the last one takes it
    shares = np.array([variances[len(k)] * (sum(k) == 1) for k in view.candidates])
    squares = np.outer(view.counted * rates, shares / shares.sum())
    return Indicators(indices=squares, signed=signed, rates=rates)


def _responses(r: ChaosResiduals, modes: range) -> Floats:
    """The energy of each solution's first-order terms in these modes, or else their indicators."""
    indices, start = (
        [*r.operator.indices, *r.detail_indices.candidates],
        r.system.model.spectrum.start,
    )
    energies = np.hstack([np.array([s.energies for s in r.solutions]), r.index_errors.squares])
    # A mode may act only together with a listed parameter that multiplies it.
    return energies[:, [len(k) in modes and sum(k[start:]) == 1 for k in indices]].sum(axis=1)


def _misfit(r: ChaosResiduals, modes: range) -> float:
    """The mean variance of these modes of the first series that the mesh does not resolve."""
    samples, volumes = r.system.samples, r.system.grid.volumes
    own = samples(min(r.system.model.spectrum.own), r.detail_indices.parameters).items()
    misfit = sum(
        samples.size(t) ** 2 * each.misfit @ volumes for t, each in own if last(t) in modes
    )
    return float(np.divide(*total(r.comm, [misfit, volumes.sum()])))

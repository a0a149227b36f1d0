"""Guards against: the modes of a series that no detail index sees.

Acts: unless the user fixed the look-ahead, or cut the series there.
Adds: their second-order effect, to mu^2, zeta^2 and the signed estimate. It is put on the
first-order indices of the unused modes in view, since marking those brings further modes into view.

Fine modes of the variance s^2 add c s^2 S(v, w) to B(v, w). For diffusion, the *sensitivity*
S(v, w) is the integral of E[grad v . grad w] / a_0. The factor c is 1 / dim for isotropic modes, 1
for layers across the flow and 0 for layers along it. The later half of the modes in view, the
*probes*, tell which: their effect is known from the solutions and the indicators.
"""

import numpy as np

from ... import fitted
from ...arrays import Floats
from ...estimation.residuals import Indicators
from ...parallel import total
from ...stochastic.monomials import last
from ..residuals import ChaosResiduals

_TINY_SHARE = 1e-9  # of the unseen variance; it matters only if all modes in view have none


def added(r: ChaosResiduals, so_far: Indicators) -> Indicators | None:
    """The unseen modes' errors if they count; and in any case their `rates`, per unit variance."""
    details, spectrum = r.detail_indices, r.system.model.spectrum
    if not (details.counted or details.ignored):
        return None
    values = [solution.values for solution in r.solutions]
    sensitivities = r.operator.sensitivities(values, details.parameters)
    probes = spectrum.later_half(min(details.parameters, spectrum.last))
    probe_variance = details.tails[probes.start - 1] - details.tails[probes.stop - 1]

    # These arrays have an entry for each solution.
    probe_rates = _ratio(_energies_in(r, probes), probe_variance)
    measured_c = _ratio(probe_rates, sensitivities.of_means)
    isotropic_c = 1 / r.system.grid.dim
    rates = np.maximum(measured_c, isotropic_c) * np.abs(np.diag(sensitivities.pairs))
    # Modes in a load or a reaction term have no sensitivity. They act no more than the probes do.
    rates = np.maximum(rates, probe_rates)
    if not details.counted:
        return Indicators(rates=rates)

    # Only the signed estimate trusts a small c, and only as far as the mesh resolves the probes.
    doubt = fitted.UNRESOLVED_DOUBT * _unresolved_variance(r, probes) / max(probe_variance, 1e-300)
    c = max(measured_c.mean(), min(doubt, 1) / r.system.grid.dim)
    # If that is more than was measured, the probes' own effect was understated too.
    weighted_variance = c * details.counted + (c - measured_c.mean()) * probe_variance
    # S(u, z); without a goal, S(u, u).
    sensitivity = sensitivities.pairs.item() if r.dual is None else sensitivities.pairs[0, 1]
    signed = weighted_variance * sensitivity / r.comm.size  # the ranks' contributions are summed

    squares = details.counted * rates
    if details.parameters >= spectrum.last:  # no step can bring further modes into view
        return Indicators(floor=squares, signed=signed, rates=rates)
    return Indicators(indices=np.outer(squares, _candidate_shares(r)), signed=signed, rates=rates)


def _ratio(numerators: Floats, denominators: Floats | float) -> Floats:
    """Their quotients, or zero where a denominator is not positive."""
    return numerators / np.where(denominators > 0, denominators, np.inf)


def _energies_in(r: ChaosResiduals, modes: range) -> Floats:
    """For each solution, the energy of its terms of first order in these modes.

    An index in the set gives its part of the energy, and a candidate its squared indicator.
    """
    before_series = r.system.model.spectrum.last_before_series
    # An index ends with its last parameter. Any degrees before the series are allowed, as a mode
    # may act only together with a listed parameter that multiplies it.
    is_first_order = [
        len(index) in modes and sum(index[before_series:]) == 1
        for index in (*r.operator.indices, *r.detail_indices.candidates)
    ]
    by_index = [np.append(r.primal.energies, r.index_errors.primal_squares)]
    if r.dual is not None:
        by_index.append(np.append(r.dual.energies, r.index_errors.dual_squares))
    return np.array(by_index)[:, is_first_order].sum(axis=1)


def _unresolved_variance(r: ChaosResiduals, modes: range) -> float:
    """The variance of these modes of the first series that the mesh does not resolve. Collective.

    It is a mean over the domain.
    """
    sampler, volumes = r.system.samples, r.system.grid.volumes
    first_series = min(r.system.model.spectrum.series)
    contribution = 0.0
    for term, samples in sampler(first_series, r.detail_indices.parameters).items():
        if last(term) in modes:
            contribution += float(sampler.size(term) ** 2 * samples.misfit @ volumes)
    integral, volume = total(r.comm, [contribution, volumes.sum()])
    return float(integral / volume)


def _candidate_shares(r: ChaosResiduals) -> Floats:
    """Each candidate's share in the unseen modes' error.

    The indices e_m of the unused modes in view share it by their variances. The others get none.
    """
    details = r.detail_indices
    variances = np.append(0, np.maximum(-np.diff(details.tails), 0))  # by parameter, from 1 on
    last_used = max(r.operator.indices.num_parameters, r.system.model.spectrum.last_before_series)
    variances[: last_used + 1] = 0
    variances[details.parameters] += _TINY_SHARE * details.counted
    weights = np.array([variances[len(k)] if sum(k) == 1 else 0.0 for k in details.candidates])
    return weights / weights.sum()

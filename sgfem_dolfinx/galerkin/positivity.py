"""The check that a coefficient stays positive."""

import functools
import math

from mpi4py import MPI

import numpy as np

from ..errors import InputError, place
from ..parallel import collective
from ..stochastic.distributions import Distribution
from ..stochastic.gauss_rules import gauss_rule
from .samples import Sampler

#: The largest chance of a coefficient that is not positive at a point, for a series.
NEGLIGIBLE_CHANCE = 1e-6
_ROUNDING = 1e-10


def chance_of_zero(sample: Sampler, parameters: int) -> float | None:
    """None if the first `parameters` parameters cannot bring the coefficient down to zero at any
    quadrature point or vertex; else a bound on the chance that they do. Collective.

    Enough modes of most series reach zero if all take their worst values at once. That is let pass
    while exp(-a_0^2 / (2 s^2)) is negligible, where s^2 sums the modes' sub-Gaussian variances.

    Raises:
        InputError: Otherwise.
    """
    a, grid = sample.coefficient, sample.grid
    modes = a.modes(max(parameters, a.listed))
    mean, *others = sample(modes[-1])
    laws = [a.field.distribution(m) for m in modes[1:]]
    ranges = [np.array(law.support) - law.mean() for law in laws]
    floor = _ROUNDING * np.abs(mean.projected).mean(axis=1)
    reach = sum(np.abs(r).max() * each.extreme for r, each in zip(ranges, others, strict=True))
    failures, exponent = [], math.inf
    with collective(grid.comm):
        for _, points in sample.batches(np.flatnonzero(mean.extreme - reach <= floor)):
            values = a.values(points, modes)
            centre = next(values)
            least, variance = centre.copy(), np.full(centre.shape, 1e-200)
            for law, (low, high), mode in zip(laws, ranges, values, strict=True):
                least += np.minimum(low * mode, high * mode)
                variance += _sub_gaussian_variance(law) * mode**2
            margin = least - floor[points.cells]
            q, c = np.unravel_index(margin.argmin(), margin.shape)
            if margin[q, c] <= 0:
                exponent = min(
                    exponent, (np.maximum(centre, 0) ** 2 / variance)[margin <= 0].min() / 2
                )
                value = least[q, c] * (abs(least[q, c]) > floor[points.cells[c]]) + 0.0
                x, size = points.x[: grid.dim, q, c], np.ptp(points.x[:, :, c], axis=1).max()
                failures.append((value, (x * (np.abs(x) > 1e-9 * size)).tolist()))
    if not (failures := grid.comm.allreduce(sorted(failures)[:1])):
        return None
    chance = math.exp(-min(grid.comm.allreduce(exponent, op=MPI.MIN), 690))
    if laws and not a.listed and chance < NEGLIGIBLE_CHANCE:
        return chance
    value, x = min(failures)
    cause = f" as its first {len(laws)} parameter(s) vary" if laws else ""
    raise InputError(
        f"the coefficient must stay positive, but reaches {value:.6g} at {place(x)}{cause}"
    )


@functools.lru_cache(maxsize=2048)
def _sub_gaussian_variance(law: Distribution) -> float:
    """The least s^2 with E exp(t (y - E y)) <= exp(s^2 t^2 / 2); for a uniform law, Var y."""
    nodes, weights = gauss_rule(law, 64)
    t = np.outer([-1, 1], np.geomspace(1e-2, 1e2, 80)).ravel() / law.std()
    with np.errstate(divide="ignore"):
        logs = np.logaddexp.reduce(np.log(weights) + np.outer(t, nodes - law.mean()), axis=1)
    return float(max(law.std() ** 2, np.max(2 * logs / t**2)))

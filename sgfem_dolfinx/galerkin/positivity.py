"""The check that an affine coefficient stays positive, or all but surely does."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..arrays import Floats
from ..errors import InputError, LimitError, place
from ..parallel import collective
from ..stochastic.coupling import Coupling
from ..stochastic.distributions import Distribution
from ..stochastic.tails import chance_below_zero, sub_gaussian_variance
from .samples import Sampler

#: The largest chance that is let pass, at any point.
NEGLIGIBLE_CHANCE = 1e-6
#: The deviations between the mean and zero past which the chance is negligible for any law.
SAFE_DISTANCE = 5.3
# Nearer than this, a coefficient that merely touches zero already has a wild reciprocal.
_LEAST_DISTANCE = 4
_ROUNDING, _POINTS = 1e-10, 16


@dataclass(frozen=True, eq=False)
class Risk:
    """The points at which a coefficient is likeliest not to be positive; the same on all ranks."""

    #: The least value at any point, and where that is.
    least: float
    where: str
    #: a_0 at the points, and the modes there: (modes, points).
    centre: Floats
    modes: Floats
    laws: list[Distribution]
    #: The variance of the further modes.
    rest: float
    #: The factor on the modes at which their worst case is zero.
    tolerable: float

    def _chance(self, scale: float, rest: float) -> float:
        if self.centre.min() <= 0:
            return 1.0
        found = chance_below_zero(self.centre / scale, self.modes, self.laws, rest)
        return float(found.max())

    @cached_property
    def chance(self) -> float:
        """That of a <= 0 at the worst point, with the further modes."""
        return self._chance(1, self.rest)

    def _passes(self, scale: float, rest: float) -> bool:
        variance = [sub_gaussian_variance(law) for law in self.laws] @ self.modes**2 + rest
        is_far = np.all(self.centre > _LEAST_DISTANCE * scale * np.sqrt(variance))
        return bool(is_far) and self._chance(scale, rest) < NEGLIGIBLE_CHANCE

    def advice(self) -> str:
        """The largest deviation that would do, and the way to a larger one."""
        low, high = 0.0, 1.0
        for _ in range(10):
            middle = (low + high) / 2
            low, high = (middle, high) if self._passes(middle, self.rest) else (low, middle)
        scale = 0.97 * max(low, self.tolerable * (not self.rest))
        variance = [law.std() ** 2 for law in self.laws] @ self.modes[:, 0] ** 2 + self.rest
        return (
            f"A deviation of at most {scale * math.sqrt(variance):.2g} there would do, "
            f"{scale:.0%} of the present one; for a larger one use fields.lognormal"
        )

    def check(self) -> None:
        """Raise `InputError` unless the chance is negligible for the modes at hand."""
        if self.laws and self._passes(1, 0.0):
            return
        reaches = f"reaches {self.least:.6g}" if self.least > -math.inf else "can take any value"
        cause = f" as its first {len(self.laws)} parameter(s) vary" if self.laws else ""
        advice = f". {self.advice()}" if self.laws and self.centre.min() > 0 else ""
        raise InputError(
            f"the coefficient must stay positive, but {reaches} at {self.where}{cause}{advice}"
        )

    def check_operator(self, coupling: Coupling) -> None:
        """Raise `LimitError` if a_0 + the sum of a_m G_m is not positive at one of the points."""
        from scipy.sparse.linalg import eigsh

        rows, modes, columns, values = coupling.entries
        kept = modes <= len(self.modes)
        for factors in np.unique(np.vstack([self.centre, self.modes]).T, axis=0):
            entries = (
                values[kept] * factors[modes[kept]] / factors[0],
                (rows[kept], columns[kept]),
            )
            matrix, start = sparse.csr_array(entries, coupling.shape), np.ones(coupling.shape[0])
            if eigsh(matrix, 1, which="SA", v0=start, tol=1e-3)[0][0] <= 0:
                raise LimitError(
                    "polynomials of so high a degree reach the rare parameters at which the "
                    f"coefficient is not positive, near {self.where}; loosen the tolerance, or use "
                    "fields.lognormal"
                )


def risk_of_zero(sample: Sampler, parameters: int, rest: float = 0.0) -> Risk | None:
    """None if the first `parameters` parameters cannot bring the coefficient down to zero at any
    quadrature point or vertex. Further modes of variance `rest` help them.

    Collective.
    """
    a, grid = sample.coefficient, sample.grid
    modes = a.modes(max(parameters, a.listed))
    mean, *others = sample(modes[-1])
    laws = [a.field.distribution(m) for m in modes[1:]]
    ranges = [np.clip(np.subtract(law.support, law.mean()), -1e150, 1e150) for law in laws]
    floor = _ROUNDING * np.abs(mean.projected).mean(axis=1) + SAFE_DISTANCE * rest**0.5
    reach = sum(np.abs(r).max() * each.extreme for r, each in zip(ranges, others, strict=True))
    failures, worst, tolerable = [], [np.zeros((len(modes) + 1, 0))], 1.0
    with collective(grid.comm):
        for _, points in sample.batches(np.flatnonzero(mean.extreme - reach <= floor)):
            values = np.array(list(a.values(points, modes)))
            least, variance = values[0].copy(), np.full(values[0].shape, rest + 1e-200)
            for law, (low, high), mode in zip(laws, ranges, values[1:], strict=True):
                least += np.minimum(low * mode, high * mode)
                variance += sub_gaussian_variance(law) * mode**2
            if not (fails := least <= floor[points.cells]).any():
                continue
            q, c = np.unravel_index((least - floor[points.cells]).argmin(), least.shape)
            value = least[q, c] * (abs(least[q, c]) > floor[points.cells[c]]) + 0.0
            x, size = points.x[: grid.dim, q, c], np.ptp(points.x[:, :, c], axis=1).max()
            failures.append(
                (value if value > -1e100 else -math.inf, (x * (np.abs(x) > 1e-9 * size)).tolist())
            )
            centre = values[0, fails]
            tolerable = min(tolerable, (centre / np.maximum(centre - least[fails], 1e-200)).min())
            worst.append(_nearest(np.vstack([centre / np.sqrt(variance[fails]), values[:, fails]])))
    if not (failures := grid.comm.allreduce(sorted(failures)[:1])):
        return None
    _, centre, *found = _nearest(np.hstack(grid.comm.allgather(_nearest(np.hstack(worst)))))
    (value, x), tolerable = min(failures), min(grid.comm.allgather(tolerable))
    return Risk(
        value, place(x), centre, np.reshape(found, (-1, len(centre))), laws, rest, tolerable
    )


def _nearest(columns: Floats) -> Floats:
    """Those with the least first entry."""
    return columns[:, np.argsort(columns[0], kind="stable")[:_POINTS]]

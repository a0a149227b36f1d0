"""The check that the form's margins stay positive, or all but surely do."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints
from ..errors import InputError, LimitError, place
from ..parallel import collective
from ..stochastic.coupling import Coupling
from ..stochastic.distributions import Distribution
from ..stochastic.monomials import Monomial, fixed
from ..stochastic.tails import chance_below_zero, sub_gaussian_variance
from .margins import Margin
from .samples import Sampler, Samples

#: The largest chance that is let pass, at any point.
NEGLIGIBLE_CHANCE = 1e-6
#: The deviations between the mean and zero past which the chance is negligible for any law.
SAFE_DISTANCE = 5.3
# Nearer than this, a coefficient that merely touches zero already has a wild reciprocal.
_LEAST_DISTANCE = 4
_ROUNDING, _POINTS = 1e-10, 16
_RARE = 4.75  # the deviations at which a normal law has the negligible chance left
_MOST_FROZEN = 10


@dataclass(frozen=True, eq=False)
class Risk:
    """The points at which a margin is likeliest not to be positive; the same on all ranks."""

    #: The margin's name, and the words that say which parameters vary.
    name: str
    cause: str
    #: The least value at any point, and where that is.
    least: float
    where: str
    #: a_0 at the points, and the modes there: (modes, points).
    centre: Floats
    modes: Floats
    parameters: list[int]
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
            f"{scale:.0%} of the present one; for a larger one use fields.lognormal or a "
            "log-normal law"
        )

    def check(self) -> None:
        """Raise `InputError` unless the chance is negligible for the modes at hand."""
        if self.laws and self._passes(1, 0.0):
            return
        reaches = f"reaches {self.least:.6g}" if self.least > -math.inf else "can take any value"
        advice = f". {self.advice()}" if self.laws and self.centre.min() > 0 else ""
        raise InputError(
            f"{self.name} must stay positive, but {reaches} at {self.where}{self.cause}{advice}"
        )

    def check_operator(self, coupling: Coupling) -> None:
        """Raise `LimitError` if a_0 + the sum of a_m G_m is not positive at one of the points."""
        from scipy.sparse.linalg import eigsh

        rows, modes, columns, values = coupling.entries
        terms = [(), *((m,) for m in self.parameters)]
        for column in np.unique(np.vstack([self.centre, self.modes]).T, axis=0):
            own = dict(zip(terms, column / column[0], strict=True))
            factors = np.array([own.get(term, 0.0) for term in coupling.terms])
            entries = (values * factors[modes], (rows, columns))
            matrix, start = sparse.csr_array(entries, coupling.shape), np.ones(coupling.shape[0])
            if eigsh(matrix, 1, which="SA", v0=start, tol=1e-3)[0][0] <= 0:
                raise LimitError(
                    "polynomials of so high a degree reach the rare parameters at which "
                    f"{self.name} is not positive, near {self.where}; loosen the tolerance, or use "
                    "fields.lognormal"
                )


def risks_of_zero(
    sample: Sampler, margin: Margin, parameters: int, rest: float = 0.0
) -> list[Risk]:
    """Empty if the first `parameters` parameters cannot bring the margin down to zero at any
    quadrature point or vertex. Further modes of variance `rest` help them. Collective.

    Of parameters that multiply each other, all but the last are frozen at each end in turn.
    """
    model, parameters = sample.model, max(parameters, sample.model.parameters.listed)
    found = {k: sample(k, parameters) for k in margin.inputs}
    extremes = {k: {term: each.extreme for term, each in own.items()} for k, own in found.items()}
    bounds = margin.bounds({k: {t: abs(v) for t, v in own.items()} for k, own in extremes.items()})
    centre = margin.of({k: {(): own[()]} for k, own in extremes.items()})[()]
    floor = SAFE_DISTANCE * rest**0.5 * np.abs(margin.slope) + np.zeros_like(centre)
    if margin.weights is None:
        floor += _ROUNDING * np.abs(found[margin.input][()].projected).mean(axis=1)
    widths = {m: np.abs(_range(model.law(m))).max() for term in bounds for m in term}
    reach = sum(min(math.prod(widths[m] for m in t), 1e150) * v for t, v in bounds.items() if t)
    cells = np.flatnonzero(centre * (1 - _ROUNDING) - reach <= floor)
    frozen = sorted({m for term in bounds for m in term[:-1]})
    if len(frozen) > _MOST_FROZEN:
        raise LimitError(
            f"{margin.name} has products of {len(frozen)} parameters with others; its sign can be "
            f"checked for {_MOST_FROZEN}"
        )
    ends = itertools.product(*(model.law(m).reach(_RARE) for m in frozen))
    corners = (dict(zip(frozen, corner, strict=True)) for corner in ends)
    risks = (_risk(sample, margin, found, corner, cells, floor, rest) for corner in corners)
    return [risk for risk in risks if risk is not None]


def _range(law: Distribution) -> Floats:
    """That of y - E y. A log-normal law never comes near its lower end."""
    ends = np.clip(np.subtract(law.support, law.mean()), -1e150, 1e150)
    return ends if ends[0] == -1e150 else np.array([law.reach()[0], ends[1]])


def _risk(
    sample: Sampler,
    margin: Margin,
    terms: dict[int, dict[Monomial, Samples]],
    corner: dict[int, float],
    cells: Ints,
    floor: Floats,
    rest: float,
) -> Risk | None:
    model, grid = sample.model, sample.grid
    every = sorted({m for own in terms.values() for term in own for m in term})
    free = [m for m in every if m not in corner]
    laws = [model.law(m) for m in free]
    failures, worst, tolerable = [], [np.zeros((len(free) + 2, 0))], 1.0
    with collective(grid.comm):
        for _, points in sample.batches(cells):
            inputs = {
                k: dict(zip(own, model.inputs[k].values(points, list(own)), strict=True))
                for k, own in terms.items()
            }
            polynomial = margin.of(inputs, points.cells)
            affine = fixed(polynomial, corner)
            parts = (affine.get(term, 0.0) for term in [(), *((m,) for m in free)])
            values = np.array([np.broadcast_to(part, points.x.shape[1:]) for part in parts])
            least, variance = values[0].copy(), np.full(values[0].shape, rest + 1e-200)
            for law, mode in zip(laws, values[1:], strict=True):
                least += np.minimum(*(end * mode for end in _range(law)))
                variance += sub_gaussian_variance(law) * mode**2
            own = np.maximum(floor[points.cells], _ROUNDING * np.abs(values[0]))
            # Only the coefficient itself may not vanish for good, as a film's may on some facets.
            fails = (least <= own) & ((margin.weights is None) | (least < 0) | values.any(axis=0))
            if not fails.any():
                continue
            q, c = np.unravel_index(np.where(fails, least - own, np.inf).argmin(), least.shape)
            value = least[q, c] * (abs(least[q, c]) > own[q, c]) + 0.0
            x, size = points.x[: grid.dim, q, c], np.ptp(points.x[:, :, c], axis=1).max()
            slopes = (np.broadcast_to(polynomial.get((m,), 0.0), least.shape)[q, c] for m in every)
            dips = [-min(s * model.law(m).reach()) for m, s in zip(every, slopes, strict=True)]
            blamed = [m for m, dip in zip(every, dips, strict=True) if dip > 0.7 * max(dips)]
            where = (x * (np.abs(x) > 1e-9 * size)).tolist()
            failures.append((value if value > -1e100 else -math.inf, where, blamed))
            centre = values[0, fails]
            tolerable = min(tolerable, (centre / np.maximum(centre - least[fails], 1e-200)).min())
            worst.append(_nearest(np.vstack([centre / np.sqrt(variance[fails]), values[:, fails]])))
    if not (failures := grid.comm.allreduce(sorted(failures)[:1])):
        return None
    _, centre, *found = _nearest(np.hstack(grid.comm.allgather(_nearest(np.hstack(worst)))))
    (value, x, blamed), tolerable = min(failures), min(grid.comm.allgather(tolerable))
    modes = np.reshape(found, (-1, len(centre)))
    cause = f" as its first {len(every)} parameter(s) vary" if every else ""
    if blamed and blamed[-1] <= len(model.named.numbers):
        cause = f" over the range of {', '.join(map(model.parameters.name, blamed))}"
    return Risk(margin.name, cause, value, place(x), centre, modes, free, laws, rest, tolerable)


def _nearest(columns: Floats) -> Floats:
    """Those with the least first entry."""
    return columns[:, np.argsort(columns[0], kind="stable")[:_POINTS]]

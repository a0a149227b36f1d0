"""The check that the form stays coercive, or all but surely does."""

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Floats
from ..errors import InputError, LimitError, place
from ..model import Model
from ..parallel import collective
from ..stochastic.coupling import Coupling
from ..stochastic.distributions import Distribution
from ..stochastic.monomials import Monomial, fixed
from ..stochastic.tails import chance_below_zero, sub_gaussian_variance
from .margins import Margin
from .samples import Sampler

#: The largest chance that is let pass, at any point.
NEGLIGIBLE_CHANCE = 1e-6
#: The deviations between the mean and zero past which the chance is negligible for any law.
SAFE_DISTANCE = 5.3
#: What messages call b_v of `soft_functions`.
SOFTEST = "the energy of the form's softest function, over its mean,"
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
        """Zero must be some deviations away: of all modes, or of the unbounded ones alone while
        the others are at their worst."""
        variances = np.array([[sub_gaussian_variance(law)] for law in self.laws]) * self.modes**2
        ranges = np.array([_range(law) for law in self.laws])
        drops = -np.minimum(ranges[:, :1] * self.modes, ranges[:, 1:] * self.modes)
        is_bounded = drops < 1e100
        of_all = _LEAST_DISTANCE * np.sqrt(variances.sum(axis=0) + rest)
        of_unbounded = _LEAST_DISTANCE * np.sqrt(variances.sum(axis=0, where=~is_bounded) + rest)
        needed = np.minimum(of_all, drops.sum(axis=0, where=is_bounded) + of_unbounded)
        is_far = np.all(self.centre * (1 - 2 * _ROUNDING) > scale * needed)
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


class _Probes(NamedTuple):
    """Something that must stay positive, at some points of some cells."""

    #: The points, (dim, points, cells).
    x: Floats
    #: Its coefficients there, each (points, cells).
    terms: Mapping[Monomial, Floats]
    #: By cell, the value that counts as zero.
    floor: Floats


class _Subject(NamedTuple):
    """What a `Risk` is about."""

    name: str
    #: Its monomials.
    terms: Collection[Monomial]
    #: Gives this rank's probes anew on each call.
    probes: Callable[[], Iterable[_Probes]]
    #: Whether it may be zero in places whatever the parameters are, as a film may on some facets.
    may_vanish: bool = True
    #: The variance of further modes.
    rest: float = 0.0


def risks_of_zero(
    sample: Sampler, margin: Margin, parameters: int, rest: float = 0.0
) -> list[Risk]:
    """Empty if the first `parameters` parameters cannot bring the margin down to zero at any
    quadrature point or vertex. Further modes of variance `rest` help them. Collective."""
    model, dim = sample.model, sample.grid.dim
    samples = sample(margin.input, max(parameters, model.parameters.listed))
    least_mean = least_of_mean(sample, margin)
    floor = np.full(len(margin.cells), SAFE_DISTANCE * rest**0.5)
    if margin.is_coefficient:
        floor += _ROUNDING * np.abs(samples[()].projected).mean(axis=1)
    reach = np.zeros(len(margin.cells))
    for term in samples.keys() - {()}:
        widest = math.prod(np.abs(_range(model.law(m))).max() for m in term)
        reach += min(widest, 1e150) * np.abs(samples[term].extreme[margin.cells])
    suspects = np.flatnonzero(least_mean * (1 - _ROUNDING) - reach <= floor)

    def probes() -> Iterator[_Probes]:
        for batch, points in sample.batches(margin.cells[suspects]):
            values = model.inputs[margin.input].values(points, list(samples))
            terms = margin.of(dict(zip(samples, values, strict=True)), suspects[batch])
            yield _Probes(points.x[:dim], terms, floor[suspects[batch]])

    return _risks(model, _Subject(margin.name, samples, probes, not margin.is_coefficient, rest))


def least_of_mean(sample: Sampler, margin: Margin) -> Floats:
    """The least value of a margin's mean on each of its cells. Collective."""
    samples = sample(margin.input, 0)[()]
    extreme = samples.extreme[margin.cells]
    if margin.sign < 0:  # the input's largest value is about as far above its mean
        extreme = 2 * sample.scheme.means(samples.projected)[margin.cells] - extreme
    return margin.of({(): extreme})[()]


def risks_of_soft_functions(
    model: Model, energies: Mapping[Monomial, Floats], peaks: Floats
) -> list[Risk]:
    """Empty if these `energies`, each (functions,), stay positive. Collective.

    `peaks`, (functions, dim), says where each function is largest.
    """
    terms = {term: values[None] for term, values in energies.items()}
    probes = _Probes(peaks.T[:, None], terms, np.zeros(len(peaks)))
    return _risks(model, _Subject(SOFTEST, terms, lambda: [probes]))


def _range(law: Distribution) -> Floats:
    """That of y - E y. A log-normal law never comes near its lower end."""
    ends = np.clip(np.subtract(law.support, law.mean()), -1e150, 1e150)
    return ends if ends[0] == -1e150 else np.array([law.reach()[0], ends[1]])


def _risks(model: Model, subject: _Subject) -> list[Risk]:
    """Of parameters that multiply each other, all but the last are frozen at each end in turn."""
    frozen = sorted({m for term in subject.terms for m in term[:-1]})
    if len(frozen) > _MOST_FROZEN:
        raise LimitError(
            f"{subject.name} has products of {len(frozen)} parameters with others; its sign can be "
            f"checked for {_MOST_FROZEN}"
        )
    ends = itertools.product(*(model.law(m).reach(_RARE) for m in frozen))
    risks = (_risk(model, subject, dict(zip(frozen, corner, strict=True))) for corner in ends)
    return [risk for risk in risks if risk is not None]


def _risk(model: Model, subject: _Subject, corner: dict[int, float]) -> Risk | None:
    comm, every = model.grid.comm, sorted({m for term in subject.terms for m in term})
    free = [m for m in every if m not in corner]
    laws = [model.law(m) for m in free]
    failures, worst, tolerable = [], [np.zeros((len(free) + 2, 0))], 1.0
    with collective(comm):
        for probes in subject.probes():
            affine, shape = fixed(probes.terms, corner), probes.x.shape[1:]
            parts = (affine.get(term, 0.0) for term in [(), *((m,) for m in free)])
            values = np.array([np.broadcast_to(part, shape) for part in parts])
            least, variance = values[0].copy(), np.full(shape, subject.rest + 1e-200)
            for law, mode in zip(laws, values[1:], strict=True):
                least += np.minimum(*(end * mode for end in _range(law)))
                variance += sub_gaussian_variance(law) * mode**2
            zero = np.maximum(probes.floor, _ROUNDING * np.abs(values[0]))
            fails = least <= zero
            if subject.may_vanish:
                fails &= values.any(axis=0)
            if not fails.any():
                continue
            q, c = np.unravel_index(np.where(fails, least - zero, np.inf).argmin(), shape)
            value = least[q, c] if abs(least[q, c]) > zero[q, c] else 0.0
            x, size = probes.x[:, q, c], np.ptp(probes.x[:, :, c], axis=1).max()
            slopes = (np.broadcast_to(probes.terms.get((m,), 0.0), shape)[q, c] for m in every)
            dips = [-min(s * model.law(m).reach()) for m, s in zip(every, slopes, strict=True)]
            blamed = [m for m, dip in zip(every, dips, strict=True) if dip > 0.7 * max(dips)]
            where = np.where(np.abs(x) > 1e-9 * size, x, 0.0).tolist()
            failures.append((value if value > -1e100 else -math.inf, where, blamed))
            centre = values[0, fails]
            tolerable = min(tolerable, (centre / np.maximum(centre - least[fails], 1e-200)).min())
            worst.append(_nearest(np.vstack([centre / np.sqrt(variance[fails]), values[:, fails]])))
    if not (failures := comm.allreduce(sorted(failures)[:1])):
        return None
    _, centre, *columns = _nearest(np.hstack(comm.allgather(_nearest(np.hstack(worst)))))
    (value, x, blamed), tolerable = min(failures), min(comm.allgather(tolerable))
    modes = np.reshape(columns, (-1, len(centre)))
    cause = f" as its first {len(every)} parameter(s) vary" if every else ""
    if blamed and blamed[-1] <= len(model.named.numbers):
        cause = f" over the range of {', '.join(map(model.parameters.name, blamed))}"
    name, rest = subject.name, subject.rest
    return Risk(name, cause, value, place(x), centre, modes, free, laws, rest, tolerable)


def _nearest(columns: Floats) -> Floats:
    """Those with the least first entry."""
    return columns[:, np.argsort(columns[0], kind="stable")[:_POINTS]]

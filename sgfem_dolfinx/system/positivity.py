"""Finds the points at which an energy that must stay positive can reach zero.

An energy is a polynomial in the centred parameters y_m - E y_m, affine in each. Where parameters
multiply each other, all but the last are *frozen* at an end of their range. What is left is
a_0 + the sum of (y_m - E y_m) a_m, whose least value is plain. All is collective.
"""

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Mask
from ..errors import LimitError, place
from ..model import Model
from ..parallel import collective
from ..stochastic.monomials import Monomial, fixed
from ..stochastic.tails import sub_gaussian_variance
from .margins import Margin
from .risk import HUGE, RARE, ROUNDING, SAFE_DISTANCE, Risk, deviation_range
from .samples import Sampler
from .soft_functions import Corner

#: What messages call the energy of a soft function.
SOFTEST = "the energy of the form's softest function, over its mean,"
_KEPT_POINTS = 16
_MOST_FROZEN = 10  # all combinations of their ends are tried


class _Probes(NamedTuple):
    """An energy at some points of some cells."""

    #: The points, (dim, points, cells).
    x: Floats
    #: The coefficient of each of its terms there, (points, cells).
    terms: Mapping[Monomial, Floats]
    #: For each cell, the value that counts as zero.
    floor: Floats


class _Energy(NamedTuple):
    """Something that must stay positive."""

    name: str
    terms: Collection[Monomial]
    #: Gives this rank's probes, anew on each call.
    probes: Callable[[], Iterable[_Probes]]
    #: Whether it may be zero in places whatever the parameters are, as a film may on some facets.
    may_vanish: bool = True
    #: The variance of the further modes of a series.
    rest: float = 0.0


class _Failure(NamedTuple):
    """A point at which an energy can reach zero. The least of these is the one to report."""

    least: float
    x: list[float]
    #: The parameters that lower it most.
    blamed: list[int]


def risks_of_zero(
    sampler: Sampler, margin: Margin, parameters: int, rest: float = 0.0
) -> list[Risk]:
    """Empty if the first `parameters` parameters cannot bring the margin down to zero at any
    quadrature point or vertex. Further modes of variance `rest` help them."""
    model, dim = sampler.model, sampler.grid.dim
    samples = sampler(margin.input, max(parameters, model.parameters.listed))
    floor = np.full(len(margin.cells), SAFE_DISTANCE * rest**0.5)
    if margin.is_coefficient:
        floor += ROUNDING * np.abs(samples[()].projected).mean(axis=1)
    # A bound by cell spares most cells the look at their points.
    greatest_drop = np.zeros(len(margin.cells))
    for term in samples.keys() - {()}:
        widest = math.prod(np.abs(deviation_range(model.law(m))).max() for m in term)
        greatest_drop += min(widest, HUGE) * np.abs(samples[term].extreme[margin.cells])
    bound = least_of_mean(sampler, margin) * (1 - ROUNDING) - greatest_drop
    suspects = np.flatnonzero(bound <= floor)

    def probes() -> Iterator[_Probes]:
        for batch, points in sampler.batches(margin.cells[suspects]):
            values = model.inputs[margin.input].values(points, list(samples))
            terms = margin.of(dict(zip(samples, values, strict=True)), suspects[batch])
            yield _Probes(points.x[:dim], terms, floor[suspects[batch]])

    energy = _Energy(margin.name, samples, probes, may_vanish=not margin.is_coefficient, rest=rest)
    frozen = _frozen(energy)
    if len(frozen) > _MOST_FROZEN:
        raise LimitError(
            f"{margin.name} has products of {len(frozen)} parameters with others; its sign can be "
            f"checked for {_MOST_FROZEN}"
        )
    all_ends = itertools.product(*(model.law(m).reach(RARE) for m in frozen))
    risks = (_risk(model, energy, dict(zip(frozen, ends, strict=True))) for ends in all_ends)
    return [risk for risk in risks if risk is not None]


def least_of_mean(sampler: Sampler, margin: Margin) -> Floats:
    """The least value of a margin's mean on each of its cells."""
    samples = sampler(margin.input, 0)[()]
    extreme = samples.extreme[margin.cells]
    if margin.sign < 0:  # the input's largest value is about as far above its mean
        extreme = 2 * sampler.scheme.means(samples.projected)[margin.cells] - extreme
    return margin.of({(): extreme})[()]


def risks_of_soft_functions(
    model: Model, energies: Mapping[Monomial, Floats], peaks: Floats, worst: Corner
) -> list[Risk]:
    """Empty if the energies of some functions stay positive.

    Args:
        model: The problem.
        energies: The coefficient of each term, for each function.
        peaks: Where each function is largest, (functions, dim).
        worst: The parameters at which the softest is softest. Frozen ones take those ends.
    """
    terms = {term: values[None] for term, values in energies.items()}
    probes = _Probes(x=peaks.T[:, None], terms=terms, floor=np.zeros(len(peaks)))
    energy = _Energy(SOFTEST, terms, lambda: [probes])
    corner = {}
    for m in _frozen(energy):
        low, high = model.law(m).reach(RARE)
        corner[m] = high if worst.get(m, 0) > 0 else low
    risk = _risk(model, energy, corner)
    return [] if risk is None else [risk]


def _frozen(energy: _Energy) -> list[int]:
    """The parameters that some term multiplies by a later one."""
    return sorted({m for term in energy.terms for m in term[:-1]})


def _risk(model: Model, energy: _Energy, corner: Corner) -> Risk | None:
    """The risk with the frozen parameters at the `corner`; None if the energy stays positive."""
    comm = model.grid.comm
    parameters = sorted({m for term in energy.terms for m in term})
    free = [m for m in parameters if m not in corner]
    failures, tolerable = [], 1.0
    failing_points = [np.zeros((1 + len(free), 0))]
    with collective(comm):
        for probes in energy.probes():
            coefficients = _affine_coefficients(probes, corner, free)
            least = _least_value(model, coefficients, free)
            zero = np.maximum(probes.floor, ROUNDING * np.abs(coefficients[0]))
            fails = least <= zero
            if energy.may_vanish:
                fails &= coefficients.any(axis=0)
            if fails.any():
                failures.append(_worst_failure(model, probes, parameters, least, zero, fails))
                centre = coefficients[0, fails]
                factors = centre / np.maximum(centre - least[fails], 1e-200)
                tolerable = min(tolerable, factors.min())
                failing_points.append(_likeliest(model, coefficients[:, fails], free, energy.rest))
    failures = comm.allreduce(sorted(failures)[:1])
    if not failures:
        return None
    on_this_rank = _likeliest(model, np.hstack(failing_points), free, energy.rest)
    likeliest = _likeliest(model, np.hstack(comm.allgather(on_this_rank)), free, energy.rest)
    failure = min(failures)
    return Risk(
        name=energy.name,
        cause=_cause(model, parameters, failure.blamed),
        has_units=energy.name != SOFTEST,
        least=failure.least,
        where=place(failure.x),
        centre=likeliest[0],
        modes=likeliest[1:],
        parameters=free,
        laws=[model.law(m) for m in free],
        rest=energy.rest,
        tolerable=min(comm.allgather(tolerable)),
    )


def _affine_coefficients(probes: _Probes, corner: Corner, free: list[int]) -> Floats:
    """a_0 and then the a_m of the `free` parameters: (1 + modes, points, cells)."""
    affine, shape = fixed(probes.terms, corner), probes.x.shape[1:]
    terms = [(), *((m,) for m in free)]
    return np.array([np.broadcast_to(affine.get(term, 0.0), shape) for term in terms])


def _least_value(model: Model, coefficients: Floats, free: list[int]) -> Floats:
    """The least a_0 + the sum of (y_m - E y_m) a_m, given a_0 and the a_m as `coefficients`."""
    least = coefficients[0].copy()
    for m, mode in zip(free, coefficients[1:], strict=True):
        low, high = deviation_range(model.law(m))
        least += np.minimum(low * mode, high * mode)
    return least


def _likeliest(model: Model, coefficients: Floats, free: list[int], rest: float) -> Floats:
    """Of `coefficients` (1 + modes, points), those at the few points where a_0 is the fewest
    deviations above zero. Further modes have the variance `rest`."""
    variance = np.full(coefficients.shape[1], rest + 1e-200)
    for m, mode in zip(free, coefficients[1:], strict=True):
        variance += sub_gaussian_variance(model.law(m)) * mode**2
    distances = coefficients[0] / np.sqrt(variance)
    return coefficients[:, np.argsort(distances, kind="stable")[:_KEPT_POINTS]]


def _worst_failure(
    model: Model, probes: _Probes, parameters: list[int], least: Floats, zero: Floats, fails: Mask
) -> _Failure:
    """Among the probes that fail, the one whose `least` value is furthest below its `zero`. The
    arrays are (points, cells)."""
    point, cell = np.unravel_index(np.where(fails, least - zero, np.inf).argmin(), fails.shape)
    value = least[point, cell]
    if abs(value) <= zero[point, cell]:
        value = 0.0
    elif value < -(HUGE**0.5):
        value = -math.inf
    drops = {}
    for m in parameters:
        slope = np.broadcast_to(probes.terms.get((m,), 0.0), fails.shape)[point, cell]
        drops[m] = -min(slope * model.law(m).reach())
    blamed = [m for m, drop in drops.items() if drop > 0.7 * max(drops.values())]
    # The points lie a hair inside their cells, which a message need not show.
    x, cell_size = probes.x[:, point, cell], np.ptp(probes.x[:, :, cell], axis=1).max()
    return _Failure(value, np.where(np.abs(x) > 1e-9 * cell_size, x, 0.0).tolist(), blamed)


def _cause(model: Model, parameters: list[int], blamed: list[int]) -> str:
    """The words for what varies: the `blamed` parameters' names if the user gave them any."""
    if blamed and max(blamed) <= len(model.named.numbers):
        return f" over the range of {', '.join(map(model.parameters.name, blamed))}"
    return f" as its first {len(parameters)} parameter(s) vary" if parameters else ""

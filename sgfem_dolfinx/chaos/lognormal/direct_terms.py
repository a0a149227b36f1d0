"""What a log-normal field does to a quantity directly, in the degrees that no detail index has.

If a load or a goal holds the field, or the goal is an outflow, then Q~(y) has all degrees in all
modes even where u and z are exact. With the means of u and z it is a weighted sum of the field's
values, whose terms cost no solve.
"""

from collections import Counter
from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ...arrays import Floats, Ints
from ...data.functions import in_batches
from ...parallel import collective, total
from ...stochastic.indices import factors, from_factors
from ...stochastic.products import NEGLIGIBLE
from ..operator import Terms
from ..quantity import Correction
from ..solver import Solved
from .exponential_sums import missing_terms
from .loads import LogNormalExpansion
from .product import LogNormalProduct

_MODES, _DIRECTIONS, _SPLITS = 64, 16, 11


def with_direct_terms(
    correction: Correction, solved: Solved, number: int, error: float
) -> tuple[Correction, float]:
    """The correction with those terms, and the deviation of any that are too many to keep.

    Collective. `number` is the goal's.
    """
    level, system, model = solved.level, solved.level.system, solved.level.system.model
    if model.lognormal_input is None:
        return correction, 0.0
    goal = 1 + number
    source, functional = level.operator.source, level.operator.goals[number]
    assert isinstance(source, LogNormalExpansion) and isinstance(functional, LogNormalExpansion)
    u, z = system.space.halo.spread(np.array([solved.fields[i][0] for i in (0, goal)]))
    densities = [*source.densities(z), *functional.densities(u)]
    if (densities or functional.boundary) and isinstance(level.operator, LogNormalProduct):
        densities += level.operator.densities(u, z)
    a, spectrum = model.inputs[model.lognormal_input], model.spectrum
    most = min(spectrum.start + _MODES * len(spectrum.own), spectrum.defined)
    terms = a.terms(max(len(correction.laws), most))[1:] if densities else []
    if not terms:
        return correction, 0.0

    def modes() -> Iterator[Floats]:
        for reference, cells, _ in densities:
            for points in in_batches(system.grid, cells, reference):
                yield np.array([own.T.ravel() for own in a.values(points, terms)])

    weights = np.concatenate([own.weights.T.ravel() for own in densities])
    numbers = [m for (m,) in terms]
    position = {m: i for i, m in enumerate(numbers)}
    used = (factors(k) for k in (*correction.rows, *correction.plain.indices))
    known = {
        tuple(position[m] for m, n in own for _ in range(n))
        for own in used
        if all(m in position for m, _ in own)
    }
    lumped = _lumped(system.comm, weights, modes, len(terms))
    found, noise = system.comm.bcast(missing_terms(*lumped, known, NEGLIGIBLE * error))
    rows = [from_factors((numbers[i], n) for i, n in Counter(k).items()) for k in found]
    entries = (list(found.values()), (range(len(rows)), [0] * len(rows)))
    more = sparse.coo_array(entries, (len(rows), len(correction.columns)))
    return correction.extended([Terms(rows, more)], model, 0), noise


def _lumped(
    comm: MPI.Comm, weights: Floats, modes: Callable[[], Iterator[Floats]], count: int
) -> tuple[Floats, Floats]:
    """The weights and the modes' mean values, for some thousand clusters of points that are alike.

    Each round halves each cluster along the direction in which its modes vary most.
    """
    directions = np.random.default_rng(0).normal(size=(min(count, _DIRECTIONS), count))
    with collective(comm):
        views = np.hstack([directions @ batch for batch in modes()])
    sizes, labels = np.abs(weights), (weights > 0).astype(np.int64)

    def sums(labels: Ints, values: Floats, sizes: Floats, clusters: int) -> Floats:
        return np.array([np.bincount(labels, sizes * own, clusters) for own in values], dtype=float)

    for clusters in (2**n for n in range(1, _SPLITS + 1)):
        mass = total(comm, np.bincount(labels, sizes, clusters)) + 1e-300
        means, squares = (
            total(comm, sums(labels, views**n, sizes, clusters)) / mass for n in (1, 2)
        )
        widest = (squares - means**2).argmax(axis=0)[labels]
        labels = 2 * labels + (views[widest, np.arange(len(labels))] > means[widest, labels] + 1e-9)
    clusters, start = 2 ** (_SPLITS + 1), 0
    moments = np.zeros((count, clusters))
    with collective(comm):
        for batch in modes():
            own = slice(start, start := start + batch.shape[1])
            moments += sums(labels[own], batch, sizes[own], clusters)
    lumps = total(comm, np.bincount(labels, weights, clusters))
    return lumps[lumps != 0], total(comm, moments)[:, lumps != 0] / np.abs(lumps[lumps != 0])

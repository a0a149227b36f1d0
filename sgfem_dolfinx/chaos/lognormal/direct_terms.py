"""What a log-normal field does to a quantity directly, in the degrees that no detail index has.

If a load or a goal holds the field a, or the goal is an outflow, then the corrected quantity
Q~(y) = G(u) + F(z) - b(a; u, z) has all degrees in all modes, even where u and z are exact. With
the means of u and z in their place, it is a weighted sum of the field's values at the quadrature
points. The chaos terms of that sum are the *direct terms*, and they cost no solve.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ... import fitted
from ...arrays import Floats
from ...data.functions import in_batches
from ...stochastic.indices import Index, factors, from_factors
from ..operator import Terms
from ..quantity import Correction
from ..solver import Solved
from .clusters import clustered
from .exponential_sums import Powers, missing_terms
from .loads import Density, LogNormalExpansion
from .product import LogNormalProduct


def with_direct_terms(
    correction: Correction, solved: Solved, number: int, error: float
) -> tuple[Correction, float]:
    """The correction with the direct terms, and the deviation of any that are too many to keep.

    Collective.

    Args:
        correction: Q~ with the terms of the present and the detail indices.
        solved: The level and its solutions.
        number: The goal's position among the goals.
        error: The goal's estimated error. Terms that are negligible beside it are dropped.
    """
    system = solved.level.system
    model = system.model
    if model.lognormal_input is None:
        return correction, 0.0
    densities = _densities(solved, number)
    if not densities:
        return correction, 0.0
    field = model.inputs[model.lognormal_input]
    spectrum = model.spectrum
    reach = min(
        spectrum.last_before_series + fitted.DIRECT_MODES * len(spectrum.series), spectrum.defined
    )
    parameters = max(len(correction.laws), reach)
    terms = [term for term in field.terms(parameters) if term != ()]
    if not terms:
        return correction, 0.0
    modes = [m for (m,) in terms]

    # Both list the points by density, then by cell.
    weights = np.concatenate([density.weights.T.ravel() for density in densities])

    def mode_batches() -> Iterator[Floats]:
        for density in densities:
            for points in in_batches(system.grid, density.cells, density.reference):
                yield np.array([mode.T.ravel() for mode in field.values(points, terms)])

    clusters = clustered(system.comm, weights, mode_batches, len(modes))
    known = _as_powers([*correction.rows, *correction.plain.indices], modes)
    missing = missing_terms(
        clusters.weights, clusters.modes, known, budget=fitted.NEGLIGIBLE * error
    )
    missing = system.comm.bcast(missing)  # one rank decides, so that all keep the same terms
    coefficients = {_as_index(powers, modes): value for powers, value in missing.kept.items()}
    direct = Terms.of_polynomial(coefficients, len(correction.columns))
    return correction.extended([direct], model, 0), missing.deviation_left


def _densities(solved: Solved, number: int) -> list[Density]:
    """The parts of G(u) + F(z) - b(a; u, z) that hold the field, for the means of u and z.

    There are none if only b holds it and the goal is no outflow: Q then depends on the field only
    through u, whose degrees the estimate sees. Collective.
    """
    operator = solved.level.operator
    source = operator.source
    goal = operator.goals[number]
    assert isinstance(source, LogNormalExpansion) and isinstance(goal, LogNormalExpansion)
    # A solution's mean is its coefficient of the zero index.
    owned_means = np.array([solved.primal.values[0], solved.duals[number].values[0]])
    u, z = solved.level.system.space.halo.spread(owned_means)
    densities = [*source.densities(z), *goal.densities(u)]
    acts_directly = bool(densities) or goal.boundary
    if acts_directly and isinstance(operator, LogNormalProduct):
        densities += operator.densities(u, z)
    return densities


def _as_powers(indices: Iterable[Index], modes: Sequence[int]) -> set[Powers]:
    """The indices that use no parameters but these `modes`, as `Powers` of positions in `modes`."""
    position = {m: i for i, m in enumerate(modes)}
    result = set()
    for index in indices:
        degrees = factors(index)
        if all(m in position for m, _ in degrees):
            powers: list[int] = []
            for m, degree in degrees:
                powers += [position[m]] * degree
            result.add(tuple(powers))
    return result


def _as_index(powers: Powers, modes: Sequence[int]) -> Index:
    """The index of `Powers` that hold positions in `modes`."""
    return from_factors([(modes[position], degree) for position, degree in Counter(powers).items()])

"""The `AffineTerms` of a problem on a grid. All is collective."""

from collections.abc import Callable, Iterator, Mapping, Sequence

from scipy import sparse

from ..arrays import Floats
from ..assembly.assemblers import InputValues, summed
from ..stochastic.monomials import Monomial
from .loads import LevelLoad
from .provider import AffineTerms
from .samples import Sampler

Assemble = Callable[[InputValues], sparse.csr_array]


def affine_terms(
    samples: Sampler,
    assemble: Assemble,
    known: Mapping[Monomial, sparse.csr_array],
    loads: Sequence[LevelLoad],
    parameters: int,
) -> AffineTerms:
    """Those in the first `parameters` parameters, given the matrices that are `known` already.

    Among those is the one for the inputs' means, under `()`.
    """
    offsets = []
    for goal in loads[1:]:
        vectors = {} if goal.offset is None else _vectors(samples, goal.offset, parameters)
        # The basis functions add up to v = 1.
        offsets.append({term: float(vector.sum()) for term, vector in vectors.items()})
    return AffineTerms(
        matrices=_matrices(samples, assemble, known, parameters),
        loads=[_vectors(samples, load, parameters) for load in loads],
        offsets=offsets,
    )


def _matrices(
    samples: Sampler,
    assemble: Assemble,
    known: Mapping[Monomial, sparse.csr_array],
    parameters: int,
) -> Iterator[tuple[Monomial, sparse.csr_array]]:
    form = samples.model.form
    has_lognormal = not set(samples.model.lognormal_inputs).isdisjoint(form.inputs)
    yield (), assemble(samples.without_lognormal(samples.mean)) if has_lognormal else known[()]
    for term, derivatives in samples.derivatives(form.products, range(1, parameters + 1)):
        if term in known and not has_lognormal:
            yield term, known[term]
        else:
            yield term, summed(assemble, list(map(samples.without_lognormal, derivatives)))


def _vectors(samples: Sampler, load: LevelLoad, parameters: int) -> dict[Monomial, Floats]:
    """The load's own terms have the log-normal fields at their means, which must go."""
    vectors = dict(load.terms(parameters))
    for form in load.varying:
        if set(samples.model.lognormal_inputs).isdisjoint(form.term.form.inputs):
            continue
        random_terms = samples.derivatives(form.term.form.products, range(1, parameters + 1))
        for term, derivatives in [((), [samples.mean]), *random_terms]:
            for inputs in derivatives:
                without = form.vector(load.space, samples.without_lognormal(inputs))
                vectors[term] = vectors[term] - form.vector(load.space, inputs) + without
    return vectors
